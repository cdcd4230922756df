"""The driver's side of a running `TorchTrainer`: keep its queue filled, and pass on what it reports."""

import re
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import ray

from forecast_platform.cluster.train.queues import Queue
from forecast_platform.cluster.train.train_loop import POLL_SECONDS, Failure, Pack, PackUpdate, Ready
from forecast_platform.cluster.worker import Loss, gave_up, start_failure
from forecast_platform.errors import WorkError
from forecast_platform.training.records import Attempt, Job, Observer, Outcome


class Packer(Protocol):
    def __call__(self, waiting: list[Job], running: list["Running"], ready: Ready) -> Pack | None:
        """The next pack, from the jobs that wait; or None if there is no time for any."""


@dataclass
class Running:
    pack: Pack
    left: dict[int, Job]
    """Those of its jobs that have not ended, by number."""
    since: float = field(default_factory=time.time)
    rank: int | None = None


@dataclass
class WorkerGroup:
    """Ray Train restarts the whole group when a worker is lost. What had not ended is then queued again."""

    packs: Queue
    events: Queue
    ended: Any
    data_parallel: bool

    def train(
        self, waiting: list[Job], packer: Packer, observer: Observer, watch: Callable[[bool], None]
    ) -> None:
        """Train the jobs, and any that the observer adds. `watch` hears whether workers are up."""
        run = _Run(waiting, observer, self.data_parallel)
        ready: Ready | None = None
        try:
            while waiting or run.running:
                for event in self._poll():
                    if isinstance(event, PackUpdate):
                        run.progress(event)
                    elif isinstance(event, Failure):
                        run.interrupt(event)
                        ready = None
                    elif ready is None or ready.group != event.group:
                        run.interrupt(Failure({}))
                        ready = event
                while ready and waiting and len(run.running) < ready.workers:
                    if pack := packer(waiting, list(run.running.values()), ready):
                        self.packs.put(run.add(replace(pack, group=ready.group)))
                    elif run.running:
                        break
                    else:
                        run.drop_waiting()
                watch(ready is not None)
        finally:
            if run.running:
                with suppress(ray.exceptions.RayError):
                    self.packs.put(Pack(()))

    def _poll(self) -> list[Ready | PackUpdate | Failure]:
        events = self.events.take(sys.maxsize, POLL_SECONDS)
        if not events and ray.wait([self.ended], timeout=0)[0]:
            raise WorkError("Ray Train stopped before its work was done. See logs/ray.log.")
        return events


class _Run:
    def __init__(self, waiting: list[Job], observer: Observer, shared: bool) -> None:
        self._shared = shared
        self.running: dict[str, Running] = {}
        self._waiting, self._observer = waiting, observer
        self._largest: dict[int, int] = {}
        self._started: dict[int, float] = {}
        self._losses: dict[int, list[Loss]] = defaultdict(list)

    def add(self, pack: Pack) -> Pack:
        pack = replace(pack, jobs=pack.jobs[: self._largest.get(pack.jobs[0].bag)])
        self.running[pack.key] = running = Running(pack, {job.number: job for job in pack.jobs})
        self._waiting[:] = [job for job in self._waiting if job.number not in running.left]
        return pack

    def progress(self, event: PackUpdate) -> None:
        if (running := self.running.get(event.key)) is None:
            return
        running.rank = event.rank
        for number, job in running.left.items():
            if number not in self._started:
                self._started[number] = time.time()
                self._observer.started(job)
        for job, check in event.checks:
            self._observer.checked(job, check)
        if event.attempt is not None:
            try:
                arrays = ray.get(event.arrays).tobytes()
            except ray.exceptions.ObjectLostError:
                # Its worker has died since, and the restart will queue the job again.
                return
            del running.left[event.attempt.job.number]
            if not running.left:
                del self.running[event.key]
            self._observer.ended(Outcome(event.attempt, arrays))

    def interrupt(self, failure: Failure) -> None:
        for error in failure.errors.values():
            if failure.at_start:
                raise start_failure(error)
            if not self.running and (missing := re.search(r"^(ModuleNotFound|Import)Error: .*", error, re.M)):
                raise start_failure(missing[0])
        lost, self.running = self.running.values(), {}
        for running in lost:
            # The ranks of a data-parallel group share one job, so any of them may have the error.
            errors = [text for rank, text in failure.errors.items() if self._shared or rank == running.rank]
            loss, again = Loss.of("\n".join(errors)) if errors else Loss(), []
            if loss.crashed and len(jobs := running.pack.jobs) > 1:
                # Most likely the pack was too large, which is not the fault of its replicas.
                self._largest[jobs[0].bag], loss = (len(jobs) + 1) // 2, replace(loss, crashed=False)
            for job in running.left.values():
                self._losses[job.number] += [loss] * (running.rank is not None)
                if reason := gave_up(self._losses[job.number]):
                    self._fail(job, reason)
                else:
                    again.append(job)
            self._waiting[:0] = again
            if again and running.rank is not None:
                self._observer.lost(again, loss.reason)

    def drop_waiting(self) -> None:
        dropped, self._waiting[:] = list(self._waiting), []
        for job in dropped:
            if job.number in self._started:
                self._fail(job, "Its worker was lost, with no time left to try again.")

    def _fail(self, job: Job, reason: str) -> None:
        started = self._started[job.number]
        attempt = Attempt(
            job=job, status="failed", reason=reason, started=started, seconds=time.time() - started
        )
        self._observer.ended(Outcome(attempt))
