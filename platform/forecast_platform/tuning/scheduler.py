"""Tune's schedulers, which stop trials early: the named ones, and the checks on a user's own."""

import math
from collections.abc import Callable
from typing import Any

from ray.tune import schedulers
from ray.tune.experiment import Trial
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, MedianStoppingRule, TrialScheduler

from forecast_platform.cluster.ray_compat import scheduler_option
from forecast_platform.errors import InputError

_SCORE: Any = {"time_attr": "training_iteration", "metric": "score", "mode": "min", "grace_period": 3}
_NAMED: dict[str, Callable[[], TrialScheduler]] = {
    "median": lambda: MedianStoppingRule(**_SCORE, min_samples_required=2, min_time_slice=math.inf),  # type: ignore[arg-type]
    "asha": lambda: ASHAScheduler(**_SCORE, max_t=3 * 2**20, reduction_factor=2),
    "none": FIFOScheduler,
}
_NEED_CHECKPOINTS = (
    schedulers.HyperBandScheduler,
    schedulers.PopulationBasedTraining,
    schedulers.PopulationBasedTrainingReplay,
    schedulers.ResourceChangingScheduler,
)


def check_scheduler(scheduler: object, metric: str) -> None:
    """Refuse one that needs what trials do not offer."""
    name = type(scheduler).__name__
    if not isinstance(scheduler, TrialScheduler):
        raise InputError(f"scheduler cannot be a {name}. Give {', '.join(_NAMED)} or a Ray Tune scheduler.")
    if isinstance(scheduler, _NEED_CHECKPOINTS) or scheduler_option(scheduler, "hard_stop") is False:
        raise _pauses(scheduler)
    if (
        scheduler.metric not in (None, "score", "loss", metric)
        or scheduler_option(scheduler, "mode") == "max"
    ):
        raise InputError(
            f"{name} follows a metric that trials do not report. Give it metric='score' and mode='min', "
            "or leave both out."
        )


def scheduler_of(chosen: str | TrialScheduler) -> TrialScheduler:
    return _ByModel(_NAMED[chosen]) if isinstance(chosen, str) else _WithoutPauses(chosen)


def _pauses(scheduler: object) -> InputError:
    return InputError(
        f"{type(scheduler).__name__} pauses or clones trials, which needs checkpoints, and trials save none. "
        "Use a scheduler that only stops them, such as ASHAScheduler."
    )


class _Delegating(FIFOScheduler):
    def _of(self, trial: Trial) -> TrialScheduler:
        raise NotImplementedError

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_add(tune_controller, trial)

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_error(tune_controller, trial)

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._of(trial).on_trial_complete(tune_controller, trial, result)

    def on_trial_remove(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_remove(tune_controller, trial)

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its scheduler for a restore that never comes."""
        return {}


class _ByModel(_Delegating):
    """Models learn at different speeds, so each has a scheduler of its own. Defaults are never stopped."""

    def __init__(self, make: Callable[[], TrialScheduler]) -> None:
        super().__init__()
        self._make, self._schedulers = make, dict[str, TrialScheduler]()
        self._spared: set[str] = set()

    def _of(self, trial: Trial) -> TrialScheduler:
        if (model := trial.config["model"]) not in self._schedulers:
            self._schedulers[model] = self._make()
        return self._schedulers[model]

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        if trial.trial_id in self._spared:
            return self.CONTINUE
        decision = self._of(trial).on_trial_result(tune_controller, trial, result)
        if decision == self.STOP and trial.config["defaults"]:
            self._spared.add(trial.trial_id)
            return self.CONTINUE
        return decision


class _WithoutPauses(_Delegating):
    """A user's scheduler, which sees the trials of all the models."""

    def __init__(self, scheduler: TrialScheduler) -> None:
        super().__init__()
        self._scheduler = scheduler
        if scheduler.metric is None:
            scheduler.set_search_properties("score", None)
        scheduler.set_search_properties(None, "min")

    def _of(self, trial: Trial) -> TrialScheduler:
        return self._scheduler

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        return self._scheduler.choose_trial_to_run(tune_controller)

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        decision = self._scheduler.on_trial_result(tune_controller, trial, result)
        if decision not in (self.PAUSE, self.NOOP):
            return decision
        # The median rule pauses a trial only to let others start, until it has enough to compare.
        if isinstance(self._scheduler, MedianStoppingRule):
            return self.CONTINUE
        raise _pauses(self._scheduler)
