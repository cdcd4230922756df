"""Sharing a time budget among the stages, from what has been measured so far."""

import math
import statistics
import time
from collections import defaultdict

import torch

from forecast_platform.data.problem import Problem
from forecast_platform.training.records import Attempt, Job

_CLOSING_SECONDS = 10.0
"""To stop Ray, write the bundles and the report, and finish MLflow's records."""
_STAGE_START_SECONDS = 12.0
"""For Ray's workers to start."""
_SEARCH_SHARE = 0.45


class Budget:
    def __init__(self, seconds: float | None, began: float, problem: Problem, *, scores_test: bool) -> None:
        self.limited = seconds is not None
        self._end = began + (seconds or math.inf)
        validation = len(problem.windows("validation"))
        self._test_share = len(problem.windows("test")) / validation * scores_test
        self._windows = validation * (1 + self._test_share) + len(problem.comparison)
        self._closing = _CLOSING_SECONDS
        self._costs: dict[int, list[tuple[float, float]]] = defaultdict(list)
        self._admitted: dict[int, int] = {}

    def measure_scoring(self, seconds: float) -> None:
        """Scoring the baselines on validation took this long. The blend's own sums cost about as much."""
        self._closing = _CLOSING_SECONDS + seconds * (1 + 2 * self._test_share)

    def left(self) -> float:
        """Seconds that may go to training."""
        return self._end - time.time() - self._closing

    def allows_a_stage(self) -> bool:
        return self.left() > 2 * _STAGE_START_SECONDS

    def search_deadline(self, *, alone: bool, spent: float) -> float | None:
        """`spent` is the time that the search had before it was resumed."""
        if not self.limited:
            return None
        if alone:
            return time.time() + 0.95 * self.left() - spent
        bagging_start = _STAGE_START_SECONDS
        return time.time() + _SEARCH_SHARE * (self.left() - bagging_start) + bagging_start / 2 - spent

    def expect(self, bag: int, trial: Attempt, refit: bool) -> None:
        """A bag's replicas will cost about what its trial did, until one of them says otherwise."""
        again = trial.best_step / max(trial.steps, 1) * refit
        self._costs[bag] = [(trial.seconds * (1 + again), trial.window_seconds)]

    def observe(self, replica: Attempt) -> None:
        if replica.status == "finished":
            self._costs[replica.job.bag].append((replica.seconds, replica.window_seconds))
            self._admitted[replica.job.number] = replica.job.bag
        else:
            self._admitted.pop(replica.job.number, None)

    def admit(self, job: Job) -> float | None:
        """The seconds that a replica may take, or None if there is no time to train it and then score it."""
        if not self.limited:
            return math.inf
        bags = [*(bag for number, bag in self._admitted.items() if number != job.number), job.bag]
        # Scoring runs in the driver on all its cores, which helps less than their number suggests.
        scoring = (
            sum(self._cost(bag)[1] for bag in bags) * self._windows / min(torch.get_num_threads(), 4) ** 0.4
        )
        seconds = self.left() - scoring
        if seconds < (0.8 * self._cost(job.bag)[0] if len(bags) > 1 else 2.0):
            return None
        self._admitted[job.number] = job.bag
        return seconds

    def _cost(self, bag: int) -> tuple[float, float]:
        """Seconds to train a replica, and to forecast one window with it."""
        seen = self._costs[bag] or [(0.0, 0.0)]
        return statistics.median(cost[0] for cost in seen), statistics.median(cost[1] for cost in seen)
