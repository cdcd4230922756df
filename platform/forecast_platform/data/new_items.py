"""New items, with few rows or none, borrow a history from the series with like static values."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from forecast_platform.data.analogues import Analogues, additive_fit
from forecast_platform.data.ends import common_end, longest_delay, named
from forecast_platform.data.history import select, with_unstarted
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.task import Task
from forecast_platform.notes import WarningNote

_FEW_ROWS = (14, 24)
"""An item is new until it has a season of rows, within these bounds."""
_LEAST_STEPS = 48
_LEAST_LENDERS = 3
_CLASSES = 8
"""A static number with many values is cut into so many classes of equal size."""


def without_new_items(panel: Panel, reason: str) -> tuple[Panel, list[str]]:
    """Without those that have no value."""
    if (new := panel.unstarted) is None:
        return panel, []
    warning = WarningNote(
        f"there is no forecast for {named(new, np.arange(len(new)))}, with no values. {reason}"
    )
    return replace(panel, unstarted=None), [warning]


def without_borrowed_rows(panel: Panel) -> Panel:
    """New items keep one step, which holds no window to score."""
    return panel if panel.typical is None else panel.tail(np.where(borrowers(panel), 1, panel.lengths))


def borrowers(panel: Panel) -> np.ndarray:
    """[series] Those whose history is borrowed."""
    return (
        np.zeros(len(panel), bool) if panel.typical is None else ~np.isnan(panel.typical[panel.offsets[:-1]])
    )


def has_new_items(panel: Panel, task: Task) -> bool:
    return panel.unstarted is not None or bool((panel.lengths < _few_rows(task)).any())


def _few_rows(task: Task) -> int:
    return int(np.clip(task.season or 1, *_FEW_ROWS))


def with_borrowed_histories(
    panel: Panel, stored: Panel, task: Task, steps: int | None
) -> tuple[Panel, list[str]]:
    """Each new item with a history of `steps` at least or, given None, of as many as the others have.

    Its `values` are drawn as they might have been, and give its scale and its intervals. The members read
    `typical`, which has no noise. The lenders are the panel's series, and the model's `stored` ones.
    """
    season, whole = task.season or 1, with_unstarted(panel)
    few = _few_rows(task)
    if not has_new_items(panel, task) or not (whole.static.names or whole.keys):
        return without_new_items(panel, "A new item needs static values, with --static.")
    end = common_end(panel if len(panel) else stored, task.horizon)
    end = end if len(panel) else max(end, int(whole.starts.min()))
    ends = np.where(whole.lengths > 0, whole.ends, end)
    new = np.flatnonzero((whole.lengths < few) & (ends >= end - longest_delay(whole, task.horizon)))
    if not len(new):
        return panel, []
    absent = select(stored, np.flatnonzero(~pd.Index(stored.ids).isin(panel.ids)))
    sources = [select(one, _established(one, few, task.horizon)) for one in (panel, absent) if len(one)]
    steps = int(whole.lengths.max()) if steps is None else max(steps, 2 * season, _LEAST_STEPS)
    first = min(end - steps, int(ends[new].min()) - 2 * few)
    positions = np.arange(first, ends[new].max() + task.horizon)
    lenders = _Lenders.of(sources, select(whole, new), positions, season, task.horizon)
    if lenders is None:
        return without_new_items(panel, f"A new item needs {_LEAST_LENDERS} established ones to start from.")

    starts, lengths, ahead = whole.starts.copy(), whole.lengths.copy(), whole.ahead.copy()
    starts[new], lengths[new] = first, ends[new] - first
    ahead[new] = np.maximum((whole.ends + whole.ahead - ends)[new], 0) * (whole.ahead[new] > 0)

    def relaid(table: Floats, old: Ints, sizes: Ints) -> Floats:
        """Each series' `old` rows at their places among its `sizes`."""
        moved = np.full((sizes.sum(), *table.shape[1:]), np.nan)
        lead = whole.starts - starts
        kept = np.clip(sizes - lead, 0, old)
        cut = np.minimum(np.maximum(-lead, 0), kept)
        rows = ranges(offsets_of(sizes)[:-1] + lead + cut, kept - cut)
        moved[rows] = table[ranges(offsets_of(old)[:-1] + cut, kept - cut)]
        return moved

    values = relaid(whole.values, whole.lengths, lengths)
    started = replace(
        whole,
        starts=starts,
        lengths=lengths,
        ahead=ahead,
        values=values,
        weights=None,
        typical=np.full(len(values), np.nan),
        level_share=np.zeros(len(values)),
        past=replace(whole.past, values=relaid(whole.past.values, whole.lengths, lengths)),
        known=replace(
            whole.known, values=relaid(whole.known.values, whole.lengths + whole.ahead, lengths + ahead)
        ),
    )
    lenders.lend_values(started, new, whole.lengths[new], median=task.metric not in ("scaled_mse", "rmse"))
    for role in ("known", "past"):
        lenders.lend_covariates(started, role, new, np.maximum(whole.starts[new] - first, 0))
    statics = ", ".join(dict.fromkeys((*whole.static.names, *whole.keys)))
    return started, [
        f"{len(new):,} of {len(whole):,} series have fewer than {few} rows: {named(whole, new)}. As new "
        f"items, they start from the series that are like them in {statics}."
    ]


