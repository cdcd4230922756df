"""A connection to Ray for the length of one command."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from forecast_platform.cluster.capacity import (
    Capacity,
    Machine,
    autoscaled_machines,
    capacity_of,
    check_request,
)
from forecast_platform.cluster.manners import chatter_to, process_kept
from forecast_platform.cluster.submitted import is_submitted_job

_Result = TypeVar("_Result")
# Ray's sockets lie 65 characters below the scratch folder, and a socket's path may have 103 in all.
_LONGEST_TEMP = 18


class Cluster:
    """The workers that a command may use. `connect` makes one."""

    def __init__(
        self, capacity: Capacity, workers_per_trial: int, nodes: int, scratch: Path, embedded: bool
    ) -> None:
        self.slots = capacity.slots
        """How many one-device workers run at once."""
        self.gpus_per_worker = capacity.gpus_per_worker
        self.workers_per_trial = workers_per_trial
        self.scratch = scratch
        """A folder on the driver's machine that is deleted afterwards."""
        self.embedded = embedded
        self.home = str(Path.home()) if embedded else None
        """The HOME to give back to the workers of an embedded Ray."""
        self.warn: Callable[[str], None] = lambda _: None
        """Hears of faults that the work survives."""
        self._ready, self._nodes = capacity.ready, nodes
        self._shared: dict[int, tuple[object, Any]] = {}

    @property
    def resources(self) -> dict[str, float]:
        """What one worker takes."""
        return {"CPU": 1, "GPU": self.gpus_per_worker} if self.gpus_per_worker else {"CPU": 1}

    def describe(self) -> str:
        workers = f"{self.slots} worker{'s' * (self.slots != 1)}"
        device = f"{self.gpus_per_worker:g} GPU" if self.gpus_per_worker else "1 CPU"
        place = f"a Ray cluster of {self._nodes} node{'s' * (self._nodes != 1)}"
        waiting = f", {self.slots - self._ready} of them yet to be started" * (self._ready < self.slots)
        return f"{workers} with {device} each on {'this machine' if self.embedded else place}{waiting}"

    def has_room(self) -> bool:
        """Whether a trial could still run, on the nodes that are left or on those that may be started."""
        if self.embedded:
            return True
        return any(
            sum(machine.slots(self.gpus_per_worker) for machine in machines) >= self.workers_per_trial
            for machines in (_running_machines(), autoscaled_machines())
        )

    def share(self, value: object) -> Any:
        """A reference to `value` in the object store, which it enters only once."""
        import ray

        if id(value) not in self._shared:
            self._shared[id(value)] = value, ray.put(value)
        return self._shared[id(value)][1]

    def call(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Run a function on a GPU worker if there are any, and otherwise here."""
        if not self.gpus_per_worker:
            return function(*args)
        from forecast_platform.cluster.shipping import call_on_worker

        shared = [self.share(arg) if id(arg) in self._shared else arg for arg in args]
        return call_on_worker(self.gpus_per_worker, function, shared)


@contextmanager
def connect(
    address: str | None,
    *,
    log: Path,
    gpus_per_worker: float | None = None,
    workers: int | None = None,
    workers_per_trial: int = 1,
) -> Iterator[Cluster]:
    """Use the caller's Ray if it is running, else join `address` or RAY_ADDRESS, else start one."""
    check_request(gpus_per_worker, workers, workers_per_trial)
    address = address or os.environ.get("RAY_ADDRESS") or ("auto" if is_submitted_job() else "local")
    with ExitStack() as stack:
        stack.enter_context(process_kept())
        import ray

        from forecast_platform.cluster import startup

        stack.enter_context(chatter_to(log))
        parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP or os.name == "nt" else "/tmp"
        folder = tempfile.TemporaryDirectory(prefix="platform-", dir=parent, ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(folder))
        embedded = address == "local" and not ray.is_initialized()
        if embedded:
            stack.enter_context(startup.embedded(scratch, log, workers))
        elif not ray.is_initialized():
            stack.enter_context(startup.joined(address))
        running = _running_machines()
        possible = [] if embedded else autoscaled_machines()
        capacity = capacity_of(running, possible, gpus_per_worker, workers, workers_per_trial)
        cluster = Cluster(capacity, workers_per_trial, len(running), scratch, embedded)
        stack.callback(cluster._shared.clear)
        yield cluster


def _running_machines() -> list[Machine]:
    import ray

    resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [Machine(*(node.get(name, 0) for name in ("CPU", "GPU", "memory"))) for node in resources]
