"""Train one configuration."""

from typing import Unpack

from forecast_platform.errors import InputError, suggest
from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.registry import names, recipe_of
from forecast_platform.workflow.options import FitOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.search_plan import model_name
from forecast_platform.workflow.validation import checked


def fit(data: Table, *, future: Table | None = None, **options: Unpack[FitOptions]) -> Result:
    """Train one configuration, score it and forecast. On one device this starts no Ray."""
    with Request("fit", checked(FitOptions, options), future) as request:
        if "model" not in request.options:
            raise InputError(f"Say which model to fit, with --model. {suggest('', names())}")
        model = model_name(request.options["model"])
        together = 1 if not recipe_of(model).is_neural else request.options.get("workers", 1)
        request.read(data)
        return request.start(
            configuration=request.configuration(model, {}), replicas=1, workers_per_trial=together
        )
