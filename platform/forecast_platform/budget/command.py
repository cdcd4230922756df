"""A command's budget, as it is shared among the rounds, the steps and the members."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from forecast_platform.budget.workers import SHORTEST_SECONDS, STAGE_START_SECONDS
from forecast_platform.members.planning import Limits

Clock = Callable[[], float]

_CLOSING_SECONDS = 8.0
"""To stop Ray, write the bundles and the report, and finish MLflow's records, on small data."""
LIGHT_WEIGHT = 0.6
"""Where scores are sampled, the cheapest members that hold this weight measure the latest errors."""
_SEARCH_SHARE, _LATER_SEARCH_SHARE = 0.45, 0.33
"""Of the first round, and of the others."""
_FIRST_ROUND_SECONDS = 120.0
_FIRST_ROUND_SHARE = 0.2
"""The first round may take the larger of these two."""
_ROUND_GROWTH = 2
"""A later round may take this many times as long as all those before it."""
_LAST_ROUND = 2.5
"""A round takes all the time where less than this many of its lengths are left."""
_LEAST_SEARCHING_SECONDS = 40.0
"""In a shorter round, the start of two stages would take too much of the time."""
_LONG_REFIT_SHARE, _LATER_REFIT_SHARE = 0.25, 0.5
"""The long refit may take the larger: of all the time for training, or of that past a first round."""
_MEMBERS_SHARE = 0.2
_SCORING_SHARE = 0.15
"""The most of a budget that scoring and forecasting with one member may take."""
_PRETRAINED_SHARE = 0.28
"""The most that the pretrained members may take for past windows, and again for the delivered forecast."""
_FINETUNING_SHARE = 0.3
_STORING_SHARE = 0.15


@dataclass(frozen=True)
class Workload:
    """The forecasts that follow training, in windows, over how many times faster than one core they run."""

    by_all: float
    """Those of every replica and member."""
    by_light: float = 0.0
    """Those of the light blend alone: one replica of each of the cheapest members."""

    @property
    def by_member(self) -> float:
        return self.by_all + LIGHT_WEIGHT * self.by_light


@dataclass(frozen=True)
class Round:
    """What one round of a `run` may do. Any other command is a single round."""

    number: int = 1
    trials: int | None = None
    """Its search ends once the experiment has so many in all; None leaves that to the plan."""
    only_bags: bool = False
    effort: float = 1.0
    """How many times longer than in the first round its trials may train."""


def round_effort(earlier: Sequence[float], seconds: float) -> float:
    """For a round of so many `seconds`, after rounds of those lengths.

    It doubles with each round, but only as far as this one is longer than the first. Otherwise all the
    trials of a short last round, or of a short resume, would be cut short.
    """
    longer = seconds / max(earlier[0], 1.0) if earlier else 1.0
    return round(max(1.0, min(2.0 ** len(earlier), longer)), 1)


@dataclass
class Budget:
    """One command's."""

    seconds: float | None
    began: float
    clock: Clock = time.time
    reserved: float = _CLOSING_SECONDS
    """For what follows training."""
    _reserves: dict[str, float] = field(default_factory=dict)
    _round_end: float = math.inf
    _search_share: float = _SEARCH_SHARE
    _training_began: float | None = None

    @property
    def limited(self) -> bool:
        return self.seconds is not None

    def left_in_all(self) -> float:
        """Seconds that may go to training."""
        reserved = self.reserved + sum(self._reserves.values())
        return self.began + (self.seconds or math.inf) - self.clock() - reserved

    def left(self) -> float:
        """Those of this round."""
        return min(self.left_in_all(), self._round_end - self.clock())

    def start_training(self) -> None:
        self._training_began = self.clock()

    def start_round(self, earlier: float) -> bool:
        """After rounds of so many seconds in all. Returns whether this one takes all the time."""
        left = self.left_in_all()
        first = max(_FIRST_ROUND_SECONDS, _FIRST_ROUND_SHARE * left)
        length = max(_FIRST_ROUND_SECONDS, _ROUND_GROWTH * earlier) if earlier else first
        last = left <= _LAST_ROUND * length
        self._search_share = _LATER_SEARCH_SHARE if earlier else _SEARCH_SHARE
        self._round_end = math.inf if last else self.clock() + length
        return last

    def end_round(self) -> None:
        self._round_end = math.inf

    def postpone(self, seconds: float) -> None:
        """This time is not charged: the cluster had no worker yet."""
        self.began += seconds

    def reserve(self, seconds: float, purpose: str | None = None) -> None:
        """Keep time for the end. It replaces what was kept for the same `purpose`."""
        if purpose:
            self._reserves[purpose] = seconds
        else:
            self.reserved += seconds

    def reserve_for_long_refit(self, wanted: float, spared: float = 0.0) -> None:
        """As much of the `wanted` seconds as its share allows. Those that are `spared` stay for the bags."""
        self.reserve(0.0, "long refit")
        if self.limited:
            left = self.left_in_all()
            whole = left + self.clock() - (self._training_began or self.clock())
            share = max(_LONG_REFIT_SHARE * whole, _LATER_REFIT_SHARE * (whole - _FIRST_ROUND_SECONDS))
            self.reserve(max(0.0, min(wanted, share, left - spared)), "long refit")

    def allows_a_stage(self) -> bool:
        return self.left() > 2 * STAGE_START_SECONDS

    def allows_a_pack(self) -> bool:
        """On workers that are up."""
        return self.left() > 2 * SHORTEST_SECONDS

    def repays_a_search(self) -> bool:
        return self.left() > _LEAST_SEARCHING_SECONDS

    def member_limits(self, models: int, workers: int, workload: Workload) -> Limits:
        """For the models that are neither searched nor bagged. With no `workers`, the driver fits them."""
        if self.seconds is None:
            return Limits()
        share = _MEMBERS_SHARE * min(1.0, 2 * workers / models) if workers else 0.8 / models
        window_seconds = _SCORING_SHARE * self.seconds / workload.by_member
        end = self.clock() + self.left_in_all()
        further_end = self.search_deadline(alone=False, spent=0) if workers else end
        return Limits(share * self.left(), window_seconds, end, further_end)

    def pretrained_limits(self, models: int, workers: int, latest: float) -> Limits:
        """For each model. `latest` counts the windows of the delivered forecast, as a `Workload` does."""
        share = _PRETRAINED_SHARE * (left := self.left_in_all())
        return Limits(
            share * min(1.0, workers / models), share / models / max(latest, 1.0), self.clock() + left
        )

    def reserve_for_storing(self, seconds: float) -> None:
        """For pretrained weights. A small budget is overrun, which is better than training nothing."""
        self.reserve(min(seconds, _STORING_SHARE * (self.seconds or math.inf)), "storing")

    def finetuning_seconds(self) -> float:
        return _FINETUNING_SHARE * (self.seconds or math.inf)

    def fit_seconds(self) -> float:
        """For a command that trains one model, whose scoring time is not yet known."""
        return max(0.8 * self.left(), 1.0)

    def search_deadline(self, *, alone: bool, spent: float) -> float:
        """`spent` is the time that the search had before it was resumed."""
        if alone:
            return self.clock() + 0.95 * self.left() - spent
        share = self._search_share * (self.left() - STAGE_START_SECONDS) + STAGE_START_SECONDS / 2
        return self.clock() + share - spent