def _established(panel: Panel, few: int, horizon: int) -> Ints:
    if not (long := panel.lengths >= few).any():
        return np.flatnonzero(long)
    return np.flatnonzero(long & (panel.ends >= np.median(panel.ends[long]) - longest_delay(panel, horizon)))


@dataclass(frozen=True)
class _Lenders:
    """The established series, over the calendar `positions` that new items borrow and a horizon more."""

    sources: Sequence[Panel]
    positions: Ints
    season: int
    selling: np.ndarray
    """Which of the sources' series are not at the `floor` throughout. The others lend nothing."""
    floor: float
    analogues: Analogues

    @classmethod
    def of(
        cls, sources: Sequence[Panel], new: Panel, positions: Ints, season: int, horizon: int
    ) -> Self | None:
        if sum(map(len, sources)) < _LEAST_LENDERS:
            return None
        table = _filled(
            np.vstack([one.values[_rows(one, "past", positions[:-horizon], season)] for one in sources])
        )
        floor = min(float(table.min()), 0.0)
        if (selling := table.max(1) > floor).sum() < _LEAST_LENDERS:
            return None
        codes = _codes([*sources, new])[np.append(selling, np.ones(len(new), bool))]
        return cls(sources, positions, season, selling, floor, Analogues(codes, table[selling] - floor))

    def lend_values(self, panel: Panel, new: Ints, rows: Ints, *, median: bool) -> None:
        """Into `panel`, whose `new` series end in so many `rows` of their own."""
        assert panel.typical is not None and panel.level_share is not None
        steps, counts = self.analogues.table.shape[1], not (self.analogues.table % 1).any()
        for item, (series, count) in enumerate(zip(new, rows, strict=True)):
            values, random = (
                panel.series(series),
                np.random.default_rng(zlib.crc32(panel.ids[series].encode())),
            )
            lead = len(values) - count
            own = np.pad(values[lead:] - self.floor, (0, steps - len(values)), constant_values=np.nan)
            mean, drawn, ratio, share = self.analogues.history(item, own, random)
            drawn = np.floor(drawn + random.random(steps)) if counts else drawn
            values[:lead] = drawn[:lead] + self.floor
            typical = mean[: len(values)] * (ratio if median else 1) + self.floor
            whole = slice(*panel.offsets[series : series + 2])
            panel.typical[whole], panel.level_share[whole] = typical, share

    def lend_covariates(self, panel: Panel, role: str, new: Ints, leads: Ints) -> None:
        """For the `leads` steps before each item's own. A positive number keeps the item's own size."""
        covariates, codes = getattr(panel, role), self.analogues.codes
        offsets, lenders = panel.known_offsets if role == "known" else panel.offsets, self.selling.sum()
        rows = [_rows(one, role, self.positions, self.season) for one in self.sources if covariates.names]
        for column, name in enumerate(covariates.names):
            cells = [
                getattr(one, role).values[at, column] for one, at in zip(self.sources, rows, strict=True)
            ]
            table = np.vstack(cells)[self.selling]
            if name in covariates.categories or np.isnan(table).mean() > 0.5:
                lent = table[[(codes[:lenders] == own).sum(1).argmax() for own in codes[lenders:]]]
            else:
                table = _filled(table)
                lent = np.clip(additive_fit(codes, table)[lenders:], table.min(), table.max())
            sized = name not in covariates.categories and bool((table > 0).all())
            for series, lead, usual in zip(new, leads, lent, strict=True):
                own = covariates.values[offsets[series] : offsets[series + 1], column][: len(usual)]
                size = np.nanmedian(own / usual[: len(own)]) if sized and (own > 0).any() else 1
                own[:lead] = usual[: len(own)][:lead] * size


def _rows(panel: Panel, role: str, positions: Ints, season: int) -> Ints:
    """[series, positions] Outside a series' span, the nearest row that is whole seasons away."""
    offsets = panel.known_offsets if role == "known" else panel.offsets
    steps, last = positions - panel.starts[:, None], np.diff(offsets)[:, None] - 1
    steps = np.where(steps > last, last - (last - steps) % season, np.where(steps < 0, steps % season, steps))
    return offsets[:-1, None] + np.clip(steps, 0, last)


def _filled(table: Floats) -> Floats:
    """A gap takes its row's mean, or else the table's."""
    gaps = np.isnan(table)
    totals, counts = np.nansum(table, 1), (~gaps).sum(1)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / max(counts.sum(), 1))
    return np.where(gaps, means[:, None], table)


def _codes(panels: Sequence[Panel]) -> Ints:
    """[series, statics] The static covariates and the parts of the ids as classes, with -1 for none."""
    static, columns = panels[-1].static, []
    for place, name in enumerate(static.names):
        values = pd.Series(np.concatenate([panel.static.values[:, place] for panel in panels]))
        if name not in static.categories and values.nunique() > max(_CLASSES, len(values) / _CLASSES):
            values = pd.qcut(values, _CLASSES, labels=False, duplicates="drop")
        columns.append(pd.factorize(values)[0])
    for name in panels[-1].keys:
        if name not in static.names and all(name in panel.keys for panel in panels):
            columns.append(pd.factorize(np.concatenate([panel.keys[name] for panel in panels]))[0])
    return np.stack(columns or [np.zeros(sum(map(len, panels)), np.int64)], 1)
