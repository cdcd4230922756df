"""Search the models' hyperparameters."""

from typing import Unpack

from forecast_platform.errors import InputError
from forecast_platform.forecaster.fitted import Table
from forecast_platform.workflow.options import SearchOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.search_plan import plan_search, read_for_search
from forecast_platform.workflow.validation import checked


def search(
    data: Table | None = None, *, future: Table | None = None, **options: Unpack[SearchOptions]
) -> Result:
    """Search the models' ranges, and rank the trials on validation. The test part is not scored."""
    with Request("search", checked(SearchOptions, options), future) as request:
        if request.options.get("trials") == 0:
            raise InputError(
                "--trials cannot be 0 for a search. 'platform run --trials 0' bags the defaults."
            )
        earlier = read_for_search(request, data)
        return request.start(**plan_search(request, earlier), trials_given="trials" in request.options)
