"""Tune's schedulers, which stop, pause or clone trials: the named ones, and the checks on a user's own."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from ray.tune import schedulers
from ray.tune.experiment import Trial
from ray.tune.schedulers import (
    ASHAScheduler,
    FIFOScheduler,
    HyperBandScheduler,
    MedianStoppingRule,
    PopulationBasedTraining,
    TrialScheduler,
)

from forecast_platform.cluster.process_state import replaced
from forecast_platform.cluster.ray_compat import hyperband_brackets, scheduler_option
from forecast_platform.errors import InputError, suggest
from forecast_platform.members.registry import recipe_of
from forecast_platform.tuning.dimensions import Range
from forecast_platform.tuning.pausing import cannot_pause
from forecast_platform.tuning.space import Space

_SCORE: Any = {"time_attr": "training_iteration", "metric": "score", "mode": "min"}
_MEDIAN: Any = {"grace_period": 3, "min_samples_required": 2, "min_time_slice": math.inf}
_STOPPING: dict[str, Callable[[], TrialScheduler]] = {
    "median": lambda: MedianStoppingRule(**_SCORE, **_MEDIAN),
    "asha": lambda: ASHAScheduler(**_SCORE, grace_period=3, max_t=3 * 2**20, reduction_factor=2),
    "none": FIFOScheduler,
}
_UNSUPPORTED = (
    schedulers.HyperBandForBOHB,
    schedulers.PopulationBasedTrainingReplay,
    schedulers.ResourceChangingScheduler,
)
_PERTURBED = ("learning_rate", "weight_decay", "dropout")
"""These can change in the middle of training."""
_FACTORS = (2 / 3, 3 / 2)


def is_hyperband(chosen: object) -> bool:
    return chosen == "hyperband" or isinstance(chosen, HyperBandScheduler)


def is_pbt(chosen: object) -> bool:
    return chosen == "pbt" or isinstance(chosen, PopulationBasedTraining)


def check_scheduler(scheduler: object, metric: str, models: Sequence[str], workers_per_trial: int) -> None:
    """Refuse one that needs what trials do not offer."""
    name = scheduler if isinstance(scheduler, str) else type(scheduler).__name__
    if workers_per_trial > 1 and (
        is_hyperband(scheduler) or is_pbt(scheduler) or scheduler_option(scheduler, "hard_stop") is False
    ):
        raise cannot_pause(name)
    if isinstance(scheduler, str):
        return
    if not isinstance(scheduler, TrialScheduler):
        raise InputError(f"scheduler cannot be a {name}. Give a name, or a Ray Tune scheduler.")
    if isinstance(scheduler, _UNSUPPORTED):
        raise InputError(
            f"{name} needs a searcher or resources of its own, which a search sets itself. "
            "Use HyperBandScheduler or PopulationBasedTraining."
        )
    if (
        scheduler.metric not in (None, "score", "loss", metric)
        or scheduler_option(scheduler, "mode") == "max"
    ):
        raise InputError(
            f"{name} follows a metric that trials do not report. Give it metric='score' and mode='min', "
            "or leave both out."
        )
    _check_mutations(scheduler_option(scheduler, "hyperparam_mutations") or {}, models)


def _check_mutations(mutations: dict[str, Any], models: Sequence[str]) -> None:
    own = [set(recipe.settings) for recipe in map(recipe_of, models) if recipe.is_neural] or [set()]
    nested = mutations.get("settings", {})
    for keys, known in ((mutations.keys() - {"settings"}, set.union(*own)), (nested, set.intersection(*own))):
        for key in set(keys) - known:
            raise InputError(
                f"hyperparam_mutations names {key!r}, which is not a setting of the networks in the search. "
                f"{suggest(key, sorted(known))}"
            )


def scheduler_of(name: str) -> TrialScheduler:
    """One of those that only stop trials."""
    return _ByModel(_STOPPING[name])


def length_limit(chosen: str | TrialScheduler) -> tuple[str, float] | None:
    """Where a user's HyperBand or ASHA would stop the trials that have won, and so lose their weights."""
    if not scheduler_option(chosen, "stop_last_trials"):
        return None
    most = scheduler_option(chosen, "max_t_attr" if is_hyperband(chosen) else "max_t")
    return scheduler_option(chosen, "time_attr"), most


