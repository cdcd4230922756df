"""What Tune runs for each trial. It reports each check, and at last the whole outcome."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from queue import SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING, Any

import numpy as np
from ray import tune

from forecast_platform.cluster.ray_compat import training_result
from forecast_platform.cluster.train.train_loop import Pack
from forecast_platform.cluster.train.worker_group import WorkerGroup
from forecast_platform.cluster.worker import WorkerConfig, start_failure, with_node
from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.training.records import Check, Job, Observer, Outcome
from forecast_platform.tuning.checkpoint_files import CheckpointFiles

if TYPE_CHECKING:
    from forecast_platform.members.resumption import Resumption
    from forecast_platform.members.trainer import Trainer

Result = dict[str, Any]


class TrialTrainable(tune.Trainable):
    """One of Tune's steps trains up to the next check. Tune asks for a checkpoint only to pause or clone."""

    def setup(  # type: ignore[override]
        self,
        config: dict[str, Any],
        worker: WorkerConfig,
        metric: str,
        groups: Sequence[WorkerGroup],
        watch: Callable[[bool], None],
        files: CheckpointFiles,
        limit: tuple[str, float] | None,
    ) -> None:
        """With `groups`, trials are data-parallel: each trains on one of those, and this only passes it on.

        A trial ends, with its best weights, when the entry of its results that `limit` names gets so far.
        """
        self._worker, self._metric, self._groups, self._watch = worker, metric, groups, watch
        self._files, self._limit = files, limit
        self._training: _Training | None = None
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self._start: bytes | None = None
        self._resumption: Resumption | None = None
        self._latest: Result = {}
        """The result of the latest check, which may be a checkpoint's."""
        return True

    def cleanup(self) -> None:
        if self._training:
            self._training.stop()
        self._training = None

    def step(self) -> Result:
        self._began = time.monotonic()
        self._training = self._training or _Training(self._train)
        try:
            event = self._training.next()
            # A member that saves no checkpoint repeats the checks that it has reported.
            while self._start is not None and isinstance(event, Check) and event.step <= self._latest["step"]:
                event = self._training.next()
        except WorkError as error:
            return {"done": True, "fatal": str(error)}
        if isinstance(event, Check):
            return event.model_dump() | {
                self._metric: event.score,
                "time_this_iter_s": time.monotonic() - self._began,
            }
        latest = {key: self._latest[key] for key in (*Check.model_fields, self._metric) if self._latest}
        # Ray passes a large array through the object store, outside the message.
        arrays = tuple(np.frombuffer(part, np.uint8) for part in (event.arrays, event.checkpoint))
        return latest | {"done": True, "attempt": event.attempt, "arrays": arrays}

    def log_result(self, result: Result) -> None:
        if not result["done"]:
            self._latest = result
            if self._limit and self._resumption:
                self._resumption.ending = result.get(self._limit[0], 0) >= self._limit[1]

    def save(self, checkpoint_dir: str | None = None) -> Any:
        """Tune's own `save` writes to a folder that every node must reach."""
        path = self._files.write(self._resumption.checkpoint() if self._resumption else b"")
        return training_result(tune.Checkpoint(path), dict(self._latest))

    def restore(self, checkpoint_path: Any) -> None:
        self._start, self._latest = self._files.read(checkpoint_path.checkpoint.path), checkpoint_path.metrics
        super().restore(training_result(tune.Checkpoint(self.logdir), self._latest))

    def load_checkpoint(self, checkpoint: Any) -> None:
        """`restore` has read it, and leaves only the counting of steps and seconds to Tune."""

    def _train(self, observer: Observer) -> None:
        config, spent = self.config, self._latest.get("time_total_s", 0.0)
        job = Job(**{key: config[key] for key in Job.model_fields})

        def seconds() -> float | None:
            limit = min(config["seconds"] - spent, config["deadline"] - time.time())
            return None if math.isinf(limit) else max(limit, 1.0)

        if self._groups:
            self._groups[config["lane"]].train(
                [job], lambda *_: Pack((job,), seconds()), observer, self._watch
            )
            return
        trainer = _trainer(self._worker)
        from forecast_platform.members.resumption import Resumption

        # A worker's start is not charged to its first trial.
        self._began = time.monotonic()
        start = self._start or (self._files.read(config["checkpoint"]) if config["checkpoint"] else b"")
        earlier = (config["earlier_seconds"] + spent) * bool(start)
        self._resumption = Resumption(start, earlier, config["keeps_checkpoint"])
        outcome = trainer.run(
            job,
            on_check=lambda check: observer.checked(job, check),
            seconds=seconds(),
            window_seconds=config["window_seconds"],
            resumption=self._resumption,
        )
        changes = {"seconds": outcome.attempt.seconds + earlier, "earlier_seconds": earlier}
        if self._resumption.ending and outcome.attempt.status == "finished":
            changes["reason"] = "It reached the scheduler's max_t."
        observer.ended(with_node(replace(outcome, attempt=outcome.attempt.model_copy(update=changes))))


@cache
def _trainer(worker: WorkerConfig) -> "Trainer":
    """Tune reuses the actor, and with it the data that it has prepared."""
    try:
        return worker.trainer()
    except GpuFull:
        raise
    except Exception as error:
        raise start_failure(f"{type(error).__name__}: {error}") from error


class _Stopped(BaseException):
    """Unwinds a fit, past its handlers of a model's errors."""


class _Training(Observer):
    """Turns a fit's callbacks into steps. The fit has a thread, which runs only while `next` waits."""

    def __init__(self, train: Callable[[Observer], None]) -> None:
        self._events: SimpleQueue[Check | Outcome | BaseException] = SimpleQueue()
        self._go_on: SimpleQueue[bool] = SimpleQueue()
        self._thread = Thread(target=self._run, args=(train,), daemon=True)
        self._thread.start()

    def next(self) -> Check | Outcome:
        self._go_on.put(True)
        if isinstance(event := self._events.get(), BaseException):
            raise event
        return event

    def stop(self) -> None:
        self._go_on.put(False)
        self._thread.join()

    def checked(self, job: Job, check: Check) -> None:
        self._events.put(check)
        if not self._go_on.get():
            raise _Stopped

    def ended(self, outcome: Outcome) -> None:
        self._events.put(outcome)

    def _run(self, train: Callable[[Observer], None]) -> None:
        try:
            if self._go_on.get():
                train(self)
        except _Stopped:
            pass
        except BaseException as error:
            self._events.put(error)
