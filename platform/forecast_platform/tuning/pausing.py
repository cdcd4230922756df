"""Running a scheduler that may pause or clone trials, with more trials alive than there are workers.

Tune's HyperBand and PBT expect all their trials at once, and leave it to the cluster's size how many run.
Here a searcher proposes them as results come in, and only `lanes` may run.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import (
    FIFOScheduler,
    HyperBandScheduler,
    MedianStoppingRule,
    PopulationBasedTraining,
    TrialScheduler,
)
from ray.tune.search import SearchGenerator

from forecast_platform.cluster.ray_compat import mend_hyperband
from forecast_platform.errors import InputError
from forecast_platform.tuning.searcher import OptunaSearcher

_POPULATION = 4
"""For each model. With fewer, a quarter of them is no trial."""


class PausingScheduler(FIFOScheduler):
    """Passes each trial's events to its own scheduler. After the `deadline`, trials only finish."""

    def __init__(
        self,
        scheduler_for: Callable[[Trial], TrialScheduler],
        searcher: OptunaSearcher,
        lanes: int,
        deadline: float,
        *,
        populations: int = 0,
        can_pause: bool = True,
    ) -> None:
        """`populations` is the number of models that are under population-based training."""
        super().__init__()
        self._scheduler_for, self._searcher, self._lanes = scheduler_for, searcher, lanes
        self._deadline, self._can_pause = deadline, can_pause
        self._population = populations and max(_POPULATION * populations, lanes)
        self._filling = bool(populations)
        """Whether trials wait after their first check, until the population is complete."""
        self._schedulers: dict[Trial, TrialScheduler] = {}
        self._live: dict[Trial, None] = {}
        self._controller: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its scheduler for a restore that never comes."""
        return {}

    def announce(self, trial: Trial) -> bool:
        """Of a trial that Tune has yet to get. True if it has joined a bracket, which then awaits it."""
        self._schedulers[trial] = scheduler = self._scheduler_for(trial)
        if isinstance(scheduler, HyperBandScheduler):
            mend_hyperband(scheduler)
            scheduler.on_trial_add(self._view(scheduler), trial)
        return isinstance(scheduler, HyperBandScheduler)

    def admits(self) -> bool:
        """Whether a new trial should start now."""
        if self._active() >= self._lanes:
            return False
        if self._population and not self._late:
            size = len(self._live)
            self._filling = size < (self._population if self._filling else self._lanes)
            return self._filling
        return self._to_resume() is None

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        """Tune starts the pending trials by itself."""
        if (active := self._active()) >= self._lanes:
            return None
        # Where the trial that all the others await has ended by itself, one of them goes on.
        return self._to_resume() or (None if active else self._best_paused())

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        scheduler, self._controller, self._live[trial] = self._schedulers[trial], tune_controller, None
        # Tune adds a trial again after its worker is lost.
        if trial.num_failures or not isinstance(scheduler, HyperBandScheduler):
            scheduler.on_trial_add(self._view(scheduler), trial)

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        if self._late:
            return self.CONTINUE
        scheduler = self._schedulers[trial]
        decision = scheduler.on_trial_result(self._view(scheduler), trial, result)
        if isinstance(scheduler, PopulationBasedTraining):
            for one in self._live:
                one.set_config(self._searcher.adopted(one.trial_id, one.config))
            if self._filling and decision == self.CONTINUE and result["training_iteration"] == 1:
                return self.PAUSE
        if self._can_pause or decision not in (self.PAUSE, self.NOOP):
            return decision
        # The median rule pauses a trial only to let others start, until it has enough to compare.
        if isinstance(scheduler, MedianStoppingRule):
            return self.CONTINUE
        raise cannot_pause(type(scheduler).__name__)

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._leave(trial, self._schedulers[trial].on_trial_complete, result)

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        self._leave(trial, self._schedulers[trial].on_trial_error)

    def on_trial_remove(self, tune_controller: Any, trial: Trial) -> None:
        self._leave(trial, self._schedulers[trial].on_trial_remove)

    @property
    def _late(self) -> bool:
        return time.time() >= self._deadline

    def _leave(self, trial: Trial, tell: Callable[..., None], *arguments: Any) -> None:
        self._live.pop(trial, None)
        if not self._late:
            tell(self._view(self._schedulers[trial]), trial, *arguments)

    def _active(self) -> int:
        return sum(trial.status in (Trial.PENDING, Trial.RUNNING) for trial in self._live)

    def _best_paused(self) -> Trial | None:
        paused = (trial for trial in self._live if trial.status == Trial.PAUSED)
        return min(paused, key=lambda trial: trial.last_result["score"], default=None)

    def _to_resume(self) -> Trial | None:
        if self._late:
            return self._best_paused()
        chosen = []
        for scheduler in dict.fromkeys(self._schedulers[trial] for trial in self._live):
            mend_hyperband(scheduler)
            chosen.append(scheduler.choose_trial_to_run(self._view(scheduler, hidden=Trial.PENDING)))
        paused = (trial for trial in chosen if trial and trial.status == Trial.PAUSED)
        return min(paused, key=lambda trial: trial.last_result["training_iteration"], default=None)

    def _view(self, scheduler: TrialScheduler, hidden: str = "") -> Any:
        """Without the trials of other schedulers, and those whose status is `hidden`."""
        return _View(self._controller, lambda t: self._schedulers[t] is scheduler and t.status != hidden)


class _View:
    """Tune's controller, as one of several schedulers may see it."""

    search_alg = None
    """PBT refuses a searcher, which would not learn of its changes. Ours does."""

    def __init__(self, controller: Any, is_own: Callable[[Trial], bool]) -> None:
        self._controller, self._is_own = controller, is_own

    def get_trials(self) -> list[Trial]:
        return list(filter(self._is_own, self._controller.get_trials()))

    def get_live_trials(self) -> list[Trial]:
        return list(filter(self._is_own, self._controller.get_live_trials()))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._controller, name)


class TrialQueue(SearchGenerator):
    """Gives Tune a trial when the scheduler admits one.

    HyperBand halves a bracket when all the trials that it knows have reported. So it hears of each trial one
    ahead, and never takes a bracket that is still filling for complete.
    """

    def __init__(self, searcher: OptunaSearcher, scheduler: PausingScheduler, *, ahead: bool) -> None:
        super().__init__(searcher)
        self._jobs, self._scheduler, self._ahead = searcher.jobs, scheduler, ahead
        self._waiting: deque[tuple[Trial, bool]] = deque()
        self._stopped = False

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def next_trial(self) -> Trial | None:
        if not (self._scheduler.admits() and (self._waiting or self._propose())):
            return None
        trial, _ = self._waiting.popleft()
        while self._ahead and not any(bracketed for _, bracketed in self._waiting) and self._propose():
            pass
        trial.set_status(Trial.PENDING)
        return trial

    def set_finished(self) -> None:
        self._stopped = True

    def is_finished(self) -> bool:
        """Not while any trial may yet resume, or Tune would end the actor that it could reuse."""
        return self._stopped or (super().is_finished() and not self._jobs)

    def _propose(self) -> bool:
        if trial := super().next_trial():
            trial.set_status(Trial.PAUSED)
            self._waiting.append((trial, self._scheduler.announce(trial)))
        return trial is not None


def cannot_pause(name: str) -> InputError:
    return InputError(
        f"The scheduler {name} pauses trials, and one that trains on several workers saves no checkpoints. "
        "Leave out --workers-per-trial, or use a scheduler that only stops trials, such as asha."
    )
