"""Train replicas in packs, on the workers of one `TorchTrainer`."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

from forecast_platform.budget.bags import BagCost, plan_pack
from forecast_platform.cluster.train.train_loop import Pack, Ready
from forecast_platform.cluster.train.worker_group import Running
from forecast_platform.data.problem import Problem
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.packing import pack_cost, pack_size
from forecast_platform.training.records import CUT_SHORT, Attempt, Job
from forecast_platform.training.shapes import suited


@dataclass
class PackPlanner:
    """Forms each pack when a worker is free, from what trials and earlier packs have cost."""

    problem: Problem
    gpu: bool
    seconds_left: Callable[[], float]
    scoring_windows: float
    """How many windows' forecasts the final scoring takes the time of."""
    largest: int | None = None
    """The user's size of a pack."""
    earlier: int = 0
    """How many replicas the blend has from earlier rounds."""
    _expected: dict[int, BagCost] = field(default_factory=dict)
    _bags: dict[int, BagCost] = field(default_factory=dict)
    _sizes: dict[int, int] = field(default_factory=dict)
    _replicas: dict[int, list[Attempt]] = field(default_factory=dict)

    def cost_of(self, fits: Sequence[Attempt]) -> BagCost:
        """What a trial, or the replicas of one bag, have shown."""
        cost = self._untimed(fits[0].job, math.inf)
        size = min(len(fits), cost.largest_pack)
        cost.seconds = statistics.mean(fit.seconds for fit in fits) * size / cost.pack(size)
        cost.scoring = self.scoring_windows * min(fit.window_seconds for fit in fits)
        return cost

    def expect(self, bag: int, fits: Sequence[Attempt], factor: float) -> None:
        """A replica of this bag should take so many times as long as those `fits`."""
        self._expected[bag] = cost = self.cost_of(fits)
        cost.seconds = factor * (cost.seconds or 0)

    def observe(self, replica: Attempt) -> None:
        if replica.status == "finished":
            self._replicas.setdefault(replica.job.bag, []).append(replica)

    def __call__(self, waiting: list[Job], running: Sequence[Running], ready: Ready) -> Pack | None:
        known = [*waiting, *(replicas[0].job for replicas in self._replicas.values())]
        for bag, job in {job.bag: job for job in known}.items():
            self._bags[bag] = self._cost(job, ready.memory)
        busy = [
            (r.pack.jobs[0].bag, len(r.left), time.time() - r.since, r.pack.seconds or math.inf)
            for r in running
        ]
        planned = plan_pack(
            [job.bag for job in waiting], busy, self._bags, ready.workers, self.seconds_left(), self.earlier
        )
        if planned is None:
            return None
        bag, size, seconds = planned
        jobs = tuple(job for job in waiting if job.bag == bag)[:size]
        self._sizes |= {job.number: size for job in jobs}
        return Pack(jobs, None if math.isinf(seconds) else seconds)

    def _untimed(self, job: Job, memory: float) -> BagCost:
        recipe = suited(recipe_of(job.model, job.settings), self.problem)
        largest = self.largest or pack_size(recipe, self.problem, gpu=self.gpu, memory=memory)
        return BagCost(largest, cache(partial(pack_cost, recipe, self.problem, gpu=self.gpu)))

    def _cost(self, job: Job, memory: float) -> BagCost:
        cost, expected = self._bags.get(job.bag) or self._untimed(job, memory), self._expected.get(job.bag)
        replicas = self._replicas.get(job.bag, [])
        cost.trained = len(replicas)
        if not (replicas or expected):
            # Another variant of the model is a better guess than none.
            replicas = next((own for own in self._replicas.values() if own[0].job.model == job.model), [])
        alone = [expected.seconds or 0] if expected else []
        for replica in replicas:
            size = self._sizes.get(replica.job.number, 1)
            if replica.reason != CUT_SHORT or not alone:
                alone.append(replica.seconds * size / cost.pack(size))
        cost.seconds = statistics.mean(alone) if alone else None
        scoring = (self.scoring_windows * replica.window_seconds for replica in replicas)
        cost.scoring = min(scoring, default=expected.scoring if expected else 0.0)
        return cost
