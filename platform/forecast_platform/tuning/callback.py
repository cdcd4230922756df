"""From Tune's events to the records of trials."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial

from forecast_platform.cluster.waiting import WorkerWait
from forecast_platform.cluster.worker import MOST_LOSSES, Loss, gave_up, start_failure
from forecast_platform.errors import WorkError
from forecast_platform.training.records import Attempt, Check, Observer, Outcome, Status
from forecast_platform.tuning.searcher import OptunaSearcher


@dataclass
class _Started:
    time: float
    curve: list[Check] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)
    heard: float = 0.0
    """When it last started or reported."""
    idle: float = 0.0
    """The seconds for which it was paused or lost."""
    saved: bool = False
    """Whether it has saved a checkpoint since, and so may be paused."""

    @property
    def seconds(self) -> float:
        return (self.heard if self.saved else time.time()) - self.time - self.idle


class RecordTrials(tune.Callback):
    """Tune would wrap an error that is raised here in its own, and leave its actors running. So an error is
    kept in `error`, and `should_stop` then ends the search."""

    def __init__(
        self,
        searcher: OptunaSearcher,
        observer: Observer,
        watch: WorkerWait,
        cutoff: float,
        meanwhile: Callable[[], None],
    ) -> None:
        self._searcher, self._observer, self._watch, self._cutoff = searcher, observer, watch, cutoff
        self._meanwhile = meanwhile
        self._started: dict[str, _Started] = {}
        self.error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def should_stop(self) -> bool:
        return self.error is not None or time.time() >= self._cutoff

    def abandon(self) -> None:
        for trial_id in list(self._started):
            self._end(trial_id, "pruned", "The time budget ran out before it ended.")

    def on_step_end(self, iteration: int, trials: list[Trial], **info: Any) -> None:
        self._call(self._meanwhile)
        self._call(self._watch, any(trial.status == Trial.RUNNING for trial in trials))

    def on_trial_save(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        if started := self._started.get(trial.trial_id):
            started.saved = True

    def on_trial_start(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self._call(self._start, trial.trial_id)

    def on_trial_result(
        self, iteration: int, trials: list[Trial], trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        # Tune keeps each trial's last result, so the weights are taken out of it.
        self._call(
            self._result, trial.trial_id, result, result.pop("attempt", None), result.pop("arrays", None)
        )

    def on_trial_complete(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        if trial.trial_id in self._started:
            self._call(self._end, trial.trial_id, "pruned", "")

    def on_trial_recover(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self._call(self._lose, trial, True)

    def on_trial_error(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self._call(self._lose, trial, False)

    def _call(self, method: Any, *arguments: Any) -> None:
        try:
            if self.error is None:
                method(*arguments)
        except Exception as error:
            self.error = error

    def _start(self, trial_id: str) -> None:
        now = time.time()
        if started := self._started.get(trial_id):
            started.idle += now - started.heard
            started.heard, started.saved = now, False
        else:
            self._started[trial_id] = _Started(now, heard=now)
            self._observer.started(self._searcher.jobs[trial_id])

    def _result(self, trial_id: str, result: dict[str, Any], attempt: Attempt | None, arrays: Any) -> None:
        if "fatal" in result:
            raise WorkError(result["fatal"])
        started = self._started[trial_id]
        started.heard, started.saved = time.time(), False
        if attempt is not None:
            if started.idle:
                # Its worker knows only the latest stretch of its training.
                seconds = max(attempt.seconds, started.seconds)
                times = {
                    "started": started.time,
                    "seconds": seconds,
                    "earlier_seconds": seconds - started.seconds,
                }
                attempt = attempt.model_copy(update=times)
            self._record(trial_id, Outcome(attempt, *(part.tobytes() for part in arrays)))
        else:
            check, curve = Check(**{key: result[key] for key in Check.model_fields}), started.curve
            # A trial goes back when its worker is lost, or when it becomes a clone of another.
            curve[:] = [*(earlier for earlier in curve if earlier.step < check.step), check]
            self._observer.checked(self._searcher.jobs[trial_id], check)

    def _lose(self, trial: Trial, retried: bool) -> None:
        errors = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
        error = re.split(r"^Failure # .*\n", errors, flags=re.M)[-1]
        if missing := re.search(r"^(ModuleNotFound|Import)Error: .*", error, re.M):
            raise start_failure(missing[0])
        if trial.trial_id not in self._started:
            self._start(trial.trial_id)
        started, loss = self._started[trial.trial_id], Loss.of(error)
        started.losses.append(loss)
        if not retried:
            self._end(trial.trial_id, "failed", gave_up(started.losses) or loss.reason)
            return
        # Tune counts all failures alike, and a lost node is not the trial's doing.
        trial.max_failures = min(trial.max_failures + (not loss.crashed), MOST_LOSSES - 1)
        self._observer.lost([self._searcher.jobs[trial.trial_id]], loss.reason)

    def _end(self, trial_id: str, status: Status, reason: str) -> None:
        started = self._started[trial_id]
        best = min(started.curve, key=lambda check: check.score, default=None) if status == "pruned" else None
        attempt = Attempt(
            job=self._searcher.jobs[trial_id],
            status=status,
            reason=reason,
            score=best.score if best else None,
            curve=tuple(started.curve),
            steps=started.curve[-1].step if started.curve else 0,
            best_step=best.step if best else 0,
            started=started.time,
            seconds=started.seconds,
        )
        self._record(trial_id, Outcome(attempt))

    def _record(self, trial_id: str, outcome: Outcome) -> None:
        del self._started[trial_id]
        self._observer.ended(outcome)
        self._searcher.tell(trial_id, outcome.attempt, outcome.checkpoint)
