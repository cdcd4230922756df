"""Train replicas in packs, on the workers of one `TorchTrainer`."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

from forecast_platform.budget import BagCost, plan_pack, share_within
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
    trials: Mapping[int, Attempt] = field(default_factory=dict)
    """By bag, the trial that it repeats."""
    _bags: dict[int, BagCost] = field(default_factory=dict)
    _sizes: dict[int, int] = field(default_factory=dict)
    _replicas: dict[int, list[Attempt]] = field(default_factory=dict)

    def observe(self, replica: Attempt) -> None:
        if replica.status == "finished":
            self._replicas.setdefault(replica.job.bag, []).append(replica)

    def __call__(self, waiting: list[Job], running: Sequence[Running], ready: Ready) -> Pack | None:
        known = [*waiting, *(replicas[0].job for replicas in self._replicas.values())]
        for bag, job in {job.bag: job for job in known}.items():
            self._bags[bag] = self._cost(job, ready.memory)
        busy = [(r.pack.jobs[0].bag, len(r.left), time.time() - r.since) for r in running]
        planned = plan_pack(
            [job.bag for job in waiting], busy, self._bags, ready.workers, self.seconds_left()
        )
        if planned is None:
            return None
        bag, size, seconds = planned
        jobs = tuple(job for job in waiting if job.bag == bag)[:size]
        self._sizes |= {job.number: size for job in jobs}
        return Pack(jobs, None if math.isinf(seconds) else seconds)

    def shares(self, weights: Mapping[int, float], total: int, workers: int) -> list[int]:
        """`total` replicas among the bags of these trials."""
        jobs = [self.trials[bag].job.model_copy(update={"bag": bag}) for bag in weights]
        costs = [self._cost(job, math.inf) for job in jobs]
        return share_within(list(weights.values()), total, costs, workers, self.seconds_left())

    def _cost(self, job: Job, memory: float) -> BagCost:
        if (cost := self._bags.get(job.bag)) is None:
            recipe = suited(recipe_of(job.model, job.settings), self.problem)
            largest = self.largest or pack_size(recipe, self.problem, gpu=self.gpu, memory=memory)
            cost = BagCost(largest, cache(partial(pack_cost, recipe, self.problem, gpu=self.gpu)))
        replicas, alone = self._replicas.get(job.bag, []), []
        if trial := self.trials.get(job.bag):
            # A trial of format 1 had no refit.
            unmeasured = (job.refit and not trial.job.refit) * trial.best_step / max(trial.steps, 1)
            alone.append(trial.seconds * (1 + unmeasured))
        for replica in replicas:
            size = self._sizes.get(replica.job.number, 1)
            if replica.reason != CUT_SHORT or not alone:
                alone.append(replica.seconds * size / cost.pack(size))
        measured = replicas or ([trial] if trial else [])
        cost.seconds, cost.trained = sum(alone) / len(alone) if alone else None, len(replicas)
        cost.scoring = self.scoring_windows * min((one.window_seconds for one in measured), default=0.0)
        return cost
