"""The panel: ragged series on one calendar, with their covariates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.calendar import Calendar

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]


def offsets_of(lengths: Ints) -> Ints:
    """Where each stretch begins when stretches of these lengths lie end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """`arange(start, start + length)` for each pair, end to end."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def heads(values: np.ndarray, offsets: Ints, steps: Ints) -> np.ndarray:
    """The first `steps` of each stretch, end to end. It is faster than `ranges`, and needs no index."""
    kept_and_not = np.stack([steps, np.diff(offsets) - steps], 1).ravel()
    return values[np.repeat(np.tile([True, False], len(steps)), kept_and_not)]


@dataclass(frozen=True)
class Covariates:
    """Columns of one role. A categorical column holds indices into its `categories`. NaN is missing."""

    values: Floats
    """[rows, columns]"""
    names: tuple[str, ...] = ()
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(np.empty((rows, 0)))

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Panel:
    """Series laid end to end. Each runs from its first observed target to its last, excluded or not."""

    ids: tuple[str, ...]
    calendar: Calendar
    starts: Ints
    """[series] The calendar position of each series' first step."""
    lengths: Ints
    """[series]"""
    values: Floats
    """[sum(lengths)] The targets, NaN where not observed."""
    past: Covariates
    """One row for each of `values`."""
    known: Covariates
    """`lengths + ahead` rows for each series."""
    ahead: Ints
    """[series] How many steps past its end a series' known covariates reach."""
    static: Covariates
    """One row for each series."""
    keys: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The parts of each id, by column, where several id columns or targets were joined."""
    weights: Floats | None = None
    """For each of `values`, how much its error counts. None if all count alike."""
    typical: Floats | None = None
    """For each of `values` that a new item borrows, what the members read in its place. NaN elsewhere."""
    level_share: Floats | None = None
    """For each of a new item's `values`, the share of its variance that is doubt about its level; else 0."""
    unstarted: "Panel | None" = None
    """New items with no value yet, each of length 0. Only forecasts look at them."""
    common_end: int | None = None
    """Where these are only some series of sharded data: the `ends.common_end` of them all."""

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def offsets(self) -> Ints:
        return offsets_of(self.lengths)

    @cached_property
    def known_offsets(self) -> Ints:
        return offsets_of(self.lengths + self.ahead)

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """For what is slow to work out from these values, and is shared by every problem that holds them."""
        return {}

    @property
    def ends(self) -> Ints:
        """The calendar position one step past each series' last."""
        return self.starts + self.lengths

    @cached_property
    def aligned(self) -> bool:
        """Whether all series cover the same steps."""
        return bool(np.ptp(self.starts) == 0 and np.ptp(self.lengths) == 0)

    def locate(self, rows: Ints) -> tuple[Ints, Ints]:
        """The series and the step of each row of `values`."""
        series = np.searchsorted(self.offsets, rows, side="right") - 1
        return series, rows - self.offsets[series]

    def series(self, index: int) -> Floats:
        return self.values[self.offsets[index] : self.offsets[index + 1]]

    def by_row(self, change: Callable[[Floats], Floats]) -> dict[str, Any]:
        """The fields that have an entry for each of `values`, changed alike."""
        fields = {name: getattr(self, name) for name in ("values", "weights", "typical", "level_share")}
        return {name: change(array) for name, array in fields.items() if array is not None}

    def tail(self, steps: int | Ints) -> Self:
        """The last steps of each series, with its known future."""
        lengths = np.minimum(self.lengths, steps)
        dropped = self.lengths - lengths
        rows, known_rows = (
            np.repeat(np.tile([False, True], len(self)), np.stack([dropped, kept], 1).ravel())
            for kept in (lengths, lengths + self.ahead)
        )
        return replace(
            self,
            starts=self.starts + dropped,
            lengths=lengths,
            past=replace(self.past, values=self.past.values.compress(rows, 0)),
            known=replace(self.known, values=self.known.values.compress(known_rows, 0)),
            **self.by_row(lambda array: array[rows]),
        )
