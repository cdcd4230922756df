"""The rows of the forecast table that are totals of groups."""

from dataclasses import replace

import numpy as np

from forecast_platform.data.ends import named
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats, Panel, ranges
from forecast_platform.evaluation.paths import quantiles_at
from forecast_platform.evaluation.reconciliation import moved
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.prediction import precision_for, to_precision
from forecast_platform.forecaster.rows import Rows
from forecast_platform.forecaster.sums import Cells, GroupSums
from forecast_platform.forecaster.totals import live_series, reconciled_means
from forecast_platform.notes import WarningNote

_MOST_LACKING = 0.01
"""With more of the volume left out, the totals' own forecasts are of other totals than the sums."""


class GroupRows:
    """The series' rows by the steps of the totals, which begin at the panel's common end."""

    def __init__(self, fitted: Fitted, panel: Panel, hierarchy: Hierarchy, rows: Rows, end: int) -> None:
        self._fitted, self._panel, self._hierarchy, self._rows = fitted, panel, hierarchy, rows
        self._horizon = horizon = fitted.task.horizon
        self._inside = (rows.positions >= end) & (rows.positions < end + horizon)
        self._places = rows.series[self._inside], rows.positions[self._inside] - end
        self._cells = Cells.blank(len(panel), horizon)
        self._cells.put(self._places, rows.cells.take(self._inside))
        self._means = self._cells.mean
        # What a series that runs on past the others has already recorded.
        firsts = np.maximum(panel.starts, end)
        counts = np.maximum(np.minimum(panel.ends, end + horizon) - firsts, 0)
        recorded = np.zeros((len(panel), horizon))
        values = panel.values[ranges(panel.offsets[:-1] + firsts - panel.starts, counts)]
        recorded[np.arange(len(panel)).repeat(counts), ranges(firsts - end, counts)] = np.nan_to_num(values)
        self._recorded, self._running_on = recorded, np.flatnonzero(counts)

    def reconcile(self) -> list[str]:
        """Returns the notes on the totals."""
        fitted, panel, cells, notes = self._fitted, self._panel, self._cells, []
        if len(self._running_on):
            notes.append(
                f"The totals hold the values that {named(panel, self._running_on)} already has for their "
                "first steps."
            )
        live, index = live_series(fitted.history, self._horizon), fitted.index_of(panel)
        accounted = ~live_series(panel, self._horizon)
        accounted[self._rows.series] = True
        lacking = np.setdiff1d(np.flatnonzero(live), index[accounted])
        volumes = np.abs(fitted.encoding.series["mean"])
        if len(lacking):
            notes.append(
                WarningNote(
                    f"the totals leave out {len(lacking):,} of the model's series, which have no forecast "
                    f"here: {named(fitted.history, lacking)}."
                )
            )
        if fitted.totals and volumes[lacking].sum() <= _MOST_LACKING * volumes[live].sum():
            means, about = reconciled_means(
                fitted, panel, self._hierarchy, replace(cells, mean=cells.mean + self._recorded)
            )
            self._means, notes = cells.mean.copy(), notes + about
            self._means[self._places] = to_precision(
                means[self._places], self._rows.facts["precision"][self._inside]
            )
        return notes

    @property
    def row_means(self) -> Floats:
        means = self._rows.facts["mean"].copy()
        means[self._inside] = self._means[self._places]
        return means

    def columns(self, levels: dict[str, float], cumulative: bool) -> dict[str, Floats]:
        """[groups × H] Each."""
        paths, mean = self._paths(), self._hierarchy.sums(self._means + self._recorded)
        if cumulative:
            paths, mean = paths.cumsum(-1), mean.cumsum(-1)
        quantiles = quantiles_at(paths, list(levels.values()))
        spread = np.abs(quantiles - quantiles[0, :, :1]).max((0, 2)) + 1e-3 * np.abs(mean).max(1)
        columns = dict(zip(levels, to_precision(quantiles, precision_for(spread, 6)[:, None]), strict=True))
        columns["mean"] = to_precision(mean, precision_for(np.abs(mean), 14))
        return {name: values.ravel() for name, values in columns.items()}

    def samples(self, samples: Floats, cumulative: bool) -> Floats:
        """[groups × H, N] The sums of the series' own [rows, N]."""
        by_step = self._recorded[..., None].repeat(samples.shape[1], -1)
        by_step[self._places] = samples[self._inside]
        sums = self._hierarchy.sums(by_step)
        return (sums.cumsum(1) if cumulative else sums).reshape(-1, samples.shape[1])

    def grand_total(self, levels: dict[str, float]) -> dict[str, float]:
        quantiles = quantiles_at(self._paths()[-1:].sum(-1, keepdims=True), list(levels.values())).ravel()
        return dict(zip(levels, quantiles.tolist(), strict=True)) | {
            "mean": float((self._means + self._recorded).sum())
        }

    def _paths(self) -> Floats:
        """[groups, paths, H]"""
        sums, cells = self._hierarchy.sums, self._cells
        paths = GroupSums.joined(self._rows.sums, len(self._hierarchy))
        return (
            moved(paths, sums(cells.expected), sums(self._means), sums(cells.floor))
            + sums(self._recorded)[:, None]
        )
