"""Series that a pretrained model forecasts together, and samples of windows that keep them together.

A panel's series, in its order, form blocks. A window's neighbours are the series of its block that end when
its own does, each cut at the same date, so that none shows anything later than the origin. From the end of
the data, where all is known, they are the whole block. So shards of whole blocks change nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.windows import WindowIndex, Windows

BLOCK = 48
"""Series. A model may part a block into equal smaller ones."""
_GOLDEN = (5**0.5 - 1) / 2


def with_neighbours(
    panel: Panel, held_out: Ints, indices: WindowIndex, block: int
) -> tuple[WindowIndex, Ints, Ints]:
    """The windows' groups end to end, the size of each, and where each of `indices` lies among them.

    A window before its series' `held_out` step is alone. It only bridges missing steps, or measures an error.
    """
    series = indices.series
    leads = panel.lengths[series] - indices.origins
    alone = np.where(indices.origins < held_out[series], series, -1)
    keys = np.stack([series // block, panel.ends[series] * (leads > 0), leads, alone], 1)
    distinct, groups = np.unique(keys, axis=0, return_inverse=True)
    blocks, ends, leads, alone = distinct.T[:, :, None]
    places = blocks * block + np.arange(block)
    others = np.minimum(places, len(panel) - 1)
    origins = panel.lengths[others] - leads
    together = (places < len(panel)) & (origins > 0) & ((leads == 0) | (panel.ends[others] == ends))
    kept = np.where(alone < 0, together, places == alone)
    rows = np.cumsum(kept).reshape(kept.shape) - 1
    return WindowIndex(others[kept], origins[kept]), kept.sum(1), rows[groups, series % block]


@dataclass(frozen=True)
class Groups:
    """A part's windows in groups of neighbours, numbered by cohort and then by date.

    A cohort is the series of a block that end together. Groups are drawn in one fixed order that spreads them
    evenly, so a smaller sample lies within a larger.
    """

    panel: Panel
    windows: Windows
    cohorts: Ints
    """[series]"""
    first: Ints
    """[cohorts] The calendar position of the earliest origin."""
    offsets: Ints
    """[cohorts + 1] The number of each cohort's first group."""

    @classmethod
    def of(cls, panel: Panel, windows: Windows, block: int = BLOCK) -> Self:
        keys = np.stack([np.arange(len(panel)) // block, panel.ends], 1)
        cohorts, scored = np.unique(keys, axis=0, return_inverse=True)[1], windows.count > 0
        origins = panel.starts + windows.first
        first = np.full(cohorts.max() + 1, origins.max())
        last = np.full_like(first, origins.min())
        np.minimum.at(first, cohorts[scored], origins[scored])
        np.maximum.at(last, cohorts[scored], (origins + windows.count)[scored])
        return cls(panel, windows, cohorts, first, offsets_of(np.maximum(last - first, 0)))

    def thinned(self, most: int) -> WindowIndex:
        """The first groups that hold `most` windows at most, and one at least; or all, if they are so few."""
        if len(self.windows) <= most:
            return self.windows.by_origin(np.arange(len(self.windows) // self.windows.group))
        chosen = self._drawn(np.arange(self.offsets[-1]), most)
        if not len(indices := self._windows_of(chosen)):
            return self.windows.by_series(np.zeros(1, np.int64))
        return indices

    def among(self, indices: WindowIndex, most: int) -> Ints:
        """The places, ascending, of those of `indices` that lie in their first groups."""
        if len(self.windows) <= most:
            return np.arange(len(indices))
        cohorts = self.cohorts[indices.series]
        dates = self.panel.starts[indices.series] + indices.origins
        numbers = self.offsets[cohorts] + dates - self.first[cohorts]
        return np.flatnonzero(np.isin(numbers, self._drawn(np.unique(numbers), most)))

    def _drawn(self, numbers: Ints, most: int) -> Ints:
        """A group counts as its whole cohort, which a joint model reads whichever of them are scored."""
        order = numbers[np.argsort(_rank(numbers))]
        taken = np.cumsum(np.bincount(self.cohorts)[self._cohort_of(order)])
        return np.sort(order[: max(1, np.searchsorted(taken, most, side="right"))])

    def _cohort_of(self, numbers: Ints) -> Ints:
        return np.searchsorted(self.offsets, numbers, side="right") - 1

    def _windows_of(self, numbers: Ints) -> WindowIndex:
        cohorts, sizes = self._cohort_of(numbers), np.bincount(self.cohorts)
        series = np.argsort(self.cohorts, kind="stable")[ranges(offsets_of(sizes)[cohorts], sizes[cohorts])]
        dates = np.repeat(self.first[cohorts] + numbers - self.offsets[cohorts], sizes[cohorts])
        origins = dates - self.panel.starts[series]
        steps = origins - self.windows.first[series]
        return WindowIndex(series, origins)[(steps >= 0) & (steps < self.windows.count[series])]


def whole_blocks(series: Ints, total: int) -> Ints:
    """These series and the rest of their blocks, ascending."""
    return np.flatnonzero(np.isin(np.arange(total) // BLOCK, series // BLOCK))


def _rank(numbers: Ints) -> Floats:
    """Those under any bound lie evenly, at gaps that no season divides throughout."""
    return (numbers + 1).astype(np.float64) * _GOLDEN % 1
