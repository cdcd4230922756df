"""What the rounds of a `run` have gained, what they cost, and why they ended."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict

from forecast_platform.experiment.plan import Plan

Ending = Literal["budget", "gains", "counts"]
"""The time was up; more compute no longer helped; or the trials and replicas that were asked for are done."""

_SMALL_GAIN = 0.003
_SURE_GROWTH, _UNSURE_GROWTH = 3, 8
"""By how much the compute must have grown with no gain: where validation is sure of that, and where not."""


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Point(_Stored):
    """The blend of what had been trained by then."""

    after: Literal["baselines", "search", "round"]
    round: int
    compute: float
    """Seconds of one worker, for all the fits so far."""
    error: float
    """On the validation sample, as a multiple of the best baseline's."""


class EndedRound(_Stored):
    point: Point
    extension: int
    """The plan's `round` at the time."""
    seconds: float
    standard_error: float
    """Of its gain on the round before, as a share of the error."""


class History(_Stored):
    opening: tuple[Point, ...] = ()
    """Those before the first round's end."""
    rounds: tuple[EndedRound, ...] = ()
    endings: dict[int, Ending] = {}
    """By the plan's `round`."""
    refitted: tuple[int, ...] = ()
    """The plan's `round`s whose long refit has ended."""

    @property
    def curve(self) -> tuple[Point, ...]:
        return (*self.opening, *(one.point for one in self.rounds))

    def ending_of(self, plan: Plan) -> Ending | None:
        return self.endings.get(plan.round)

    def seconds_of(self, plan: Plan) -> float:
        """Of the plan's own budget."""
        return sum(one.seconds for one in self.rounds if one.extension == plan.round)

    @property
    def gains_have_stopped(self) -> bool:
        """Never on one round's luck. Either the gain is surely small since a third of the compute, or none
        can be told from noise since an eighth."""
        sure, unsure = self._gain_over(_SURE_GROWTH), self._gain_over(_UNSURE_GROWTH)
        return bool(
            (sure and sure[0] + 2 * sure[1] < _SMALL_GAIN)
            or (unsure and unsure[0] < max(_SMALL_GAIN, unsure[1]))
        )

    def _gain_over(self, growth: float) -> tuple[float, float] | None:
        """With its standard error, since the last round that had so many times less compute."""
        now = self.rounds[-1].point
        for place, earlier in reversed(list(enumerate(self.rounds[:-1]))):
            if earlier.point.compute * growth <= now.compute:
                gain = 1 - now.error / earlier.point.error if earlier.point.error else 0.0
                return gain, math.hypot(*(one.standard_error for one in self.rounds[place + 1 :]))
        return None