@contextmanager
def schedulers_by_trial(
    chosen: str | TrialScheduler, spaces: Sequence[Space], *, limited: bool
) -> Iterator[Callable[[Trial], TrialScheduler]]:
    """For `hyperband`, `pbt` or a user's object: which scheduler decides on a trial.

    `limited` says that trials end by themselves at its `length_limit`.
    """
    by_model: dict[str, TrialScheduler]
    if chosen == "pbt":
        by_model = {space.model: _pbt(space) for space in spaces}
    else:
        one = (
            HyperBandScheduler(**_SCORE, max_t=9, stop_last_trials=False)
            if isinstance(chosen, str)
            else chosen
        )
        if one.metric is None:
            one.set_search_properties("score", None)
        one.set_search_properties(None, "min")
        # An earlier round may have ended with trials in them.
        for bracket in hyperband_brackets(one):
            for trial in bracket.current_trials():
                bracket.cleanup_trial(trial)
        by_model = {space.model: one for space in spaces}
    leaves_alone = FIFOScheduler()

    def scheduler_for(trial: Trial) -> TrialScheduler:
        model = trial.config["model"]
        spared = _is_spared(trial) if isinstance(chosen, str) else False
        return (
            leaves_alone if spared or (is_pbt(chosen) and not recipe_of(model).is_neural) else by_model[model]
        )

    with replaced(chosen, "_stop_last_trials", False) if limited else nullcontext():
        yield scheduler_for


def _is_spared(trial: Trial) -> bool:
    """The named schedulers let these finish."""
    return bool(trial.config["defaults"] or trial.config["continues"] is not None)


def _pbt(space: Space) -> TrialScheduler:
    explore = partial(_explored, space)
    return PopulationBasedTraining(
        **_SCORE, perturbation_interval=2, custom_explore_fn=explore, log_config=False
    )


def _explored(space: Space, config: dict[str, Any]) -> dict[str, Any]:
    for key in config["searched"].keys() & _PERTURBED:
        dimension = space.settings[key]
        if isinstance(dimension, Range):
            config[key] = dimension.tidy(config[key] * random.choice(_FACTORS))
        else:
            config[key] = random.choice([config[key], dimension.draw(random.Random())])
    return config


class _ByModel(FIFOScheduler):
    """Models learn at different speeds, so each has a scheduler of its own. Only networks are stopped:
    at a low rate, trees are behind until their last check."""

    def __init__(self, make: Callable[[], TrialScheduler]) -> None:
        super().__init__()
        self._make, self._schedulers = make, dict[str, TrialScheduler]()
        self._spared: set[str] = set()

    def _of(self, trial: Trial) -> TrialScheduler:
        if (model := trial.config["model"]) not in self._schedulers:
            self._schedulers[model] = self._make() if recipe_of(model).is_neural else FIFOScheduler()
        return self._schedulers[model]

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_add(tune_controller, trial)

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_error(tune_controller, trial)

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        if trial.config["continues"] is None:
            self._of(trial).on_trial_complete(tune_controller, trial, result)

    def on_trial_remove(self, tune_controller: Any, trial: Trial) -> None:
        self._of(trial).on_trial_remove(tune_controller, trial)

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its scheduler for a restore that never comes."""
        return {}

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        # The first check of one that goes on from a checkpoint is no measure for the first of the others.
        if trial.trial_id in self._spared or trial.config["continues"] is not None:
            return self.CONTINUE
        decision = self._of(trial).on_trial_result(tune_controller, trial, result)
        if decision == self.STOP and trial.config["defaults"]:
            self._spared.add(trial.trial_id)
            return self.CONTINUE
        return decision
