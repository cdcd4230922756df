"""Work that is neither searched nor bagged, as plain Ray tasks. Ray retries one whose worker dies."""

import importlib
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import ray
from ray import cloudpickle

from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.process_state import collect_garbage_rarely
from forecast_platform.cluster.ray_compat import TUNE_RUNTIME_ENV
from forecast_platform.cluster.shipping import by_value, unpack_networks
from forecast_platform.cluster.worker import MOST_CRASHES, Loss, WorkerConfig, start_failure, with_node
from forecast_platform.errors import WorkError
from forecast_platform.models import registry
from forecast_platform.training.records import Attempt, Job, Observer, Outcome

_Result = TypeVar("_Result")


class JobTasks:
    """The first jobs start at once, so that the driver can work meanwhile."""

    def __init__(
        self, cluster: Cluster, config: WorkerConfig, jobs: Sequence[Job], seconds: float, observer: Observer
    ) -> None:
        self._cluster, self._config, self._observer = cluster, config, observer
        self._waiting, self._seconds = list(jobs), seconds
        self._running: dict[ray.ObjectRef, tuple[Job, float]] = {}
        self._submit()

    def wait(self, most: int = 0) -> None:
        """Until all the jobs have started, and at `most` so many are running."""
        watch = self._cluster.watch()
        while self._waiting or len(self._running) > most:
            watch(watch.has_node())
            for task in ray.wait(list(self._running), timeout=0.5)[0]:
                job, started = self._running.pop(task)
                try:
                    outcome = ray.get(task)
                except WorkError as error:
                    raise getattr(error, "cause", error) from None
                except ray.exceptions.RayError as error:
                    reason = f"Its worker died. {Loss.of(str(error)).reason}"
                    outcome = Outcome(Attempt(job=job, status="failed", reason=reason, started=started))
                self._submit()
                self._observer.ended(outcome)

    def cancel(self) -> None:
        _cancel(list(self._running))

    def _submit(self) -> None:
        task = ray.remote(
            num_cpus=1, num_gpus=self._config.gpus, max_retries=MOST_CRASHES - 1, runtime_env=TUNE_RUNTIME_ENV
        )(_run_job)
        while self._waiting and len(self._running) < self._cluster.slots:
            job = self._waiting.pop(0)
            self._running[task.remote(self._config, job, self._seconds)] = job, time.time()
            self._observer.started(job)


def _run_job(config: WorkerConfig, job: Job, seconds: float) -> Outcome:
    try:
        trainer = config.trainer()
    except Exception as error:
        raise start_failure(f"{type(error).__name__}: {error}") from error
    return with_node(trainer.run(job, seconds=seconds))


def warm_up(cluster: Cluster) -> None:
    """Have this machine's workers import what trials need, while the driver is busy with the baselines."""
    if cluster.embedded and cluster.workers_per_trial == 1:
        task = ray.remote(num_cpus=1, runtime_env=TUNE_RUNTIME_ENV)(_import_for_trials)
        for _ in range(cluster.slots):
            task.remote()


def _import_for_trials() -> None:
    collect_garbage_rarely()
    for module in ("forecast_platform.members.trainer", "ray.tune"):
        importlib.import_module(module)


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
