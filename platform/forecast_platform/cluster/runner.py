"""Shards of series as Ray tasks. Ray runs one again if its worker dies."""

import gc
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ray
import safetensors.torch

from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.tasks import cancel
from forecast_platform.cluster.worker import MOST_CRASHES, Loss, WorkerConfig
from forecast_platform.data.problem import Problem
from forecast_platform.errors import WorkError
from forecast_platform.forecaster.bags import Bag, Blend, Combine
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner, ShardTask, T, Work
from forecast_platform.members.arrays import packed
from forecast_platform.members.registry import recipe_of
from forecast_platform.models import registry
from forecast_platform.models.inputs import Shape
from forecast_platform.training.devices import empty_gpu_cache


@dataclass(frozen=True)
class _StoredBlend:
    """In the object store, one replica to an object, so that no process holds the weights twice.

    Pretrained weights enter it once for the whole command.
    """

    key: str
    bags: list[tuple[str, dict[str, Any], Shape, float, list[ray.ObjectRef], ray.ObjectRef | None]]
    combine: Combine

    @classmethod
    def of(cls, blend: Blend, cluster: Cluster) -> "_StoredBlend":
        bags = []
        for bag in blend.bags:
            states = [ray.put(np.frombuffer(packed(state), np.uint8)) for state in bag.member.states()]
            shared = cluster.share(bag.member.shared) if bag.member.shared else None
            bags.append((bag.recipe.model, bag.recipe.settings, bag.shape, bag.weight, states, shared))
        return cls(uuid.uuid4().hex, bags, blend.combine)

    def load(self) -> Blend:
        bags = []
        for model, settings, shape, weight, stored, shared in self.bags:
            given = ray.get(shared) if shared else {}
            states = ({**given, **safetensors.torch.load(ray.get(state).tobytes())} for state in stored)
            bags.append(Bag.restore(recipe_of(model, settings), shape, states, weight))
        return Blend(tuple(bags), self.combine)


class RayRunner(Runner):
    """The workers' processes start at once, and Ray keeps them from one call to the next."""

    def __init__(self, cluster: Cluster, workers: int, *, gpu: bool) -> None:
        super().__init__(workers=workers)
        self._cluster, gpus = cluster, cluster.gpus_per_worker * gpu
        self._config = replace(cluster.worker_config(None, registry.added()), gpus=gpus)
        self._remote: Any = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=0, max_retries=MOST_CRASHES - 1)
        for _ in range(workers):
            self._remote(_start).remote(self._config)

    def run(self, blend: Blend, pieces: Iterable[tuple[Problem, Work[T]]]) -> Iterator[T]:
        stored, task = _StoredBlend.of(blend, self._cluster), self._remote(_work)
        return self._in_order(partial(task.remote, self._config, stored, *piece) for piece in pieces)

    def each(self, tasks: Mapping[int, ShardTask[T]], *models: Fitted) -> Iterator[T]:
        blends = [_StoredBlend.of(model.blend, self._cluster) for model in models]
        rest, remote = (
            ray.put([replace(model, blend=Blend(())) for model in models]),
            self._remote(_shard_task),
        )
        calls = (partial(remote.remote, self._config, blends, rest, task) for task in tasks.values())
        for done, result in enumerate(self._in_order(calls), 1):
            self.on_progress(done, len(tasks))
            yield result

    def _in_order(self, calls: Iterable[Callable[[], ray.ObjectRef]]) -> Iterator[Any]:
        pending: deque[ray.ObjectRef] = deque()
        try:
            for call in calls:
                self._wait(pending, self.workers - 1)
                pending.append(call())
                while pending and ray.wait([pending[0]], timeout=0)[0]:
                    yield ray.get(pending.popleft())
            while pending:
                self._wait([pending[0]], 0)
                yield ray.get(pending.popleft())
        except ray.exceptions.RayTaskError as error:
            raise error.cause from error
        except ray.exceptions.RayError as error:
            raise WorkError(
                f"The work was lost with its worker, several times. {Loss.of(str(error)).reason}"
            ) from error
        finally:
            cancel(list(pending))

    def _wait(self, tasks: Iterable[ray.ObjectRef], most: int) -> None:
        """Until at `most` so many of them are running."""
        running, watch = list(tasks), self._cluster.watch()
        while len(running) > most:
            running = ray.wait(running, num_returns=len(running) - most, timeout=1)[1]
            watch(watch.has_node())


_loaded: dict[str, Blend] = {}
"""In a worker: the blends of its latest shard."""


def _start(config: WorkerConfig) -> None:
    config.prepare()


def _blends(stored: Sequence[_StoredBlend]) -> list[Blend]:
    if {*_loaded} != {one.key for one in stored}:
        _loaded.clear()
        _loaded.update({one.key: one.load() for one in stored})
    return [_loaded[one.key] for one in stored]


def _work(config: WorkerConfig, stored: _StoredBlend, problem: Problem, work: Work[T]) -> T:
    device = config.prepare()
    try:
        return Runner(device).once(_blends([stored])[0], problem, work)
    finally:
        empty_gpu_cache(device)


def _shard_task(
    config: WorkerConfig, stored: list[_StoredBlend], rest: list[Fitted], task: ShardTask[T]
) -> T:
    device = config.prepare()
    try:
        return task(
            Runner(device), *(replace(m, blend=b) for m, b in zip(rest, _blends(stored), strict=True))
        )
    finally:
        empty_gpu_cache(device)
        # A shard's arrays lie in cycles, and this process seldom looks for those.
        gc.collect(1)
