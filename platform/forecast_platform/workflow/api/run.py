"""Search, bag, blend, score and forecast."""

from typing import Unpack

from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.pretrained.sources import sources_of
from forecast_platform.workflow.options import RunOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.search_plan import plan_search, read_for_search
from forecast_platform.workflow.validation import checked


def run(data: Table | None = None, *, future: Table | None = None, **options: Unpack[RunOptions]) -> Result:
    """Search, bag the most promising trials, blend them with the baselines, score, refit and forecast."""
    with Request("run", checked(RunOptions, options), future) as request:
        earlier = read_for_search(request, data)
        search, given = plan_search(request, earlier, for_blend=True), request.options.keys()
        return request.start(
            **search,
            **request.bagging(),
            in_rounds=request.budget is not None and not {"trials", "n"} <= given,
            long_refit=request.options.get("refit", True),
            trials_given="trials" in given,
            pretrained=sources_of(request.options.get("pretrained")),
        )
