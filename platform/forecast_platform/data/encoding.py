"""From a panel's values to a network's: scaling, one-hot columns and gap filling, fitted on training rows."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from forecast_platform.data.activity import idle_after, launches
from forecast_platform.data.adjustment.adjusted import (
    Adjusted,
    fit_adjustment,
    for_new_series,
    reads_covariates,
)
from forecast_platform.data.adjustment.outliers import Outliers, with_gaps
from forecast_platform.data.adjustment.regression import held_future
from forecast_platform.data.bounds import ceilings, rising
from forecast_platform.data.clock import follows_local_clock
from forecast_platform.data.gaps import fill_forward, fill_seasonally, fit_periods
from forecast_platform.data.history import select
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel, heads, offsets_of
from forecast_platform.data.task import Task

Role = Literal["known", "past", "static"]
ROLES: tuple[Role, ...] = ("known", "past", "static")

MOST_CATEGORIES = 64
"""So many of the commonest categories have a column each."""
_MOST_DEVIATIONS = 10.0
"""How far a covariate may lie outside its range in training."""
_ROUNDING = 1e-14
"""A deviation this small beside the mean is the rounding of a constant."""


def moments(values: Floats, lengths: Ints) -> tuple[Floats, Floats]:
    """The mean and population deviation of each stretch: NaN where it is empty, and 0 where it is flat."""
    starts, seen = offsets_of(lengths)[:-1], ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        count = np.add.reduceat(seen, starts, dtype=np.float64)
        mean = np.add.reduceat(np.where(seen, values, 0), starts) / count
        deviations = np.where(seen, values - np.repeat(mean, lengths), 0)
        std = np.sqrt(np.add.reduceat(deviations**2, starts) / count)
    highest = np.fmax.reduceat(values, starts)
    flat = highest == np.fmin.reduceat(values, starts)
    return np.where(flat, highest, mean), np.where(flat, 0.0, std)


class Column(BaseModel):
    """How one covariate becomes input columns."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    categories: tuple[str, ...] | None = None
    mean: float = 0.0
    std: float = 1.0
    by_series: bool = False
    """Whether each series has its own mean and deviation; `mean` and `std` then serve where it has none."""
    flags_gaps: bool = False
    """Whether training saw gaps in it. A numeric column then has a second that marks them."""
    low: float | None = None
    high: float | None = None
    """The range of a numeric column in training. Models of formats 1 and 2 do not hold it."""
    scaled_range: tuple[float, float] | None = None
    """The same once standardised, over all the series."""
    rarer: tuple[str, ...] = ()
    """The categories beyond the commonest. They share a few columns, in which each has a binary code."""

    @classmethod
    def fit(cls, name: str, values: Floats, categories: tuple[str, ...] | None, by_series: bool) -> Self:
        seen = values[~np.isnan(values)]
        gaps = len(seen) < len(values)
        if categories is not None:
            counts = np.bincount(seen.astype(np.int64), minlength=len(categories))
            common = sorted((-count, label) for label, count in zip(categories, counts, strict=True) if count)
            labels = tuple(label for _, label in common)
            return cls(
                name=name,
                categories=labels[:MOST_CATEGORIES],
                rarer=labels[MOST_CATEGORIES:],
                flags_gaps=gaps,
            )
        if np.isin(seen, (0, 1)).all():
            return cls(name=name, flags_gaps=gaps, low=0, high=1)
        low, high = seen.min(), seen.max()
        std = seen.std() if high > low else abs(low)
        return cls(
            name=name, mean=seen.mean(), std=std, by_series=by_series, flags_gaps=gaps, low=low, high=high
        )

    @property
    def width(self) -> int:
        if self.categories is None:
            return 1 + self.flags_gaps
        return len(self.categories) + len(self.rarer).bit_length()

    def codes(self, labels: tuple[str, ...]) -> NDArray[np.float32]:
        """[labels + 1, width] All 0 for a label that training never saw, and in the last row, for none."""
        common, rare = (
            np.append(pd.Index(own or ()).get_indexer(pd.Index(labels)), -1)
            for own in (self.categories, self.rarer)
        )
        bits = (rare[:, None] + 1) >> np.arange(len(self.rarer).bit_length()) & 1
        return np.hstack([common[:, None] == np.arange(len(self.categories or ())), bits]).astype(np.float32)


