"""The function that each of Ray Train's workers runs, and what it tells the driver.

`ray.train.report` makes all the workers wait for each other, and these train independently. So packs come
through one queue, and events leave through another.
"""

import time
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import ray

from forecast_platform.cluster.train.queues import queues_of
from forecast_platform.cluster.worker import WorkerConfig, with_node
from forecast_platform.training.records import Attempt, Check, Job, Outcome

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Pack:
    """Jobs of one configuration, which a worker trains together."""

    jobs: tuple[Job, ...]
    seconds: float | None = None
    starts: Mapping[int, bytes] = field(default_factory=dict)
    """By a job's number, the weights that it goes on from."""
    group: str = ""
    """The group of workers that it was planned for. After a restart, the new group passes over it."""
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Ready:
    """A group is running. Its first worker repeats this while it is idle."""

    group: str
    workers: int
    memory: float
    """The bytes that a worker may use on its device."""


@dataclass(frozen=True)
class PackUpdate:
    """The first says only that it has begun."""

    key: str
    rank: int
    checks: list[tuple[Job, Check]] = field(default_factory=list)
    attempt: Attempt | None = None
    arrays: Any = None
    """A reference to the attempt's weights in the object store."""


@dataclass(frozen=True)
class Failure:
    errors: dict[int, str]
    """By rank."""
    at_start: bool = False


def train_loop(config: WorkerConfig, queues: Any, data_parallel: bool) -> None:
    """Train packs until the driver closes the queues."""
    from ray.train import get_context
    from ray.train.collective import broadcast_from_rank_zero

    context, (packs, events) = get_context(), queues_of(queues)
    rank = context.get_world_rank()
    try:
        trainer = config.trainer(data_parallel=data_parallel)
    except Exception as error:
        events.put(Failure({rank: f"{type(error).__name__}: {error}"}, at_start=True))
        raise
    # Each start of the workers has a placement group of its own.
    group = ray.get_runtime_context().get_placement_group_id() or ""
    memory = _memory(trainer.device, config.gpus, context.get_local_world_size())
    ready = Ready(group, 1 if data_parallel else context.get_world_size(), memory)

    def take() -> Pack:
        while True:
            taken: list[Pack] = packs.take(1, POLL_SECONDS)
            if taken and taken[0].group == group:
                return taken[0]
            if not rank:
                events.put(ready)

    def train(pack: Pack) -> None:
        checks: list[tuple[Job, Check]] = []
        sent = 0.0

        def send(**ended: Any) -> None:
            nonlocal sent
            if not (data_parallel and rank):
                events.put(PackUpdate(pack.key, rank, list(checks), **ended))
            checks.clear()
            sent = time.monotonic()

        def on_check(job: Job, check: Check) -> bool:
            checks.append((job, check))
            if len(pack.jobs) == 1 or time.monotonic() - sent > POLL_SECONDS:
                send()
            # A data-parallel group has one job at a time, so anything in its queue is an order to stop.
            return not data_parallel or packs.empty()

        send()
        outcomes: Iterable[Outcome]
        if data_parallel:
            (job,) = pack.jobs
            outcomes = [trainer.run(job, on_check=lambda check: on_check(job, check), seconds=pack.seconds)]
        else:
            outcomes = trainer.run_pack(
                pack.jobs, on_check=on_check, seconds=pack.seconds, starts=pack.starts
            )
        for outcome in map(with_node, outcomes):
            send(attempt=outcome.attempt, arrays=ray.put(np.frombuffer(outcome.arrays, np.uint8)))

    with suppress(ray.exceptions.RayActorError):
        if not rank:
            events.put(ready)
        while True:
            train(broadcast_from_rank_zero(None if rank else take()) if data_parallel else take())


def _memory(device: Any, gpus: float, neighbours: int) -> float:
    import torch

    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1] * gpus
    return psutil.virtual_memory().available / neighbours
