"""Running a blend over a problem's series, shard by shard, so that memory follows the size of a shard."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import shards, take
from forecast_platform.forecaster.bags import Blend
from forecast_platform.training.dataset import CPU, WindowDataset

T = TypeVar("T")
Work = Callable[[Blend, WindowDataset], T]
"""What is done with one shard. It and its result may travel between processes."""
ShardTask = Callable[..., T]
"""Reads or writes a shard itself. It is given a `Runner` for its own work, and then each `Fitted`."""


@dataclass
class Runner:
    """Works in this process, on one shard after another. `cluster.runner.RayRunner` uses the workers."""

    device: torch.device = CPU
    workers: int = 1
    on_progress: Callable[[int, int], None] = lambda done, total: None

    def by_series(
        self, blend: Blend, problem: Problem, work_for: Callable[[Ints], Work[T]], series: Ints | None = None
    ) -> list[tuple[Ints, T]]:
        """Each shard's series and result, in order. A joint blend takes all the series as one shard."""
        series = np.arange(len(problem.panel)) if series is None else series
        cut = [series] if blend.joint else shards(problem, series, self.workers, blend.block)
        results: list[tuple[Ints, T]] = []
        for result in self.run(blend, ((take(problem, shard), work_for(shard)) for shard in cut)):
            results.append((cut[len(results)], result))
            self.on_progress(len(results), len(cut))
        return results

    def once(self, blend: Blend, problem: Problem, work: Work[T]) -> T:
        (result,) = self.run(blend, [(problem, work)])
        return result

    def each(self, tasks: Mapping[int, ShardTask[T]], *models: Any) -> Iterator[T]:
        """The result of each stored shard's task, in order."""
        for done, task in enumerate(tasks.values(), 1):
            yield task(Runner(self.device), *models)
            self.on_progress(done, len(tasks))

    def run(self, blend: Blend, pieces: Iterable[tuple[Problem, Work[T]]]) -> Iterator[T]:
        try:
            blend.to(self.device)
            for problem, work in pieces:
                yield work(blend, WindowDataset(problem, self.device))
        finally:
            blend.to(CPU)
