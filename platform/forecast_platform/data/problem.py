"""A task joined to its data, checked once, and sent whole to every worker."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.panel import Floats, Ints, Panel, ranges
from forecast_platform.data.split import Parts, split
from forecast_platform.data.task import Task
from forecast_platform.data.windows import WindowIndex, Windows
from forecast_platform.errors import InputError

Part = Literal["validation", "test"]

MOST_STEPS = 10_000
"""The longest horizon or look-back."""
_DAY = 86_400


@dataclass(frozen=True)
class Problem:
    panel: Panel
    task: Task
    parts: Parts
    encoding: Encoding
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, panel: Panel, task: Task) -> Self:
        parts, notes = split(panel.lengths, task.split, task.horizon)
        if task.horizon > MOST_STEPS:
            raise InputError(f"The longest horizon is {MOST_STEPS:,}. Lower --horizon, or coarsen the data.")
        problem = cls(panel, task, parts, Encoding.fit(panel, parts.train), tuple(notes))
        problem._check()
        return problem

    def whole(self) -> Self:
        """The same task with every row in the training part, for a refit."""
        ends = self.panel.lengths
        return replace(self, parts=Parts(ends, ends, ends), encoding=Encoding.fit(self.panel, ends))

    @property
    def horizon(self) -> int:
        return self.task.horizon

    @property
    def season(self) -> int:
        return self.task.season or self.panel.calendar.season

    def start(self, part: Part) -> Ints:
        return self.parts.train if part == "validation" else self.parts.validation

    def windows(self, part: Part) -> Windows:
        return Windows.within(self.start(part), getattr(self.parts, part), self.horizon)

    def training_windows(self, lookback: int) -> Windows:
        """Those with a whole look-back. A short series keeps its last quarter, given half a look-back."""
        last = self.parts.train - self.horizon
        return Windows.within(
            np.clip(last * 3 // 4, least_history(lookback), lookback), self.parts.train, self.horizon
        )

    @cached_property
    def sample(self) -> WindowIndex:
        """The validation windows on which every model is checked while it trains."""
        windows = self.windows("validation")
        return windows.thinned(int(np.clip(max(32 * windows.group, 4 * len(self.panel)), 2048, 8192)))

    @cached_property
    def comparison(self) -> WindowIndex:
        """The validation windows on which trials are ranked: all of them, unless there are very many."""
        return self.windows("validation").thinned(max(len(self.sample), min(2**15, 2**22 // self.horizon)))

    def naive_error(self, ends: Ints) -> Floats:
        """Each series' mean absolute seasonal difference before `ends`; 0 where there is none."""
        panel = self.panel
        lags = np.where(ends > self.season, self.season, 1)
        counts = np.maximum(ends - lags, 0)
        rows = ranges(panel.offsets[:-1], counts)
        errors = np.abs(panel.values[rows + np.repeat(lags, counts)] - panel.values[rows])
        seen = ~np.isnan(errors)
        series = np.repeat(np.arange(len(panel)), counts)[seen]
        totals = np.bincount(series, errors[seen], len(panel))
        return totals / np.maximum(np.bincount(series, minlength=len(panel)), 1)

    @cached_property
    def _room(self) -> int:
        """The last training origin of a typical series."""
        room = self.parts.train - self.horizon
        return int(np.median(room[room >= 1]))

    @property
    def longest_lookback(self) -> int:
        """The longest look-back that leaves a typical series enough windows to learn from."""
        return min(MOST_STEPS, max(1, self._room * 3 // 4))

    @property
    def lookback(self) -> int:
        """The default: three weeks of fine data, or else two seasons, as far as the series allow."""
        if self.task.lookback:
            return self.task.lookback
        seconds = self.panel.calendar.step_seconds
        if seconds is None:
            wanted = 336
        elif seconds < _DAY:
            wanted = min(720, round(21 * _DAY / seconds))
        else:
            wanted = 112 if seconds < 2 * _DAY else 12
        wanted = max(wanted, min(2 * self.season, 2048), min(2 * self.horizon, 720))
        return self._in_seasons(min(wanted, max(self._room // 2, min(self.season, self.longest_lookback))))

    @property
    def lookbacks(self) -> tuple[int, ...]:
        """Those worth searching."""
        if self.task.lookback:
            return (self.task.lookback,)
        ladder = (round(self.lookback * factor) for factor in (0.2, 0.4, 0.67, 1.43))
        others = {self._in_seasons(min(steps, self.longest_lookback)) for steps in ladder if steps >= 2}
        return tuple(sorted({self.lookback, *others}))

    def _in_seasons(self, steps: int) -> int:
        return max(1, steps - steps % self.season if steps >= self.season else steps)

    def check_lookback(self, lookback: int) -> None:
        most = min(MOST_STEPS, int(self.parts.train.max()) - self.horizon)
        if lookback > most:
            raise InputError(
                f"A look-back of {lookback:,} is too long: with a horizon of {self.horizon:,}, the training "
                f"part allows {most:,} at most. Lower it, or leave it out."
            )

    def _check(self) -> None:
        if self.task.lookback:
            self.check_lookback(self.task.lookback)
        panel, metric = self.panel, self.task.metric
        steps = np.arange(self.horizon)
        actual = panel.values[(panel.offsets[self.sample.series] + self.sample.origins)[:, None] + steps]
        if np.isnan(actual).all():
            raise InputError("The validation part holds no observed value. Choose another --split.")
        undefined = (metric in ("mape", "wape") and not np.nansum(np.abs(actual))) or (
            metric == "mase" and not self.naive_error(self.parts.train)[self.sample.series].any()
        )
        if undefined:
            raise InputError(
                f"{metric} divides by 0 throughout the validation part. Choose another --metric."
            )


def least_history(lookback: int) -> int:
    """With less history than this, a network gives way to the seasonal naive forecast."""
    return (lookback + 1) // 2
