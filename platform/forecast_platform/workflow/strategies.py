"""The sampler and the scheduler of a search: named ones, and objects of the user's, which are not stored."""

from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.errors import InputError, suggest
from forecast_platform.workflow.validation import Options

NAMED = {"sampler": ("tpe", "random"), "scheduler": ("median", "asha", "none")}
"""The first of each is the default."""


def strategy_names(options: Options, metric: str) -> dict[str, str]:
    """For the plan: those that were given, once checked. An object goes by its class."""
    names = {}
    for key in NAMED.keys() & options.keys():
        given = options[key]
        names[key] = given.strip().lower() if isinstance(given, str) else f"{type(given).__name__}()"
        if not isinstance(given, str):
            _check(key, given, metric)
        elif names[key] not in NAMED[key]:
            raise InputError(f"--{key} cannot be {given!r}. {suggest(given, NAMED[key])}")
    return names


def _check(key: str, given: object, metric: str) -> None:
    with handlers_kept():
        from forecast_platform.tuning.scheduler import check_scheduler
        from forecast_platform.tuning.study import check_sampler
    if key == "sampler":
        check_sampler(given)
    else:
        check_scheduler(given, metric)
