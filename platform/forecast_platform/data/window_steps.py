"""Which steps of a series a window reads, where it is not simply those before and after the origin."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.activity import LAUNCH_STEPS, launches
from forecast_platform.data.clock import Clock
from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex


class WindowSteps:
    """Pads a look-back that reaches before a series' start or launch, and lines a window up by the clock."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._scales = problem, problem.encoding.series
        self._clock = None if problem.format_1 else Clock.of(problem.panel, problem.horizon)

    def irregular(self, indices: WindowIndex, before: int, after: int) -> Ints:
        """Which windows need `steps`, for the stretch from `before` their origin to `after` it."""
        if not (self._clock or self._launched):
            return np.flatnonzero(indices.origins < before)
        short = indices.origins - before < self.starts(indices)
        return np.flatnonzero(short | self._across_change(indices, before, after))

    def steps(
        self, indices: WindowIndex, before: int, after: int, upload: Callable[[Ints], Any] = np.asarray
    ) -> Any:
        """[windows, before + after] A look-back never reads past its origin, nor a horizon past its end.

        The padding repeats a series' first period, or its first value until a whole period is known.
        With `upload`, they are worked out on its device, from a few numbers for each window.
        """
        origins, starts = indices.origins, self.starts(indices)
        periods = 1 if self._problem.format_1 else self._scales["period"][indices.series]
        periods = np.where(origins - starts >= periods, periods, 1)
        ages, span = (origins - starts)[:, None], np.arange(-before, after)
        if self._clock:
            steps = ages + span
            steps -= self._moved(indices, steps + starts[:, None])
            steps[:, :before] = np.minimum(steps[:, :before], ages - 1)
            steps[:, before:] = np.clip(steps[:, before:], ages, ages + after - 1)
            steps = upload(steps)
        else:
            steps = upload(ages) + upload(span)
        # One period for all is the usual case, and numpy divides by a scalar several times faster.
        shared = len(periods) and (periods == periods[0]).all()
        period = int(periods[0]) if shared else upload(periods[:, None])
        steps -= (steps // period).clip(max=0) * period - upload(starts[:, None])
        return steps

    def target_steps(self, indices: WindowIndex) -> Ints | None:
        """[windows, H] The step ahead that each step by the origin's clock stands for; None if itself."""
        horizon = self._problem.horizon
        if not len(across := np.flatnonzero(self._across_change(indices, 1, horizon))):
            return None
        steps = np.tile(np.arange(horizon), (len(indices), 1))
        steps[across] = self.steps(indices[across], 0, horizon) - indices.origins[across, None]
        return steps

    def forecast_steps(self, indices: WindowIndex) -> Ints | None:
        """[windows, H] The step of a forecast by the clock that each step ahead takes; None if its own."""
        horizon = self._problem.horizon
        if not (self._clock and self._across_change(indices, 1, horizon).any()):
            return None
        ahead, day = np.arange(horizon), self._clock.day
        steps = ahead + self._moved(indices, indices.origins[:, None] + ahead)
        return np.clip(np.where((steps >= horizon) & (steps >= day), steps - day, steps), 0, horizon - 1)

    def starts(self, indices: WindowIndex) -> Ints:
        """The step at which each window's series begins, or was launched."""
        if not self._launched:
            return np.zeros(len(indices), np.int64)
        launch = self._launches[indices.series]
        return np.where(indices.origins >= launch + LAUNCH_STEPS, launch, 0)

    def _moved(self, indices: WindowIndex, steps: Ints) -> Ints:
        assert self._clock
        moved = self._clock.moved(indices.series, indices.origins, steps)
        return moved * self._scales["local_clock"][indices.series, None]

    def _across_change(self, indices: WindowIndex, before: int, after: int) -> NDArray[np.bool_]:
        if not self._clock:
            return np.zeros(len(indices), bool)
        first = indices.origins - max(before, 1)
        return self._clock.changes_within(indices.series, first, indices.origins + after)

    @cached_property
    def _launched(self) -> bool:
        return not self._problem.format_1 and bool(self._launches.any())

    @cached_property
    def _launches(self) -> Ints:
        panel = self._problem.panel
        return launches(panel, panel.lengths, self._problem.season)
