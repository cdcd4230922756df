"""Windows by index. A window is a series and an origin: the step at which its horizon begins."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from forecast_platform.data.panel import Ints, offsets_of


@dataclass(frozen=True)
class WindowIndex:
    """Some windows. Origins count from each series' own first step."""

    series: Ints
    origins: Ints

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, which: slice | np.ndarray) -> "WindowIndex":
        return WindowIndex(self.series[which], self.origins[which])

    def chunks(self, size: int) -> Iterator["WindowIndex"]:
        return (self[start : start + size] for start in range(0, len(self), size))


@dataclass(frozen=True)
class Windows:
    """For each series, `count` consecutive origins from `first`."""

    first: Ints
    count: Ints

    @classmethod
    def within(cls, start: Ints, end: Ints, horizon: int) -> Self:
        """Every window whose whole horizon lies in [start, end), and that has a step to look back on."""
        first = np.maximum(start, 1)
        return cls(first, np.maximum(end - horizon - first + 1, 0))

    def __len__(self) -> int:
        return int(self._offsets[-1])

    @cached_property
    def _offsets(self) -> Ints:
        return offsets_of(self.count)

    @cached_property
    def group(self) -> int:
        """How many windows share each origin: all the series where they have the same origins, else 1."""
        return len(self.count) if np.ptp(self.first) == 0 and np.ptp(self.count) == 0 else 1

    def by_series(self, indices: Ints) -> WindowIndex:
        """Windows by their number, counting along one series after another."""
        series = np.searchsorted(self._offsets, indices, side="right") - 1
        return WindowIndex(series, self.first[series] + indices - self._offsets[series])

    def by_origin(self, indices: Ints) -> WindowIndex:
        """Windows by the number of their group, so that a joint model gets whole groups."""
        if self.group == 1:
            return self.by_series(indices)
        series = np.tile(np.arange(self.group), len(indices))
        return WindowIndex(series, np.repeat(self.first[0] + indices, self.group))

    def chunks(self, size: int) -> Iterator[WindowIndex]:
        """All the windows, about `size` at a time."""
        groups, stride = len(self) // self.group, max(1, size // self.group)
        for start in range(0, groups, stride):
            yield self.by_origin(np.arange(start, min(start + stride, groups)))

    def thinned(self, most: int, whole_origins: bool = True) -> WindowIndex:
        """At most about `most` windows, spread evenly, and the same on every call.

        One is drawn from each stretch, because a fixed stride could fall in step with the season.
        """
        group, numbered = (self.group, self.by_origin) if whole_origins else (1, self.by_series)
        groups = len(self) // group
        kept = min(groups, max(1, most // group))
        if kept == groups:
            return numbered(np.arange(groups))
        edges = np.arange(kept + 1) * groups // kept
        return numbered(np.random.default_rng(0).integers(edges[:-1], edges[1:]))
