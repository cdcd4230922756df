"""The sharing of a search's time among its models and their trials."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from forecast_platform.budget.command import Clock

_SHORTEST_SECONDS = 2.0
_LEAST_RESERVE = 1.0
_GRACE = 0.05
"""The share of the search's time for which a trial that is late is awaited."""
_FINISHING = 0.15
"""The share that is kept for paused trials to be scored and refitted."""
_HALVING_LAG = 0.02
"""A model whose best score is this far behind gets half of the winning one's time."""
_LEAST_MERIT = 0.25


@dataclass
class _ModelTimes:
    spent: float = 0.0
    trials: int = 0
    """Those that are running too."""
    finished: list[float] = field(default_factory=list)
    running: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By trial: since when, and for how long at most."""
    best: float = math.inf
    overruns: list[float] = field(default_factory=list)
    """By how much its trials outlasted their limits: the final validation follows the last step."""

    def add(self, seconds: float, finished: bool) -> None:
        self.spent += seconds
        self.finished += [seconds] * finished

    @property
    def typical(self) -> float:
        return statistics.median(self.finished or [0.0])

    @property
    def reserve(self) -> float:
        return max(_LEAST_RESERVE, statistics.median(self.overruns or [0.0]))


class SearchBudget:
    """Which model gets the next trial, and for how long: equal trials or, where time is short, most
    of it to the model that is winning."""

    def __init__(
        self,
        models: Sequence[str],
        trials: int | None,
        deadline: float,
        lanes: int,
        earlier: Sequence[tuple[str, float, bool]] = (),
        clock: Clock = time.time,
        *,
        pauses: bool = False,
    ) -> None:
        """`lanes` trials run at once. An `earlier` trial is a model, seconds, and whether it finished.

        With `pauses`, more trials are alive than run, and some time is kept for them all to finish.
        """
        if trials is None and math.isinf(deadline):
            raise ValueError("A search needs a number of trials or a deadline.")
        self.counted, self._lanes, self._clock, self._pauses = trials is not None, lanes, clock, pauses
        self._left = math.inf if trials is None else max(0, trials - len(earlier))
        self._models = {model: _ModelTimes() for model in models}
        for model, seconds, finished in earlier:
            if times := self._models.get(model):
                times.trials += 1
                times.add(seconds, finished)
        span = max(0.0, deadline - clock())
        self.deadline = min(deadline, clock() + (1 - _FINISHING) * span) if pauses else deadline
        self.cutoff = deadline + _GRACE * span
        """When trials that are still running are abandoned."""
        self._share = (span * lanes + sum(times.spent for times in self._models.values())) / len(models)

    def lanes(self) -> int:
        """How many trials can run at once."""
        return int(min(self._lanes, self._left)) if self.ranked() else 0

    def ranked(self) -> list[str]:
        """The models that may start a trial now, the most deserving first."""
        timely = [model for model, times in self._models.items() if self._is_worth_starting(times)]
        return sorted(timely, key=lambda model: self._priority(self._models[model])) if self._left else []

    def start(self, model: str, number: int) -> tuple[float, float]:
        """The seconds that the trial may take, and the time by which it must end."""
        times = self._models[model]
        seconds = self._allowance(times)
        times.running[number], times.trials = (self._clock(), seconds), times.trials + 1
        self._left -= 1
        return seconds, self.deadline - times.reserve

    def end(self, model: str, number: int, seconds: float, *, finished: bool) -> None:
        times = self._models[model]
        _, granted = times.running.pop(number)
        times.add(seconds, finished)
        times.overruns += [seconds - granted] * (seconds > granted)

    def rank(self, model: str, best: float) -> None:
        """The value of its best trial, in whatever the search minimises."""
        self._models[model].best = best

    def allowance(self, model: str) -> float:
        """The seconds that its next trial may take."""
        return self._allowance(self._models[model])

    def _priority(self, times: _ModelTimes) -> tuple[bool, bool, float]:
        least = max(times.typical, _SHORTEST_SECONDS)
        ages = (0.0 if self._pauses else self._clock() - since for since, _ in times.running.values())
        seconds = times.spent + sum(max(age, least) for age in ages)
        by_count = self.counted and seconds < self._share and not self._is_short()
        return times.trials > 0, not by_count, times.trials if by_count else seconds / self._merit(times)

    def _is_short(self) -> bool:
        """Whether even the quickest model's trials would not all fit in the time."""
        quickest = min(times.typical for times in self._models.values())
        return self._left * quickest > (self.deadline - self._clock()) * self._lanes

    def _merit(self, times: _ModelTimes) -> float:
        """The time that a model gets for each second of the winning one's."""
        best = min(one.best for one in self._models.values())
        if math.isinf(times.best) or best <= 0:
            return 1.0
        return max(_LEAST_MERIT, 0.5 ** ((times.best / best - 1) / _HALVING_LAG))

    def _longest(self, first: bool) -> float:
        """No trial takes more than a part of its model's time, unless all that are left would fit."""
        even = (self.deadline - self._clock()) * self._lanes / (self._left + self._lanes)
        return max(self._share / (2 if first else 3), even, _SHORTEST_SECONDS)

    def _allowance(self, times: _ModelTimes) -> float:
        return min(self._longest(not times.trials), self.deadline - self._clock() - times.reserve)

    def _is_worth_starting(self, times: _ModelTimes) -> bool:
        """A trial with less than half the usual time would only be cut short."""
        usual = min(times.typical, self._longest(first=False))
        return self._allowance(times) >= max(_SHORTEST_SECONDS, usual / 2)
