"""Everything that a forecast needs, and how it meets data that it has not seen."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from forecast_platform.data.bounds import Breaches
from forecast_platform.data.encoding import Encoding, Role
from forecast_platform.data.ends import aligned_after, delays, forecast_together
from forecast_platform.data.history import (
    continued,
    extended,
    from_first_values,
    recent,
    select,
    steps_to_keep,
    with_weights,
)
from forecast_platform.data.new_items import borrowers, with_borrowed_histories, without_new_items
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.split import Parts
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.folder import Folder
from forecast_platform.forecaster.adaptation import steps_to_adapt
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.known_ahead import KnownAhead, with_usual_values
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.reading import Source, read_panel, with_future
from forecast_platform.shards.layout import Layout
from forecast_platform.training.inference import history_needed

Table: TypeAlias = Source


@dataclass(frozen=True)
class Totals:
    """What MinT reconciles the series' means with."""

    model: "Fitted"
    """Of the groups' totals as series."""
    ratios: Floats
    """[groupings] The variance of its errors, over that of the sum of the series' forecasts."""


@dataclass(frozen=True)
class Fitted:
    task: Task
    blend: Blend
    calibration: Calibration | SymmetricCalibration
    encoding: Encoding
    history: Panel
    """The last look-back of each series."""
    seen: Ints
    """For each series, the calendar position of the first step that neither training nor validation saw."""

    refitted: bool
    """Whether it was trained on all the rows."""
    shares_dates: bool = False
    """Whether a series that reports late is forecast for the same dates as the others."""
    totals: Totals | None = None
    """None adds up the series' means as they are."""
    layout: Layout | None = None
    """Where `history` has only some series of sharded data."""
    states: Folder | None = None
    """Where the histories and scales of them all are stored, by shard."""

    @classmethod
    def of(cls, problem: Problem, blend: Blend, calibration: Calibration | SymmetricCalibration) -> Self:
        panel = problem.panel
        task = problem.task.model_copy(update={"season": problem.season})
        seen, refitted = problem.seen, not len(problem.windows("validation"))
        whole = cls(
            task, blend, calibration, problem.encoding, panel, seen, refitted, forecast_together(panel, task)
        )
        return replace(whole, history=whole._recent(panel, problem.encoding))

    @property
    def reach(self) -> int:
        """The most steps that any part of a forecast looks back."""
        return max(self.calibration.window, self.task.season or 1, *(b.shape.reach for b in self.blend.bags))

    def read(self, data: Table, spec: DataSpec, *, scored: bool = True) -> tuple[Panel, list[str]]:
        """Newer rows or other series, led by the stored history where they carry on from it.

        Unless they are to be `scored`, they may be of new items alone.
        """
        reading = read_panel(data, spec, like=self.history)
        panel, notes = reading.panel, [*reading.notes, *reading.notes_on_lacking(self.task.data) * scored]
        if panel.calendar.dated or reading.spec.time_col:
            panel = continued(self.history, panel, self.reach)
        if not len(panel := from_first_values(panel)):
            if scored:
                raise InputError("The data has no values to score. Give rows that have some.")
            return panel, notes
        panel = with_weights(panel, self.history)
        index = self.index_of(panel)
        aligned = aligned_after(panel, self.delays(panel))
        if unseen := int((index < 0).sum()):
            notes.append(f"{unseen:,} of {len(panel):,} series are new to the model.")
        for bag in self.blend.bags:
            model = bag.recipe.model
            if bag.recipe.joint == "required":
                if not (aligned and np.array_equal(np.sort(index), np.arange(len(self.history)))):
                    raise InputError(
                        f"{model} forecasts its {len(self.history):,} series jointly. Give it all of them "
                        "and no others, over the same steps, or train a model that takes each series alone."
                    )
                panel, index = select(panel, np.argsort(index)), np.sort(index)
            elif bag.shape.group > 1 and not aligned:
                notes.append(f"The series are not aligned, so {model} treats each one alone.")
        return panel, notes

    def given(self, data: Table | None, future: Table | None, spec: DataSpec) -> tuple[Panel, list[str]]:
        """The panel to forecast from: `data` or else the stored history, with the covariates of `future`."""
        panel, notes = (self.history, []) if data is None else self.read(data, spec, scored=False)
        if future is not None:
            about: list[str] = []
            late = self.delays(panel) if len(panel) else 0
            panel = with_future(panel, future, spec, about, late, self.history.ids)
            notes += [f"{note} (In the future's table.)" for note in about]
        panel, about = self._with_new_items(panel)
        if not len(panel):
            raise InputError(f"The data has no values to forecast from. {' '.join(about)}")
        return panel, notes + about

    def _with_new_items(self, panel: Panel) -> tuple[Panel, list[str]]:
        if not self.shares_dates or any(bag.recipe.joint == "required" for bag in self.blend.bags):
            return without_new_items(panel, "This model cannot start a new item from the others.")
        together = self.blend.joint and len(panel) and panel.aligned
        return with_borrowed_histories(panel, self.history, self.task, None if together else self.reach)

    def index_of(self, panel: Panel) -> Ints:
        """Each series' place in training, or -1."""
        return pd.Index(self.history.ids).get_indexer(pd.Index(panel.ids)).astype(np.int64)

    def unlogged_from(self, panel: Panel) -> Ints:
        """For each series, the calendar position from which its errors are still to be learnt from."""
        index = self.index_of(panel)
        logged = self.history.ends[index]
        return np.where(index < 0, panel.starts, np.where(panel.ends >= logged, logged, self.seen[index]))

    def delays(self, panel: Panel) -> Ints:
        """For each series, the steps by which its forecast is longer, so as to end with the others'.

        None are added where the known covariates cover a horizon from its own end, and not those steps.
        """
        horizon = self.task.horizon
        late = delays(panel, horizon) * self.shares_dates
        return late * ~((panel.ahead >= horizon) & (panel.ahead < horizon + late) & self.reads("known"))

    def ahead_of(self, panel: Panel, late: Ints | None = None) -> Problem:
        """The problem of forecasting from the end of this panel, after each series' `late` empty steps."""
        encoding = self._adapted(panel, panel.lengths)
        unlogged = np.clip(panel.ends - self.unlogged_from(panel), 0, steps_to_adapt(self.task.horizon))
        if late is not None and late.any():
            index, season = self.index_of(panel), self.task.season or 1
            panel = with_usual_values(extended(panel, late), self.encoding, index, late, season)
            unlogged = unlogged + late
        tail = panel if panel is self.history else self._recent(panel, encoding, int(unlogged.max()))
        return Problem(tail, self.task, Parts(tail.lengths, tail.lengths, tail.lengths), encoding)

    def own_split(self, panel: Panel) -> Problem | None:
        """The task's own split, if the model was fitted to these very steps, and not refitted."""
        if (
            self.refitted
            or panel.ids != self.history.ids
            or not np.array_equal(panel.ends, self.history.ends)
        ):
            return None
        try:
            problem = Problem.of(panel, self.task, self.encoding)
        except InputError:
            return None
        return problem if np.array_equal(problem.seen, self.seen) else None

    def last_fifth(self, panel: Panel) -> Problem:
        """The problem whose test part is the last fifth of each series, and a horizon at least."""
        return self._tested_from(panel, self._last_fifth_starts(panel))

    def unseen(self, panel: Panel) -> Problem:
        """The problem whose test part is what the model never saw; of a new series, the last fifth."""
        index = self.index_of(panel)
        start = np.where(index >= 0, self.seen[index] - panel.starts, self._last_fifth_starts(panel))
        return self._tested_from(panel, start)

    def held_out(self, panel: Panel) -> Problem:
        """`unseen`, which must hold a window."""
        problem, horizon = self.unseen(panel), self.task.horizon
        if not len(problem.windows("test")):
            raise InputError(
                f"No series has a whole horizon ({horizon:,} steps) after the rows that this model was "
                "trained and chosen on. Give newer rows with --data, or evaluate the experiment by its name, "
                "which uses the model that never saw the test part."
            )
        return problem

    def known_ahead(self, panel: Panel) -> KnownAhead:
        """Which series lack known covariates that the models need over the horizon."""
        if not self.reads("known"):
            return KnownAhead(np.zeros(len(panel), bool))
        late, shapes = self.delays(panel), [bag.shape for bag in self.blend.bags]
        joint = aligned_after(panel, late) and any(s.group > 1 and s.known > s.calendar for s in shapes)
        return KnownAhead.of(panel, self.encoding, self.index_of(panel), self.task, late, joint=joint)

    def reads(self, role: Role) -> bool:
        """Whether the pre-adjustment or any member takes the covariates of this role."""
        if role == "known" and self.encoding.has_covariate_effects(self.history):
            return True
        shapes = (bag.shape for bag in self.blend.bags)
        return any(getattr(shape, role) > shape.calendar * (role == "known") for shape in shapes)

    def lacking(self, panel: Panel) -> str | None:
        """Why no series can be forecast, if none can."""
        return self.known_ahead(panel).refusal

    def fallback_note(self, ahead: Problem, late: Ints) -> list[str]:
        needed = max(
            history_needed(member.models[0], ahead)
            if isinstance(member, NetworkBag)
            else member.history_needed
            for member in (bag.member for bag in self.blend.bags)
        )
        short = np.flatnonzero(ahead.panel.lengths - late < needed)
        if not len(short):
            return []
        return [
            f"{len(short):,} series, such as {ahead.panel.ids[short[0]]!r}, have fewer than {needed:,} "
            "steps. Where that is too few for a model, the fallback stands in: the last season, or else the "
            "last value."
        ]

    def _last_fifth_starts(self, panel: Panel) -> Ints:
        return panel.lengths - np.maximum(panel.lengths // 5, self.task.horizon)

    def _tested_from(self, panel: Panel, start: Ints) -> Problem:
        start = np.clip(start, 1, panel.lengths)
        return Problem(panel, self.task, Parts(start, start, panel.lengths), self._adapted(panel, start))

    def _adapted(self, panel: Panel, ends: Ints) -> Encoding:
        """A new item's few rows in training say nothing of the scale of the history that it borrows."""
        ids = list(self.history.ids)
        for place in self.index_of(panel)[borrowers(panel)]:
            if place >= 0:
                ids[place] += "\0"
        return self.encoding.adapted(tuple(ids), panel, ends, self.task)

    def _recent(self, panel: Panel, encoding: Encoding, more: int = 0) -> Panel:
        if self.task.preprocessing == 1:
            return recent(panel, self.reach + more)
        adjusted, reach = encoding.adjusted(panel, self.task), self.reach + more
        season = self.task.season or 1
        steps = (
            adjusted.steps_to_keep(reach, season)
            if adjusted
            else steps_to_keep(panel, reach, encoding.series, season)
        )
        if self.task.preprocessing >= 3:
            steps = np.maximum(steps, Breaches.of(panel, encoding.series).steps_to_keep(panel))
        # A joint model takes the series together only while they cover the same steps.
        return recent(panel, int(steps.max()) if self.blend.joint and panel.aligned else steps)
