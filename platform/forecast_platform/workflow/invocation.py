"""What a command is given that its experiment does not store, and that may differ when it is resumed."""

from dataclasses import dataclass
from typing import Any, Self

from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.cluster.waiting import DEFAULT_TIMEOUT
from forecast_platform.errors import InputError, suggest
from forecast_platform.workflow import validation
from forecast_platform.workflow.validation import Options

NAMED = {"sampler": ("tpe", "random"), "scheduler": ("median", "asha", "none")}
"""The first of each is the default."""


@dataclass(frozen=True)
class Invocation:
    address: str | None = None
    worker_timeout: float = DEFAULT_TIMEOUT
    sampler: Any = None
    """An Optuna sampler, in place of the plan's named one."""
    scheduler: Any = None
    """A Tune scheduler, likewise."""

    @classmethod
    def of(cls, options: Options, metric: str) -> Self:
        own = {key: options[key] for key in NAMED if not isinstance(options.get(key, ""), str)}
        with handlers_kept():
            if "sampler" in own:
                from forecast_platform.tuning.study import check_sampler

                check_sampler(own["sampler"])
            if "scheduler" in own:
                from forecast_platform.tuning.scheduler import check_scheduler

                check_scheduler(own["scheduler"], metric)
        timeout = validation.seconds(options.get("worker_timeout"), "--worker-timeout") or DEFAULT_TIMEOUT
        return cls(options.get("address"), timeout, **own)


def strategy_names(options: Options) -> dict[str, str]:
    """For the plan: the sampler and the scheduler that were given. An object goes by its class."""
    names = {}
    for key in NAMED.keys() & options.keys():
        given = options[key]
        names[key] = given.strip().lower() if isinstance(given, str) else f"{type(given).__name__}()"
        if isinstance(given, str) and names[key] not in NAMED[key]:
            raise InputError(f"--{key} cannot be {given!r}. {suggest(given, NAMED[key])}")
    return names
