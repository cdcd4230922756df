"""The queues between the driver and Ray Train's workers. `ray.util.queue` would take a process for each."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import ray

CONCURRENCY_GROUPS = {"queues": 10_000}
"""The queues have a thread of their own, since Train's controller, which shares their actor, blocks."""

_in_group = ray.method(concurrency_group="queues")


class QueueActor:
    def __init__(self) -> None:
        self._queues: dict[str, asyncio.Queue[Any]] = defaultdict(asyncio.Queue)

    @_in_group
    async def put(self, name: str, item: object) -> None:
        self._queues[name].put_nowait(item)

    @_in_group
    async def take(self, name: str, most: int, seconds: float) -> list[Any]:
        queue = self._queues[name]
        try:
            async with asyncio.timeout(seconds):
                first = await queue.get()
        except TimeoutError:
            return []
        return [first, *(queue.get_nowait() for _ in range(min(most - 1, queue.qsize())))]

    @_in_group
    async def empty(self, name: str) -> bool:
        return self._queues[name].empty()


@dataclass(frozen=True)
class Queue:
    actor: Any
    name: str

    def put(self, item: object) -> None:
        ray.get(self.actor.put.remote(self.name, item))

    def take(self, most: int, seconds: float) -> list[Any]:
        """Waits up to `seconds` for the first."""
        return list(ray.get(self.actor.take.remote(self.name, most, seconds)))

    def empty(self) -> bool:
        return bool(ray.get(self.actor.empty.remote(self.name)))


def queues_of(actor: Any) -> tuple[Queue, Queue]:
    """Of packs, and of events."""
    return Queue(actor, "packs"), Queue(actor, "events")
