"""Everything that a forecast needs, and how it meets data that it has not seen."""

import os
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.history import continued, recent, select
from forecast_platform.data.panel import Ints, Panel, ranges
from forecast_platform.data.problem import Problem
from forecast_platform.data.reading import read_panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.split import Parts
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.evaluation.conformal import Calibration
from forecast_platform.forecaster.bags import Blend

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Fitted:
    task: Task
    blend: Blend
    calibration: Calibration
    encoding: Encoding
    history: Panel
    """The last look-back of each series."""
    seen: Ints
    """For each series, the calendar position of the first step that neither training nor validation saw."""

    refitted: bool
    """Whether it was trained on all the rows."""

    @classmethod
    def of(cls, problem: Problem, blend: Blend, calibration: Calibration) -> Self:
        panel = problem.panel
        task = problem.task.model_copy(update={"season": problem.season})
        seen, refitted = panel.starts + problem.parts.validation, not len(problem.windows("validation"))
        whole = cls(task, blend, calibration, problem.encoding, panel, seen, refitted)
        return replace(whole, history=recent(panel, whole.reach))

    @property
    def reach(self) -> int:
        """The most steps that any part of a forecast looks back."""
        return max(
            self.calibration.window, self.task.season or 1, *(b.shape.lookback for b in self.blend.bags)
        )

    def read(self, data: Table, spec: DataSpec) -> tuple[Panel, list[str]]:
        """Newer rows or other series, led by the stored history where they carry on from it."""
        reading = read_panel(data, spec, like=self.history)
        panel, notes = reading.panel, list(reading.notes)
        if panel.calendar.dated or reading.spec.time_col:
            panel = continued(self.history, panel, self.reach)
        index = self.index_of(panel)
        if unseen := int((index < 0).sum()):
            notes.append(f"{unseen:,} of {len(panel):,} series are new, and are scaled by their own rows.")
        for bag in self.blend.bags:
            model = bag.recipe.model
            if bag.recipe.joint == "required":
                if not (panel.aligned and np.array_equal(np.sort(index), np.arange(len(self.history)))):
                    raise InputError(
                        f"{model} forecasts its {len(self.history):,} series jointly. Give it all of them "
                        "and no others, over the same steps, or train a model that takes each series alone."
                    )
                panel, index = select(panel, np.argsort(index)), np.sort(index)
            elif bag.shape.group > 1 and not panel.aligned:
                notes.append(f"The series are not aligned, so {model} treats each one alone.")
        return panel, notes

    def index_of(self, panel: Panel) -> Ints:
        """Each series' place in training, or -1."""
        return pd.Index(self.history.ids).get_indexer(pd.Index(panel.ids)).astype(np.int64)

    def ahead_of(self, panel: Panel) -> Problem:
        """The problem of forecasting from the end of this panel."""
        encoding = self.encoding.adapted(self.history.ids, panel, panel.lengths)
        tail = recent(panel, self.reach)
        return Problem(tail, self.task, Parts(tail.lengths, tail.lengths, tail.lengths), encoding)

    def held_out(self, panel: Panel) -> Problem:
        """The problem whose test part is what the model never saw; of a new series, the last fifth."""
        index, horizon = self.index_of(panel), self.task.horizon
        own = panel.lengths - np.maximum(panel.lengths // 5, horizon)
        start = np.clip(np.where(index >= 0, self.seen[index] - panel.starts, own), 1, panel.lengths)
        encoding = self.encoding.adapted(self.history.ids, panel, start)
        problem = Problem(panel, self.task, Parts(start, start, panel.lengths), encoding)
        if not len(problem.windows("test")):
            raise InputError(
                f"No series has a whole horizon ({horizon:,} steps) after the rows that this model was "
                "trained and chosen on. Give newer rows with --data, or evaluate the experiment by its name, "
                "which uses the model that never saw the test part."
            )
        return problem

    def lacking(self, panel: Panel) -> str | None:
        """Which known covariates the models need over the horizon and do not have."""
        if not any(bag.shape.known > bag.shape.calendar for bag in self.blend.bags):
            return None
        return lacking_future(panel, self.encoding, self.task.horizon)

    def fallback_note(self, panel: Panel) -> list[str]:
        needed = max(bag.member.history_needed for bag in self.blend.bags)
        short = np.flatnonzero(panel.lengths < needed)
        if not len(short):
            return []
        return [
            f"{len(short):,} series, such as {panel.ids[short[0]]!r}, have fewer than {needed:,} steps. "
            "Where that is too few for a model, the fallback stands in: the last season, or else the last "
            "value."
        ]


def lacking_future(panel: Panel, encoding: Encoding, horizon: int) -> str | None:
    """A message that says which known covariates do not cover the horizon, if any."""
    given = np.minimum(panel.ahead, horizon)
    rows = panel.known.values[ranges(panel.known_offsets[:-1] + panel.lengths, given)]
    series = np.repeat(np.arange(len(panel)), given)
    short = np.zeros(len(panel), bool)
    names: list[str] = []
    for column in encoding.columns["known"]:
        empty = np.isnan(rows[:, panel.known.names.index(column.name)])
        # An empty cell is a value like any other in a column that had them in training.
        gaps = np.bincount(series, empty, len(panel)) * (not column.flags_gaps)
        if (lacks := (given < horizon) | (gaps > 0)).any():
            short, names = short | lacks, [*names, column.name]
    if not names:
        return None
    first = int(np.flatnonzero(short)[0])
    start, end = panel.calendar.stamps(panel.ends[first] + np.array([0, horizon - 1]), [panel.ids[first]] * 2)
    return (
        f"The forecast needs the known covariates {', '.join(names)} for all {horizon:,} steps ahead, and "
        f"{int(short.sum()):,} series lack some, such as {panel.ids[first]!r} from {start} to {end}. "
        "Give them with --future FILE, or as trailing rows whose target is empty."
    )
