"""A task joined to its data, checked once, and sent whole to every worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data import holidays
from forecast_platform.data.activity import active_steps, long_run
from forecast_platform.data.adjustment.outliers import Outliers, wild_notes, with_gaps
from forecast_platform.data.adjustment.shifts import LevelShifts
from forecast_platform.data.encoding import Encoding, Role
from forecast_platform.data.history import select
from forecast_platform.data.neighbours import BLOCK, Groups
from forecast_platform.data.panel import Floats, Ints, Panel, ranges
from forecast_platform.data.split import Parts, split, split_by_date, split_by_length
from forecast_platform.data.task import Task
from forecast_platform.data.windows import WindowIndex, Windows
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote

Part = Literal["validation", "test"]

MOST_STEPS = 10_000
"""The longest horizon or look-back."""
_DAY = 86_400
_LONG_SEASON = 24
"""A model asks for a season of history, but for no more steps than these."""
_LEAST_WINDOWS = 8
_LEAST_FORESEEABLE = 4
_MOST_SEARCHED = 2**21
"""In a panel of more values, one level shift is too little to choose the model."""
_FEW_STEPS = 1000
"""With fewer training steps in all, other series do not make up for one that has few origins."""


def encoding_of(panel: Panel, parts: Parts, task: Task, like: Encoding | None = None) -> Encoding:
    """Fitted on the training part; with `like`, in its columns."""
    trained = np.flatnonzero(parts.train)
    seen = panel if len(trained) == len(panel) else select(panel, trained)
    encoding = (like.refitted if like else Encoding.fit)(seen, parts.train[trained], task)
    if seen is panel:
        return encoding
    # A series with no part is neither trained on nor scored, so its own rows may scale it.
    encoding = encoding.adapted(seen.ids, panel, panel.lengths, task)
    return replace(encoding, series=encoding.series | {"index": np.arange(len(panel))})


@dataclass(frozen=True)
class Problem:
    panel: Panel
    task: Task
    parts: Parts
    encoding: Encoding
    split_notes: tuple[str, ...] = ()
    scarce: bool = False
    """Whether the training part is so short that training also takes windows whose horizon runs past it."""
    least_validated: int | None = None
    """Where whole validation windows are too few: the steps of its horizon that one needs in the part."""
    most_windows: int | None = None
    """Under a time budget: how many windows of a part are scored at most."""
    whole_origins: bool = True
    """Whether a sample of windows holds whole origins, which a joint model needs."""
    neighbours: bool = False
    """Whether it holds whole groups of neighbours instead, which a pretrained model forecasts at once."""
    whole_encoding: Encoding | None = None
    """That of `whole`, where it has been fitted already."""
    of_shards: "Callable[[Sequence[int]], Problem] | None" = None
    """Where the panel is a sample of sharded data: the same problem for the series of some shards."""

    @classmethod
    def of(cls, panel: Panel, task: Task, encoding: Encoding | None = None) -> Self:
        """`encoding` is that of this very split, where it has been fitted already."""
        if task.horizon > MOST_STEPS:
            raise InputError(f"The longest horizon is {MOST_STEPS:,}. Lower --horizon, or coarsen the data.")
        if task.preprocessing >= 3:
            parts, notes = split_by_date(panel, task.split, task.horizon)
        else:
            cut = split if task.preprocessing == 1 else split_by_length
            parts, notes = cut(panel.lengths, task.split, task.horizon)
        problem = replace(cls.with_parts(panel, task, parts, encoding), split_notes=tuple(notes))
        if not problem.format_1:
            problem = problem._with_partial_validation()
        problem._check()
        return problem

    @classmethod
    def with_parts(cls, panel: Panel, task: Task, parts: Parts, encoding: Encoding | None = None) -> Self:
        """With no checks."""
        if task.preprocessing == 1:
            return cls(panel, task, parts, encoding or Encoding.fit(panel, parts.train, task))
        season = task.season or panel.calendar.season
        origins = max(task.horizon, min(season, _LONG_SEASON)) * (3 if parts.train.sum() < _FEW_STEPS else 1)
        scarce = parts.typical_train < task.horizon + origins
        return cls(panel, task, parts, encoding or encoding_of(panel, parts, task), scarce=bool(scarce))

    @classmethod
    def unsplit(cls, panel: Panel, task: Task) -> Self:
        """With every row in the training part."""
        return cls.with_parts(panel, task, Parts(panel.lengths, panel.lengths, panel.lengths))

    def whole(self) -> Self:
        """The same task unsplit, for a refit, which learns from the same kinds of window."""
        if self.whole_encoding is None:
            return replace(self.unsplit(self.panel, self.task), scarce=self.scarce)
        parts = Parts(self.panel.lengths, self.panel.lengths, self.panel.lengths)
        return replace(self, parts=parts, encoding=self.whole_encoding, least_validated=None)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What users are told of the split and of the data in it."""
        panel, region = self.panel, self.task.holidays
        return (
            *self.split_notes,
            *(() if self.format_1 else self._notes_on_short_data()),
            *wild_notes(panel, self.wild_rows, "It is neither learnt from nor scored."),
            *(holidays.check_holidays(region, panel, self.horizon) if region else ()),
        )

    @property
    def format_1(self) -> bool:
        """Whether preprocessing 1 holds: gaps and padding repeat one value, and all series count alike."""
        return self.task.preprocessing == 1

    @property
    def horizon(self) -> int:
        return self.task.horizon

    @property
    def season(self) -> int:
        return self.task.season or self.panel.calendar.season

    def width(self, role: Role) -> int:
        """The input columns of a role's covariates. Holidays are the last of the known ones."""
        return self.encoding.width(role) + holidays.WIDTH * bool(role == "known" and self.task.holidays)

    def start(self, part: Part) -> Ints:
        return self.parts.train if part == "validation" else self.parts.validation

    @property
    def seen(self) -> Ints:
        """For each series, the calendar position after the rows that trained, chose or scaled the model."""
        return self.panel.starts + np.where(self.parts.train, self.parts.validation, self.panel.lengths)

    def windows(self, part: Part) -> Windows:
        steps = self.least_validated if part == "validation" else None
        return Windows.within(self.start(part), getattr(self.parts, part), steps or self.horizon)

    def training_windows(self, lookback: int, *, alone: bool = False) -> Windows:
        """Those with a whole look-back and, in a series under three default look-backs, padded ones too.

        For a model that takes each series `alone`, only those in a series' active stretch.
        """
        if self.format_1:
            first = np.clip((self.parts.train - self.horizon) * 3 // 4, (lookback + 1) // 2, lookback)
            return Windows.within(first, self.parts.train, self.horizon)
        steps = 1 if self.scarce else self.horizon
        whole = (np.zeros_like(self.parts.train), self.parts.train)
        for start, end in (self.active, whole) if alone else (whole,):
            last = end - start - steps
            first = np.clip(
                last * 3 // 4 * (last >= 3 * self.lookback), self.least_history(lookback), lookback
            )
            windows = Windows.within(start + np.minimum(first, max(last.max(), 1)), end, steps)
            if len(windows):
                break
        return windows

    def least_history(self, lookback: int) -> int:
        """With less history than this, a network gives way to the seasonal naive forecast."""
        half = (lookback + 1) // 2
        return half if self.format_1 else min(half, max(4, min(self.season, _LONG_SEASON)))

    @cached_property
    def active(self) -> tuple[Ints, Ints]:
        """The stretch of each training part that models learn from: from a launch, until it goes idle."""
        return self._active_before(self.parts.train)

    def _active_before(self, ends: Ints) -> tuple[Ints, Ints]:
        if not self.format_1:
            idle_after = self.encoding.series["idle_after"]
            start, end = active_steps(self.panel, np.maximum(ends, 1), self.season, idle_after)
            if (end > start).any():
                return start, end
        return np.zeros_like(ends), ends

    @cached_property
    def steady(self) -> NDArray[np.bool_]:
        """The series by which models are chosen: active well before validation, and until its end."""
        start, end = self._active_before(self.parts.validation)
        steady = (self.active[1] > 0) & (end == self.parts.validation)
        steady &= (start == 0) | (start + long_run(self.season) <= self.parts.train)
        counts = self.windows("validation").count
        rows = self.panel.offsets[:-1] + np.stack([self.parts.train, self.parts.validation])
        first, last = rows - np.searchsorted(np.flatnonzero(np.isnan(self.panel.values)), rows)
        return steady if (counts * (last - first))[steady].any() else np.ones_like(steady)

    @cached_property
    def sample(self) -> WindowIndex:
        """The validation windows on which every model is checked while it trains."""
        if not self.whole_origins:
            return self.steady_windows(int(np.clip(2 * len(self.panel), 2048, 4096)))
        group = self.windows("validation").group
        return self.steady_windows(int(np.clip(max(32 * group, 4 * len(self.panel)), 2048, 8192)))

    @cached_property
    def comparison(self) -> WindowIndex:
        """The validation windows on which trials are ranked: all of them, unless there are very many."""
        if self.most_windows:
            return self.sample
        return self.steady_windows(max(len(self.sample), min(2**15, 2**22 // self.horizon)))

    def steady_windows(self, most: int) -> WindowIndex:
        """About `most` validation windows at most, of the series that are `steady`."""
        windows = self.windows("validation")
        most = most * len(windows) // max(int(windows.count[self.steady].sum()), 1)
        indices = (
            Groups.of(self.panel, windows).thinned(most)
            if self.neighbours
            else windows.thinned(most, self.whole_origins)
        )
        return self._foreseeable(indices[self.steady[indices.series]])

    def sample_places(self, most: int | None, block: int = BLOCK) -> Ints:
        """Those of the `sample` that a member with time for `most` windows forecasts."""
        if most is None:
            return np.arange(len(self.sample))
        return Groups.of(self.panel, self.windows("validation"), block).among(self.sample, most)

    def _foreseeable(self, indices: WindowIndex) -> WindowIndex:
        """Without the windows that a level shift surprises, whose errors would choose the model by chance."""
        if self._shifts is None:
            return indices
        starts = self.panel.offsets[indices.series]
        ends = starts + self.parts.validation[indices.series]
        kept = ~self._shifts.surprise(starts + indices.origins, self.horizon, ends)
        return indices[kept] if kept.sum() >= _LEAST_FORESEEABLE else indices

    @cached_property
    def _shifts(self) -> LevelShifts | None:
        adjusted = self.encoding.adjusted(self.panel, self.task)
        if adjusted is None or len(self.panel.values) > _MOST_SEARCHED:
            return None
        return LevelShifts.of(adjusted.standardised()[0], self.panel, self.encoding.series)

    @cached_property
    def wild_rows(self) -> Ints:
        """Never scored; ascending. Each is judged on the rows up to the end of its own part."""
        panel, found, first = self.panel, [np.zeros(0, np.int64)], np.zeros_like(self.parts.train)
        for ends in (self.parts.train, self.parts.validation, panel.lengths) if self.task.adjusts else ():
            if (ends > first).any():
                rows = Outliers.before(panel, ends, self.task).rows
                series, steps = panel.locate(rows)
                found.append(rows[steps >= first[series]])
            first = ends
        return np.sort(np.concatenate(found))

    def naive_error(self, ends: Ints) -> Floats:
        """Each series' mean absolute seasonal difference before `ends`; 0 where there is none."""
        panel = with_gaps(self.panel, self.wild_rows)
        lags = np.where(ends > self.season, self.season, 1)
        counts = np.maximum(ends - lags, 0)
        rows = ranges(panel.offsets[:-1], counts)
        errors = np.abs(panel.values[rows + np.repeat(lags, counts)] - panel.values[rows])
        seen = ~np.isnan(errors)
        series = np.repeat(np.arange(len(panel)), counts)[seen]
        totals = np.bincount(series, errors[seen], len(panel))
        return totals / np.maximum(np.bincount(series, minlength=len(panel)), 1)

    @cached_property
    def _rooms(self) -> Ints:
        """The last training origin of each series that has one."""
        rooms = self.parts.train - (1 if self.scarce else self.horizon)
        return rooms[rooms >= 1] if rooms.max() >= 1 else np.ones(1, np.int64)

    @cached_property
    def longest_lookback(self) -> int:
        """The longest look-back that leaves a typical series enough windows to learn from.

        With padding, two seasons or horizons are allowed as well, if a quarter of the series can fill them.
        """
        padded = min(2 * max(self.season, self.horizon), int(np.quantile(self._rooms, 0.75)))
        return min(MOST_STEPS, max(1, int(np.median(self._rooms)) * 3 // 4, 0 if self.format_1 else padded))

    @cached_property
    def lookback(self) -> int:
        """The default: three weeks of fine data, or else two seasons, as far as the series allow."""
        if self.task.lookback:
            return self.task.lookback
        seconds = self.panel.calendar.step_seconds
        if seconds is None:
            wanted = 336
        elif seconds < _DAY:
            wanted = min(720, round(21 * _DAY / seconds))
        else:
            wanted = 112 if seconds < 2 * _DAY else 12
        wanted = max(wanted, min(2 * self.season, 2048), min(2 * self.horizon, 720))
        least = (
            self.season
            if self.format_1
            else max(2 * min(self.season, _LONG_SEASON), self.season, self.horizon)
        )
        allowed = max(int(np.median(self._rooms)) // 2, min(least, self.longest_lookback))
        return self._in_seasons(min(wanted, allowed))

    @property
    def lookbacks(self) -> tuple[int, ...]:
        """Those worth searching."""
        if self.task.lookback:
            return (self.task.lookback,)
        longer = 2 if self.lookback <= 2 * _LONG_SEASON and not self.format_1 else 1.43
        ladder = (round(self.lookback * factor) for factor in (0.2, 0.4, 0.67, 1.43, longer))
        others = {self._in_seasons(min(steps, self.longest_lookback)) for steps in ladder if steps >= 2}
        return tuple(sorted({self.lookback, *others}))

    def _in_seasons(self, steps: int) -> int:
        return max(1, steps - steps % self.season if steps >= self.season else steps)

    def check_lookback(self, lookback: int) -> None:
        most = max(self.longest_lookback, min(MOST_STEPS, int(self.parts.train.max()) - self.horizon))
        if lookback > most:
            raise InputError(
                f"A look-back of {lookback:,} is too long: with a horizon of {self.horizon:,}, the training "
                f"part allows {most:,} at most. Lower it, or leave it out."
            )

    def _with_partial_validation(self) -> Self:
        """Under the default split, where whole windows are few, one needs only half of its horizon."""
        sizes = self.parts.validation - self.parts.train
        typical = int(np.median(sizes[sizes > 0]))
        if self.task.split or (typical >= self.horizon and len(self.windows("validation")) >= _LEAST_WINDOWS):
            return self
        least = (min(typical, self.horizon) + 1) // 2
        return replace(self, least_validated=least) if least < self.horizon else self

    def _notes_on_short_data(self) -> list[str]:
        notes = []
        if self.scarce:
            typical = int(self.parts.typical_train)
            notes.append(
                f"The training part is short: {typical:,} steps in most series. "
                f"The look-back is {self.lookback:,}, and windows that the part's end cuts off are used too."
            )
        if self.least_validated:
            notes.append(
                f"To have several origins, validation also scores windows that its end cuts off, after "
                f"{self.least_validated:,} steps or more."
            )
        if (checked := int((self.parts.validation - self.parts.train).max())) < self.horizon:
            notes.append(
                WarningNote(
                    f"the data lets the forecast be checked only {checked:,} of {self.horizon:,} steps "
                    "ahead. Trust neither it nor its intervals beyond that."
                )
            )
        if len(aside := np.flatnonzero(~self.steady & (self.parts.train > 0))):
            notes.append(
                f"{len(aside):,} of {len(self.panel):,} series, such as {self.panel.ids[aside[0]]!r}, are "
                "constant, retired or just launched. They are forecast, but the others choose the model."
            )
        return notes

    def _check(self) -> None:
        if self.task.holidays:
            holidays.check_holidays(self.task.holidays, self.panel, self.horizon)
        if self.task.lookback:
            self.check_lookback(self.task.lookback)
        panel, metric = self.panel, self.task.metric
        last = self.parts.validation[self.sample.series, None] - 1
        steps = np.minimum(self.sample.origins[:, None] + np.arange(self.horizon), last)
        rows = panel.offsets[self.sample.series, None] + steps
        actual = panel.values[rows]
        if np.isnan(actual).all():
            raise InputError("The validation part holds no observed value. Choose another --split.")
        if panel.weights is not None and not panel.weights[rows][~np.isnan(actual)].any():
            raise InputError(
                "--weight is 0 throughout the validation part. Weigh it, or choose another --split."
            )
        undefined = (metric in ("mape", "wape", "wql") and not np.nansum(np.abs(actual))) or (
            metric in ("mase", "sql") and not self.naive_error(self.parts.train)[self.sample.series].any()
        )
        if undefined:
            raise InputError(
                f"{metric} divides by 0 throughout the validation part. Choose another --metric."
            )
