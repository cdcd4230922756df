"""The members that are neither searched nor bagged, as plain Ray tasks."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import ray

from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.worker import Loss, WorkerConfig, gave_up, start_failure, with_node
from forecast_platform.errors import WorkError
from forecast_platform.members.planning import Limits, fit_in_turn
from forecast_platform.training.records import Attempt, Job, Observer, Outcome


class JobTasks:
    """Each list of jobs starts at once, as one task. A process takes seconds to start, so it fits several."""

    def __init__(
        self,
        cluster: Cluster,
        config: WorkerConfig,
        lists: Sequence[Sequence[Job]],
        limits: Limits,
        observer: Observer,
        earlier: Sequence[Attempt] = (),
        *,
        gpu: bool = False,
    ) -> None:
        """Only with `gpu` does a task take a worker's share of one."""
        self._cluster, self._config, self._limits = (
            cluster,
            config if gpu else replace(config, gpus=0),
            limits,
        )
        self._observer, self._attempts = observer, list(earlier)
        self._running: dict[Any, Sequence[Job]] = {}
        """By task, the jobs that have not ended. It is working on the first."""
        self._started: dict[int, float] = {}
        self._losses: dict[int, list[Loss]] = defaultdict(list)
        for jobs in lists:
            self._start(jobs)

    @property
    def running(self) -> int:
        return len(self._running)

    def wait(self, most: int = 0) -> None:
        """Until at `most` so many workers are taken."""
        watch = self._cluster.watch()
        while len(self._running) > most:
            watch(watch.has_node())
            self.collect(0.5)

    def collect(self, seconds: float = 0) -> None:
        """Pass on what the tasks have to tell, if anything comes within `seconds`."""
        while self._running and (ready := ray.wait(list(self._running), timeout=seconds)[0]):
            task: Any = ready[0]
            jobs, seconds = self._running.pop(task), 0
            try:
                event: Job | Outcome = ray.get(next(task))
            except StopIteration:
                continue
            except WorkError as error:
                raise getattr(error, "cause", error) from None
            except ray.exceptions.RayError as error:
                self._lose(jobs, Loss.of(str(error)))
                continue
            if isinstance(event, Job):
                self._running[task] = jobs[jobs.index(event) :]
                self._begin(event)
            else:
                self._running |= {task: jobs[1:]} if jobs[1:] else {}
                self._end(event)

    def cancel(self) -> None:
        cancel([task.completed() for task in self._running])

    def _start(self, jobs: Sequence[Job]) -> None:
        """The process ends with its task, which frees its memory."""
        if jobs:
            remote = ray.remote(num_cpus=1, num_gpus=self._config.gpus, max_retries=0, max_calls=1)(_fit)
            self._running[remote.remote(self._config, jobs, self._attempts, self._limits)] = jobs

    def _begin(self, job: Job) -> None:
        if job.number not in self._started:
            self._started[job.number] = time.time()
            self._observer.started(job)

    def _end(self, outcome: Outcome) -> None:
        self._attempts.append(outcome.attempt)
        self._observer.ended(outcome)

    def _lose(self, jobs: Sequence[Job], loss: Loss) -> None:
        job = jobs[0]
        self._begin(job)
        self._losses[job.number].append(loss)
        if reason := gave_up(self._losses[job.number]):
            self._end(
                Outcome(Attempt(job=job, status="failed", reason=reason, started=self._started[job.number]))
            )
            self._start(jobs[1:])
        else:
            self._observer.lost([job], loss.reason)
            self._start(jobs)


def _fit(
    config: WorkerConfig, jobs: Sequence[Job], earlier: Sequence[Attempt], limits: Limits
) -> Iterator[Job | Outcome]:
    try:
        trainer = config.trainer()
    except Exception as error:
        raise start_failure(f"{type(error).__name__}: {error}") from error
    for event in fit_in_turn(trainer, jobs, earlier, limits):
        yield event if isinstance(event, Job) else with_node(event)


def cancel(tasks: list[ray.ObjectRef]) -> None:
    """Ray can abort the driver if it is asked to cancel a task that has returned."""
    for task in ray.wait(tasks, num_returns=len(tasks), timeout=0)[1] if tasks else []:
        ray.cancel(task, force=True)
