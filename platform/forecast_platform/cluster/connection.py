"""A connection to Ray for the length of one command."""

import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forecast_platform.cluster.capacity import (
    Machine,
    autoscaled_machines,
    capacity_of,
    check_request,
)
from forecast_platform.cluster.process_state import logs_to, process_kept
from forecast_platform.cluster.submitted import is_submitted_job
from forecast_platform.cluster.waiting import DEFAULT_TIMEOUT, WorkerWait
from forecast_platform.errors import WorkError
from forecast_platform.version import __version__

if TYPE_CHECKING:
    from forecast_platform.cluster.worker import WorkerConfig

# Ray's sockets lie 65 characters below the scratch folder, and a socket's path may have 103 in all.
_LONGEST_TEMP = 18


@dataclass
class Cluster:
    """The workers that a command may use. `connect` makes one."""

    gpu_share: float | None
    """What was asked of a GPU for each worker; None leaves it to the default."""
    most_workers: int | None
    workers_per_trial: int
    scratch: Path
    """A folder on the driver's machine that is deleted afterwards."""
    embedded: bool
    callers: bool = False
    """Whether the calling process had started Ray, which then outlives the command."""
    job_folder: Path | None = None
    """The working directory of a submitted job."""
    worker_timeout: float = DEFAULT_TIMEOUT
    say: Callable[[str], None] = lambda _: None
    meanwhile: Callable[[], None] = lambda: None
    """A search calls it often, for the work that runs beside it."""
    checkpoints: Mapping[str, object] = field(default_factory=dict)
    """The pretrained models that jobs may name, by source."""
    _until_closed: ExitStack = field(default_factory=ExitStack)
    _shared: dict[int, tuple[object, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        running, self._possible = _running_machines(), [] if self.embedded else autoscaled_machines()
        capacity = capacity_of(
            running, self._possible, self.gpu_share, self.most_workers, self.workers_per_trial
        )
        self.workers, self.gpus_per_worker = capacity.workers, capacity.gpus_per_worker
        self._ready, self._nodes = capacity.ready, len(running)

    def with_whole_gpus(self) -> "Cluster":
        """For packs, which fill a GPU by themselves. A share that the user chose stands."""
        return replace(self, gpu_share=1.0) if self.gpus_per_worker and self.gpu_share is None else self

    @property
    def resources(self) -> dict[str, float]:
        """What one worker takes."""
        return {"CPU": 1, "GPU": self.gpus_per_worker} if self.gpus_per_worker else {"CPU": 1}

    @property
    def _device(self) -> str:
        return f"{self.gpus_per_worker:g} GPU" if self.gpus_per_worker else "1 CPU"

    def describe(self) -> str:
        workers = f"{self.workers} worker{'s' * (self.workers != 1)}"
        place = f"a Ray cluster of {self._nodes} node{'s' * (self._nodes != 1)}"
        waiting = f", {self.workers - self._ready} of them yet to be started" * (self._ready < self.workers)
        return f"{workers} with {self._device} each on {'this machine' if self.embedded else place}{waiting}"

    def watch(self) -> WorkerWait:
        """For one stage, to be told whether any of its workers is up."""
        share, needed = self.gpus_per_worker, self.workers_per_trial

        def fits(machines: list[Machine]) -> bool:
            return sum(machine.workers(share) for machine in machines) >= needed

        return WorkerWait(
            self._device,
            self.worker_timeout,
            lambda: fits(_running_machines()),
            fits(self._possible),
            self.say,
        )

    def await_first_worker(self, wanted: int) -> float:
        """Ask the autoscaler for the workers of `wanted` jobs, and hold their nodes until `connect` ends.

        Returns the seconds until the first came.
        """
        if self.embedded:
            return 0.0
        import ray
        from ray.util import placement_group, remove_placement_group

        from forecast_platform.cluster.holding import nodes_held

        began, watch, lanes = time.time(), self.watch(), min(wanted, self.workers // self.workers_per_trial)
        self._until_closed.enter_context(nodes_held(self.resources, lanes * self.workers_per_trial))
        groups = [placement_group([self.resources] * self.workers_per_trial) for _ in range(lanes)]
        try:
            while not any(ray.util.placement_group_table(group)["state"] == "CREATED" for group in groups):
                watch(False)
                time.sleep(0.2)
        finally:
            for group in groups:
                remove_placement_group(group)
        return time.time() - began

    def share(self, value: object) -> Any:
        """A reference to `value` in the object store, which it enters only once."""
        import ray

        if id(value) not in self._shared:
            self._shared[id(value)] = value, ray.put(value)
        return self._shared[id(value)][1]

    def worker_config(self, problem: object, models: Iterable[str]) -> "WorkerConfig":
        from forecast_platform.cluster.shipping import pack_networks
        from forecast_platform.cluster.worker import WorkerConfig

        home = str(Path.home()) if self.embedded else None
        checkpoints = tuple((source, self.share(weights)) for source, weights in self.checkpoints.items())
        return WorkerConfig(
            self.share(problem),
            pack_networks(models),
            self.gpus_per_worker,
            home,
            __version__,
            checkpoints=checkpoints,
        )


@contextmanager
def connect(
    address: str | None,
    *,
    log: Path,
    gpus_per_worker: float | None = None,
    workers: int | None = None,
    workers_per_trial: int = 1,
    store_bytes: int | None = None,
) -> Iterator[Cluster]:
    """Use the caller's Ray if it is running, else join `address` or RAY_ADDRESS, else start one.

    `store_bytes` is the size of that one's object store.
    """
    check_request(gpus_per_worker, workers, workers_per_trial)
    address = address or os.environ.get("RAY_ADDRESS") or ("auto" if is_submitted_job() else "local")
    job_folder = Path.cwd() if is_submitted_job() else None
    with ExitStack() as stack:
        stack.enter_context(process_kept())
        import ray

        from forecast_platform.cluster import ray_compat, startup

        stack.enter_context(ray_compat.worker_logs_to(stack.enter_context(logs_to(log))))
        parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP or os.name == "nt" else "/tmp"
        folder = tempfile.TemporaryDirectory(prefix="platform-", dir=parent, ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(folder))
        callers = ray.is_initialized()
        embedded = address == "local" and not callers
        if embedded:
            stack.enter_context(startup.embedded(scratch, log, workers, store_bytes))
        elif not callers:
            stack.enter_context(startup.joined(address))
        cluster = Cluster(gpus_per_worker, workers, workers_per_trial, scratch, embedded, callers, job_folder)
        stack.callback(cluster._shared.clear)
        stack.enter_context(cluster._until_closed)
        try:
            yield cluster
        except ray.exceptions.RayError as error:
            logging.getLogger("ray.platform").exception("Ray failed.")
            raise WorkError(f"Ray failed: {str(error).strip().splitlines()[-1]}") from error


def _running_machines() -> list[Machine]:
    import ray

    resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [Machine(*(node.get(name, 0) for name in ("CPU", "GPU", "memory"))) for node in resources]
