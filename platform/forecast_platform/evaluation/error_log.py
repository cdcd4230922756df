"""Each series' recent errors, by when they became known, and the widening that they call for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Floats, Ints

_DOUBT_TO_WIDEN, _DOUBT_TO_NARROW = 0.6, 4.0
"""How much chance there is in a mean of errors. A quiet stretch proves less than a stormy one does."""
_LEAST_RATIO = 0.2
_SERIES_STRIDE = 2**42
"""More than any two calendar positions of a series lie apart."""


def memory_for(horizon: int) -> int:
    """The steps before an origin whose errors count."""
    return max(2 * horizon, 48)


def _empty() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class ErrorLog:
    """An entry for each series and step, in that order. Series go by id, so it fits any panel."""

    ids: tuple[str, ...] = ()
    series: Ints = field(default_factory=_empty)
    positions: Ints = field(default_factory=_empty)
    """On the calendar."""
    ratios: Floats = field(default_factory=lambda: np.zeros(0))
    """The size of the errors at that step, over the size that the calibration expected."""

    @classmethod
    def of(cls, ids: tuple[str, ...], series: Ints, positions: Ints, ratios: Floats) -> Self:
        """Errors of several forecasts of one step are averaged."""
        _, first, entry = np.unique(_keys(series, positions), return_index=True, return_inverse=True)
        means = np.bincount(entry, ratios, len(first)) / np.bincount(entry, minlength=len(first))
        return cls(ids, series[first], positions[first], means)

    def for_series(self, ids: tuple[str, ...]) -> Self:
        """Numbered as in `ids`. Entries of other series are dropped."""
        if ids == self.ids:
            return self
        series = pd.Index(ids).get_indexer(pd.Index(self.ids))[self.series].astype(np.int64)
        return self.of(ids, series[series >= 0], self.positions[series >= 0], self.ratios[series >= 0])

    def where(self, kept: np.ndarray) -> Self:
        return type(self)(self.ids, self.series[kept], self.positions[kept], self.ratios[kept])

    @classmethod
    def joined(cls, logs: Sequence["ErrorLog"]) -> Self:
        """Of logs with the same ids."""
        columns = zip(*((log.series, log.positions, log.ratios) for log in logs), strict=True)
        return cls.of(logs[0].ids, *map(np.concatenate, columns))

    def before(self, ends: Ints, horizon: int) -> Self:
        """The entries that count for forecasts from `ends`, a position for each series."""
        ages = ends[self.series] - self.positions
        return self.where((ages > 0) & (ages <= memory_for(horizon)))

    def widening(self, series: Ints, origins: Ints, horizon: int) -> Floats:
        """[windows] From the entries before each origin alone. What chance could explain moves it little."""
        keys, totals = self._running
        first, last = (
            np.searchsorted(keys, _keys(series, origins - age)) for age in (memory_for(horizon), 0)
        )
        count = np.maximum(last - first, 1)
        log = np.log(np.maximum((totals[last] - totals[first]) / count, _LEAST_RATIO)) * (last > first)
        chance = np.where(log > 0, _DOUBT_TO_WIDEN, _DOUBT_TO_NARROW) * math.sqrt(min(horizon, 24)) / count
        return np.exp(log**3 / (log**2 + chance))

    @cached_property
    def _running(self) -> tuple[Ints, Floats]:
        return _keys(self.series, self.positions), np.append(0, np.cumsum(self.ratios))


def _keys(series: Ints, positions: Ints) -> Ints:
    return series * _SERIES_STRIDE + positions
