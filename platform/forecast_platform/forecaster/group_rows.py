"""From the series' rows of the forecast table to their sums by group."""

from dataclasses import replace

import numpy as np

from forecast_platform.data.ends import named
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats, Panel, ranges
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.group_totals import GroupTotals
from forecast_platform.forecaster.prediction import to_precision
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
        self.answered = 0
        """Once reconciled: how many of the model's live series the totals hold."""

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
        volumes, self.answered = np.abs(fitted.encoding.series["mean"]), int(live.sum()) - len(lacking)
        if len(lacking) and not fitted.layout:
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

    def totals(self, samples: Floats | None) -> GroupTotals:
        """With the sums of the series' own `samples` [rows, N], or else of the paths that the shards drew."""
        add, cells = self._hierarchy.sums, self._cells
        sums = {"mean": add(self._means + self._recorded)}
        if samples is None:
            sums |= {
                "expected": add(cells.expected),
                "unrecorded": add(self._means),
                "floor": add(cells.floor),
            }
            sums |= {
                "recorded": add(self._recorded),
                "paths": GroupSums.joined(self._rows.sums, len(self._hierarchy)),
            }
        else:
            by_step = self._recorded[..., None].repeat(samples.shape[1], -1)
            by_step[self._places] = samples[self._inside]
            sums["samples"] = add(by_step)
        return GroupTotals(tuple(grouping.labels for grouping in self._hierarchy.groupings), sums)
