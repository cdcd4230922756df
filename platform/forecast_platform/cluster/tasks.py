"""Work that is neither searched nor bagged, as plain Ray tasks. Ray retries one whose worker dies."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import ray
from ray import cloudpickle

from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.shipping import by_value, unpack_networks
from forecast_platform.cluster.worker import MOST_CRASHES, Loss, WorkerConfig, start_failure, with_node
from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.models import registry
from forecast_platform.training.records import Attempt, Job, Observer, Outcome

_Result = TypeVar("_Result")


class JobTasks:
    """The jobs start at once, on at most half of the workers, so that a search can have the others.

    A process takes seconds to start, and Ray lets no actor take over a task's. So a task runs several jobs.
    """

    def __init__(
        self, cluster: Cluster, config: WorkerConfig, jobs: Sequence[Job], seconds: float, observer: Observer
    ) -> None:
        self._cluster, self._config, self._seconds, self._observer = cluster, config, seconds, observer
        self._running: dict[Any, tuple[Sequence[Job], float]] = {}
        """By task: the jobs that have not ended, and when the first of them began."""
        tasks = min(len(jobs), max(1, cluster.slots // 2))
        for first in range(tasks):
            self._start(jobs[first::tasks])

    def wait(self, most: int = 0) -> None:
        """Until at `most` so many workers are taken."""
        watch = self._cluster.watch()
        while len(self._running) > most:
            watch(watch.has_node())
            self.collect(0.5)

    def collect(self, seconds: float = 0) -> None:
        """Pass on an outcome, if one comes within `seconds`."""
        ready: list[Any] = ray.wait(list(self._running), timeout=seconds)[0] if self._running else []
        for task in ready:
            (job, *later), started = self._running.pop(task)
            try:
                outcome: Outcome = ray.get(next(task))
            except WorkError as error:
                raise getattr(error, "cause", error) from None
            except ray.exceptions.RayError as error:
                task, reason = None, f"Its worker died. {Loss.of(str(error)).reason}"
                outcome = Outcome(Attempt(job=job, status="failed", reason=reason, started=started))
            if later:
                self._start(later, task)
            self._observer.ended(outcome)

    def cancel(self) -> None:
        _cancel([task.completed() for task in self._running])

    def _start(self, jobs: Sequence[Job], task: Any = None) -> None:
        """In a new task, unless one is going on to them. Its process ends with it, which frees its memory."""
        if task is None:
            remote = ray.remote(
                num_cpus=1, num_gpus=self._config.gpus, max_retries=MOST_CRASHES - 1, max_calls=1
            )
            task = remote(_run_jobs).remote(self._config, jobs, self._seconds)
        self._running[task] = jobs, time.time()
        self._observer.started(jobs[0])


def _run_jobs(config: WorkerConfig, jobs: Sequence[Job], seconds: float) -> Iterator[Outcome]:
    try:
        trainer = config.trainer()
    except GpuFull:
        raise
    except Exception as error:
        raise start_failure(f"{type(error).__name__}: {error}") from error
    for job in jobs:
        yield with_node(trainer.run(job, seconds=seconds))


def call_on_gpu(cluster: Cluster, problem: object, function: Callable[..., _Result], *args: Any) -> _Result:
    """`function(problem, *args)`. Ray ends a GPU task's process afterwards, so the GPU's memory is freed."""
    networks = registry.added()
    with by_value(networks.values()):
        call = cloudpickle.dumps((function, args))
    task = ray.remote(num_cpus=1, num_gpus=cluster.gpus_per_worker)(_call)
    pending, watch = task.remote(cluster.worker_config(problem, networks), call), cluster.watch()
    try:
        while not ray.wait([pending], timeout=1)[0]:
            watch(watch.has_node())
        result: _Result = ray.get(pending)
        return result
    except ray.exceptions.RayTaskError as error:
        raise error.cause from error
    except ray.exceptions.RayError as error:
        raise WorkError(f"The work was lost with its worker, several times over: {error}") from error
    finally:
        _cancel([pending])


def _cancel(tasks: list[ray.ObjectRef]) -> None:
    """Ray can abort the driver if it is asked to cancel a task that has returned."""
    for task in ray.wait(tasks, num_returns=len(tasks), timeout=0)[1] if tasks else []:
        ray.cancel(task, force=True)


def _call(config: WorkerConfig, call: bytes) -> Any:
    unpack_networks(config.networks)
    function, args = cloudpickle.loads(call)
    return function(ray.get(config.problem), *args)
