"""Which model gets the next trial, and for how long."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from forecast_platform.stages.search.proposals import Proposer
from forecast_platform.stages.search.pruning import is_hopeless
from forecast_platform.stages.search.sizes import Affordable
from forecast_platform.stages.search.space import Space
from forecast_platform.training.records import Attempt, Check, Job, Outcome

_SHORTEST_SECONDS = 2.0
_LEAST_RESERVE = 1.0
_GRACE = 0.05
"""The share of the search's time for which a trial that is late is awaited."""


@dataclass
class _Flight:
    since: float
    granted: float = math.inf
    curve: list[Check] = field(default_factory=list)


@dataclass
class _Model:
    proposer: Proposer
    attempts: list[Attempt] = field(default_factory=list)
    flights: dict[int, _Flight] = field(default_factory=dict)
    overruns: list[float] = field(default_factory=list)
    """By how much its trials outlasted their limits: the final validation follows the last step."""
    has_new_points: bool = True

    @property
    def count(self) -> int:
        return len(self.attempts) + len(self.flights)

    @property
    def typical_seconds(self) -> float:
        return statistics.median([a.seconds for a in self.attempts if a.status == "finished"] or [0.0])

    @property
    def seconds(self) -> float:
        """The time that it has had, or is about to have."""
        typical, now = self.typical_seconds, time.time()
        flying = sum(max(now - flight.since, typical, _SHORTEST_SECONDS) for flight in self.flights.values())
        return sum(attempt.seconds for attempt in self.attempts) + flying


class Schedule:
    """The plan of a search. Models share trials equally, or time where the clock is the limit."""

    prunes = True

    def __init__(
        self,
        spaces: Sequence[Space],
        trials: int | None,
        deadline: float | None,
        lanes: int,
        seed: int,
        done: Sequence[Attempt],
        on_start: Callable[[Job], None],
        on_check: Callable[[Job, Check], None],
        on_outcome: Callable[[Outcome], None],
        affordable: Affordable = lambda space, point: True,
    ) -> None:
        if trials is None and deadline is None:
            raise ValueError("A search needs a number of trials or a deadline.")
        self._on_start, self._on_check, self._on_outcome = on_start, on_check, on_outcome
        self._seed, self._counted = seed, trials is not None
        done = sorted((a for a in done if a.job.kind == "trial"), key=lambda a: a.job.number)
        self._number = done[-1].job.number + 1 if done else 0
        self._left = sys.maxsize if trials is None else max(0, trials - len(done))
        self._models = {
            space.model: _Model(Proposer(space, seed + self._number, affordable)) for space in spaces
        }
        for attempt in done:
            if attempt.job.model in self._models:
                self._learn(attempt)
        self._end = math.inf if deadline is None else deadline
        span = max(0.0, self._end - time.time())
        self.deadline = self._end + _GRACE * span
        self._lanes = lanes
        self._share = (span * lanes + sum(m.seconds for m in self._models.values())) / len(self._models)

    def left(self) -> int:
        return self._left if self._end - time.time() >= _SHORTEST_SECONDS + _LEAST_RESERVE else 0

    def next(self) -> Job | None:
        while self.left():
            timely = [model for model in self._models.values() if self._is_worth_starting(model)]
            # Where every point has been tried, a count of trials is made up with new seeds.
            candidates = [m for m in timely if m.has_new_points] or (timely if self._counted else [])
            if not candidates:
                self._left = 0
                break
            model = min(candidates, key=self._priority)
            repeat = not model.has_new_points
            point = model.proposer.repeat() if repeat else model.proposer.propose()
            if point is None:
                model.has_new_points = False
                continue
            space, number = model.proposer.space, self._number
            self._number, self._left = number + 1, self._left - 1
            model.flights[number] = _Flight(time.time())
            return Job(
                kind="trial",
                number=number,
                model=space.model,
                settings=space.settings_at(point),
                searched=space.searched_at(point),
                seed=self._seed + number * repeat,
            )
        return None

    def admit(self, job: Job) -> float | None:
        model = self._models[job.model]
        flight = model.flights[job.number]
        flight.since, flight.granted, flight.curve = time.time(), self._allowance(model, model.count == 1), []
        return flight.granted if flight.granted > 0 else None

    def on_start(self, job: Job) -> None:
        self._on_start(job)

    def on_check(self, job: Job, check: Check) -> bool:
        self._on_check(job, check)
        model = self._models[job.model]
        curve = model.flights[job.number].curve
        curve.append(check)
        peers = [attempt.curve for attempt in model.attempts if attempt.status == "finished"]
        return model.proposer.is_start(job.searched) or not is_hopeless(curve, peers)

    def on_outcome(self, outcome: Outcome) -> None:
        attempt = outcome.attempt
        model = self._models[attempt.job.model]
        flight = model.flights.pop(attempt.job.number)
        if (overrun := time.time() - flight.since - flight.granted) > 0:
            model.overruns.append(overrun)
        self._learn(attempt)
        self._on_outcome(outcome)

    def _learn(self, attempt: Attempt) -> None:
        model = self._models[attempt.job.model]
        model.attempts.append(attempt)
        model.proposer.learn(attempt)

    def _priority(self, model: _Model) -> tuple[bool, bool, float]:
        by_count = self._counted and model.seconds < self._share
        return model.count > 0, not by_count, model.count if by_count else model.seconds

    def _longest(self, first: bool) -> float:
        """No trial takes more than a part of its model's time, unless all that are left would fit."""
        even = (self._end - time.time()) * self._lanes / (self._left + self._lanes)
        return max(self._share / (2 if first else 3), even, _SHORTEST_SECONDS)

    def _allowance(self, model: _Model, first: bool) -> float:
        reserve = max(_LEAST_RESERVE, statistics.median(model.overruns or [0.0]))
        return min(self._longest(first), self._end - time.time() - reserve)

    def _is_worth_starting(self, model: _Model) -> bool:
        """A trial with less than half the usual time would only be cut short."""
        usual = min(model.typical_seconds, self._longest(first=False))
        return self._allowance(model, model.count == 0) >= max(_SHORTEST_SECONDS, usual / 2)
