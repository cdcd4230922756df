"""The sampler and the scheduler of a search: named ones, and objects of the user's, which are not stored."""

from collections.abc import Sequence

from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.errors import InputError, suggest
from forecast_platform.workflow.validation import Options

NAMED = {"sampler": ("tpe", "random"), "scheduler": ("median", "asha", "hyperband", "pbt", "none")}
"""The first of each is the default."""


def strategy_names(
    options: Options, metric: str, models: Sequence[str], workers_per_trial: int
) -> dict[str, str]:
    """For the plan: those that were given, once checked. An object goes by its class."""
    names = {}
    for key in NAMED.keys() & options.keys():
        given = options[key]
        names[key] = given.strip().lower() if isinstance(given, str) else f"{type(given).__name__}()"
        if isinstance(given, str) and names[key] not in NAMED[key]:
            raise InputError(f"--{key} cannot be {given!r}. {suggest(given, NAMED[key])}")
        if not isinstance(given, str) or (key == "scheduler" and workers_per_trial > 1):
            _check(key, names[key] if isinstance(given, str) else given, metric, models, workers_per_trial)
    return names


def _check(key: str, given: object, metric: str, models: Sequence[str], workers_per_trial: int) -> None:
    with handlers_kept():
        from forecast_platform.tuning.scheduler import check_scheduler
        from forecast_platform.tuning.study import check_sampler
    if key == "sampler":
        check_sampler(given)
    else:
        check_scheduler(given, metric, models, workers_per_trial)