@dataclass(frozen=True)
class Encoding:
    columns: dict[Role, tuple[Column, ...]]
    series: dict[str, np.ndarray]
    """Arrays with a row for each series: `mean`, `std`, `nonnegative`, `index` (in training, or -1), and
    `known_mean`, `known_std`, `past_mean` and `past_std`, which have a column for each covariate.

    Preprocessing 2 adds `flat` (in training), `period` and `persistence` (see `gaps`), `idle_after` (see
    `activity`), `local_clock` (see `clock`), and `known_empty`, each covariate's share of empty cells.

    Preprocessing 3 adds `ceiling` and `rising` (see `bounds`), and those of `adjustment`.
    """
    calendar_span: int
    """The steps that training covers, which decide the calendar features."""

    @classmethod
    def fit(cls, panel: Panel, ends: Ints, task: Task) -> Self:
        """Fitted on the first `ends` steps of each series."""
        columns = {}
        for role in ROLES:
            table: Covariates = getattr(panel, role)
            columns[role] = tuple(
                Column.fit(
                    name, _training(panel, role, name, ends), table.categories.get(name), role != "static"
                )
                for name in table.names
            )
        series = _scales_and_effects(panel, ends, columns, task)
        for role in ROLES:
            columns[role] = tuple(
                column.model_copy(
                    update=_limits(panel, role, ends, column, series, i)
                    if task.preprocessing >= 3
                    else _NO_LIMITS
                )
                for i, column in enumerate(columns[role])
            )
        return cls(columns, series, int((panel.starts + ends).max() - panel.starts.min()))

    def refitted(self, panel: Panel, ends: Ints, task: Task) -> Self:
        """The same columns for other series, each scaled and adjusted by its first `ends` steps."""
        return replace(self, series=_scales_and_effects(panel, ends, self.columns, task))

    def adapted(self, ids: tuple[str, ...], panel: Panel, ends: Ints, task: Task) -> Self:
        """For another panel. Series that training saw, `ids`, keep their scales; others get their own."""
        index = pd.Index(ids).get_indexer(pd.Index(panel.ids)).astype(np.int64)
        series = {name: fitted[index] for name, fitted in self.series.items()}
        if len(new := np.flatnonzero(index < 0)):
            own = _series_scales(select(panel, new), ends[new], self.columns, task)
            if task.adjusts:
                own |= for_new_series(
                    self.series, own, [column.by_series for column in self.columns["known"]]
                )
            if "ceiling" in own:
                own["ceiling"][:] = self.series["ceiling"].max()
            for name, array in series.items():
                array[new] = own[name]
        return replace(self, series=series | {"index": np.where(index < 0, -1, series["index"])})

    def adjusted(self, panel: Panel, task: Task) -> Adjusted | None:
        names = [column.name for column in self.columns["known"]]
        return Adjusted(panel, task, names, self.series) if task.adjusts else None

    def has_covariate_effects(self, panel: Panel) -> bool:
        """Whether the pre-adjustment reads the known covariates, whichever members do."""
        return "slopes" in self.series and reads_covariates(panel, self.series)

    def width(self, role: Role) -> int:
        return sum(column.width for column in self.columns[role])

    def calendar(self, panel: Panel, positions: Ints) -> NDArray[np.float32]:
        return panel.calendar.features(positions, self.calendar_span)

    def targets(self, panel: Panel) -> NDArray[np.float32]:
        """The standardised targets, with gaps filled from the past."""
        if "period" in self.series:
            filled = fill_seasonally(panel, self.series["period"], self.series["persistence"])
        else:
            filled = fill_forward(panel.values, panel.offsets)
        centred = filled - np.repeat(self.series["mean"], panel.lengths)
        centred /= np.repeat(self.series["std"], panel.lengths)
        return centred.astype(np.float32)

    def covariates(self, panel: Panel, role: Role) -> NDArray[np.float32]:
        """[rows, width], with the rows of the panel's table for that role."""
        table: Covariates = getattr(panel, role)
        offsets = _offsets(panel, role)
        encoded = np.zeros((len(table.values), self.width(role)), np.float32)
        start = 0
        for i, column in enumerate(self.columns[role]):
            block, start = encoded[:, start : start + column.width], start + column.width
            values = table.values[:, table.names.index(column.name)]
            seen = ~np.isnan(values)
            if column.categories is not None:
                block[:] = column.codes(table.categories[column.name])[
                    np.where(seen, values, -1).astype(np.int64)
                ]
                continue
            mean, std = np.asarray(column.mean), np.asarray(column.std)
            if column.by_series:
                mean, std = (np.repeat(self.series[f"{role}_{k}"][:, i], np.diff(offsets)) for k in _MOMENTS)
            scaled = np.nan_to_num((fill_forward(values, offsets) - mean) / std)
            low, high = column.scaled_range or (0, 0)
            block[:, 0] = np.clip(scaled, low - _MOST_DEVIATIONS, high + _MOST_DEVIATIONS)
            if role == "known" and column.scaled_range:
                # So that no effect turns round. Beyond this, only the pre-adjustment's goes on.
                block[:, 0] = held_future(block[:, 0], panel, low, high)
            if column.flags_gaps:
                block[:, 1] = ~seen
        return encoded


