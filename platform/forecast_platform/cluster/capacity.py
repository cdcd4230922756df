"""How many workers a cluster can run, counting the machines that its autoscaler has yet to start."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from forecast_platform.errors import InputError

AUTOSCALE = "PLATFORM_AUTOSCALE"
_DEFAULT_GPU_SHARE = 0.25
_WORKER_BYTES = 2**30


@dataclass(frozen=True)
class Machine:
    cpus: float
    gpus: float = 0.0
    memory: float = math.inf

    def workers(self, gpus_per_worker: float) -> int:
        """A worker takes one CPU, and its share of a GPU cannot span two."""
        limits = [self.cpus, max(1.0, self.memory / _WORKER_BYTES)]
        if gpus_per_worker:
            limits.append(int(self.gpus) * int(1 / gpus_per_worker + 1e-6))
        return int(min(limits))


@dataclass(frozen=True)
class Capacity:
    workers: int
    ready: int
    """Those on machines that are up."""
    gpus_per_worker: float


def check_request(gpus_per_worker: float | None, workers: int | None, workers_per_trial: int) -> None:
    """Refuse what no cluster could meet."""
    if gpus_per_worker is not None and not (gpus_per_worker == 0 or 0.01 <= gpus_per_worker <= 1):
        raise InputError(
            f"--gpus-per-worker is {gpus_per_worker:g}, but a worker trains on one device. Give 0, or a "
            "share from 0.01 to 1; to put several GPUs on one model, use --workers-per-trial."
        )
    if workers_per_trial < 1 or (workers is not None and workers < 1):
        raise InputError("The number of workers must be 1 or more.")
    if workers is not None and workers < workers_per_trial:
        raise InputError(
            f"A trial on {workers_per_trial} workers cannot run with only {workers} in all. "
            "Raise --workers or lower --workers-per-trial."
        )


def capacity_of(
    running: Sequence[Machine],
    possible: Sequence[Machine],
    gpus_per_worker: float | None,
    workers: int | None,
    workers_per_trial: int,
) -> Capacity:
    """`possible` is the cluster as the autoscaler would have it at its largest."""
    has_gpus = any(machine.gpus >= 1 for machine in [*running, *possible])
    share = gpus_per_worker
    if share is None:
        # NCCL cannot put two ranks on one GPU.
        share = 0.0 if not has_gpus else 1.0 if workers_per_trial > 1 else _DEFAULT_GPU_SHARE
    if share and not has_gpus:
        raise InputError(
            f"--gpus-per-worker is {share:g}, but the cluster has no GPU and is not known to start any. "
            f"Leave the flag out, or describe the autoscaler's machines in {AUTOSCALE}."
        )
    ready, most = (sum(machine.workers(share) for machine in machines) for machines in (running, possible))
    count = max(ready, most)
    if count < workers_per_trial:
        each = f"1 CPU and {share:g} GPU" if share else "1 CPU"
        remedy = (
            f"Ask for at most {count}{', or lower --gpus-per-worker' if share else ''}."
            if count
            else f"Add a node, or describe the autoscaler's machines in {AUTOSCALE}."
        )
        raise InputError(
            f"The cluster can run {count} workers of {each}, and this needs {workers_per_trial}. {remedy}"
        )
    count = min(count, workers or count)
    return Capacity(count, min(ready, count), share)


def autoscaled_machines() -> list[Machine]:
    """Ray does not tell a driver what may be started, so ask our variable or the launcher's file."""
    if text := os.environ.get(AUTOSCALE):
        try:
            fields = {key.strip(): int(n) for key, n in (part.split("=") for part in text.split(","))}
            machines = [Machine(fields.pop("cpus"), fields.pop("gpus", 0))] * fields.pop("nodes")
            if not fields:
                return machines
        except (KeyError, ValueError):
            pass
        raise InputError(f"Cannot read {AUTOSCALE}={text!r}. Write it as nodes=8,cpus=4,gpus=1.")
    return launcher_machines(Path.home() / "ray_bootstrap_config.yaml")


def launcher_machines(file: Path) -> list[Machine]:
    """The most machines that a cluster launcher file allows. `ray up` leaves a copy on the head."""
    try:
        config = yaml.safe_load(file.read_text()) or {}
    except (OSError, yaml.YAMLError):
        return []
    head, workers = [], []
    limit = config.get("max_workers", 2)
    for name, kind in config.get("available_node_types", {}).items():
        resources = kind.get("resources", {})
        machine = Machine(resources.get("CPU", 0), resources.get("GPU", 0))
        is_head = name == config.get("head_node_type")
        head += [machine] * is_head
        workers += [machine] * kind.get("max_workers", 0 if is_head else limit)
    return head + sorted(workers, key=lambda machine: (machine.gpus, machine.cpus), reverse=True)[:limit]
