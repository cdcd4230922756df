"""Bag one configuration."""

from typing import Any, Unpack

from forecast_platform.errors import InputError
from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.registry import recipe_of
from forecast_platform.workflow.allocation import finished
from forecast_platform.workflow.options import EnsembleOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.search_plan import earlier_search, model_name
from forecast_platform.workflow.validation import checked


def ensemble(
    data: Table | None = None, *, future: Table | None = None, **options: Unpack[EnsembleOptions]
) -> Result:
    """Bag one configuration: with no data, the best trial of the latest search; else the defaults."""
    with Request("ensemble", checked(EnsembleOptions, options), future) as request:
        model, name = model_name(request.options.get("model", "weits")), request.options.get("from_")
        if not recipe_of(model).is_neural:
            raise InputError(
                f"{model} comes out the same every time, so there is nothing to bag. Use 'platform fit'."
            )

        earlier = earlier_search(request) if name or data is None else None
        if earlier and data is None:
            request.inherit(earlier)
        else:
            request.read(data)

        settings: dict[str, Any] = {}
        if earlier:
            if best := [t for t in finished(earlier.attempts("trial")) if t.job.model == model]:
                settings = best[0].job.settings
                request.note(
                    f"It bags that search's best {model}: trial {best[0].job.number} of {earlier.name!r}."
                )
            else:
                request.note(
                    f"{earlier.name!r} has no finished trial of {model}, so this takes its defaults."
                )
        return request.start(configuration=request.configuration(model, settings), **request.bagging())