_MOMENTS = ("mean", "std")
_NO_LIMITS = {"low": None, "high": None, "rarer": ()}
"""Before preprocessing 3, covariates are clipped about their mean, and rare categories count as none."""


def _limits(
    panel: Panel, role: Role, ends: Ints, column: Column, series: dict[str, np.ndarray], place: int
) -> dict[str, tuple[float, float]]:
    if column.low is None or column.high is None:
        return {}
    extremes = (np.array([column.low, column.high]) - column.mean) / column.std
    if column.by_series:
        values, starts = _training(panel, role, column.name, ends), offsets_of(ends)[:-1]
        extremes = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
        extremes = (extremes - series[f"{role}_mean"][:, place]) / series[f"{role}_std"][:, place]
    return {"scaled_range": (float(np.nanmin(extremes)), float(np.nanmax(extremes)))}


def _offsets(panel: Panel, role: Role) -> Ints:
    return {"known": panel.known_offsets, "past": panel.offsets, "static": np.arange(len(panel) + 1)}[role]


def _training(panel: Panel, role: Role, name: str, ends: Ints) -> Floats:
    """A covariate's values in the first `ends` steps of each series."""
    table: Covariates = getattr(panel, role)
    values = table.values[:, table.names.index(name)]
    return values if role == "static" else heads(values, _offsets(panel, role), ends)


def _scales_and_effects(
    panel: Panel, ends: Ints, columns: dict[Role, tuple[Column, ...]], task: Task
) -> dict[str, np.ndarray]:
    series = _series_scales(panel, ends, columns, task)
    return series | fit_adjustment(panel, ends, task, series) if task.adjusts else series


def _series_scales(
    panel: Panel, ends: Ints, columns: dict[Role, tuple[Column, ...]], task: Task
) -> dict[str, np.ndarray]:
    """All of `Encoding.series` but the pre-adjustment's effects. No wild value counts."""
    scales = {}
    if task.adjusts:
        outliers = Outliers.before(panel, ends, task)
        panel, scales = with_gaps(panel, outliers.rows), dict(outliers.scales)
    training = heads(panel.values, panel.offsets, ends)
    mean, std = moments(training, ends)
    scales |= {
        "mean": mean,
        "std": np.where(std > 0, std, 1.0),
        "nonnegative": np.fmin.reduceat(training, offsets_of(ends)[:-1]) >= 0,
        "index": np.arange(len(panel)),
    }
    if task.preprocessing >= 3:
        scales |= {"ceiling": ceilings(panel, training, ends, task.data), "rising": rising(training, ends)}
    if task.preprocessing >= 2:
        season = task.season or panel.calendar.season
        flat = std <= _ROUNDING * np.abs(mean)
        scales["period"], scales["persistence"] = fit_periods(
            panel, launches(panel, ends, season), ends, season
        )
        scales |= {
            "std": np.where(flat & (mean != 0), np.abs(mean), scales["std"]),
            "flat": flat,
            "idle_after": idle_after(panel, ends, season),
            "local_clock": follows_local_clock(panel, ends),
            "known_empty": _empty_shares(panel, ends, columns["known"]),
        }
    for role in ROLES[:2]:
        means, stds = (np.ones((len(panel), len(columns[role]))) for _ in _MOMENTS)
        for i, column in enumerate(columns[role]):
            if column.by_series:
                mean, std = moments(_training(panel, role, column.name, ends), ends)
                means[:, i] = np.where(np.isnan(mean), column.mean, mean)
                stds[:, i] = np.where(std > 0, std, column.std)
        scales |= {f"{role}_mean": means, f"{role}_std": stds}
    return scales


def _empty_shares(panel: Panel, ends: Ints, columns: tuple[Column, ...]) -> Floats:
    shares, starts = np.empty((len(panel), len(columns))), offsets_of(ends)
    for i, column in enumerate(columns):
        empty = np.flatnonzero(np.isnan(_training(panel, "known", column.name, ends)))
        shares[:, i] = np.diff(np.searchsorted(empty, starts)) / ends
    return shares
