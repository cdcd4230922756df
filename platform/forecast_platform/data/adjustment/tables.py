"""Ragged series as rectangular tables, a few at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from forecast_platform.data.panel import Ints

_CELLS = 2**20

Table = NDArray[np.float32]


def batches(lengths: Ints, columns: int = 1) -> Iterator[Ints]:
    """The series that have any length, in groups of like length that each fill a small table."""
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > 0)]
    while len(order):
        size = max(1, _CELLS // (int(lengths[order[0]]) * columns))
        yield order[:size]
        order = order[size:]


def table_of(values: np.ndarray, starts: Ints, lengths: Ints, places: Ints | None = None) -> np.ndarray:
    """[stretches, steps, ...] Each stretch of `values` from its place on, or else from 0, amid NaN."""
    places = np.zeros_like(lengths) if places is None else places
    if not (np.ptp(lengths) or places.any()):
        stretches = sliding_window_view(values, (lengths[0], *values.shape[1:]))
        return stretches[starts].reshape(len(starts), lengths[0], *values.shape[1:])
    table = np.full((len(starts), int((places + lengths).max()), *values.shape[1:]), np.nan, values.dtype)
    for row, start, length, place in zip(
        table, starts.tolist(), lengths.tolist(), places.tolist(), strict=True
    ):
        row[place : place + length] = values[start : start + length]
    return table


def median_of(table: np.ndarray) -> np.ndarray:
    """Over the last axis, without its NaN. It is many times faster than `nanmedian`, and never warns."""
    ordered = np.sort(table, -1)
    last = np.maximum(np.count_nonzero(ordered == ordered, -1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, place, -1)[..., 0] for place in (last // 2, (last + 1) // 2))
    return (low + high) / 2


def mean_of(table: np.ndarray, axis: int = -1) -> np.ndarray:
    """Without the NaN; NaN where there is nothing else."""
    seen = table == table
    count = np.count_nonzero(seen, axis).astype(table.dtype)
    return np.where(seen, table, 0).sum(axis) / np.where(count > 0, count, np.nan)
