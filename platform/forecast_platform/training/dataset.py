"""A problem's tensors on one device, from which batches are gathered by index."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from forecast_platform.data.activity import LAUNCH_STEPS, Runs
from forecast_platform.data.adjustment.adjusted import Adjusted
from forecast_platform.data.adjustment.outliers import with_gaps
from forecast_platform.data.adjustment.shifts import LevelShifts
from forecast_platform.data.bounds import Breaches
from forecast_platform.data.holidays import holiday_features
from forecast_platform.data.panel import Ints, offsets_of, ranges
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.window_steps import WindowSteps
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.scores import Actuals, ErrorScales
from forecast_platform.models.inputs import Batch, Shape, Steps, Target
from forecast_platform.models.model import spread_of
from forecast_platform.models.upload import upload

CPU = torch.device("cpu")


class WindowDataset:
    def __init__(self, problem: Problem, device: torch.device = CPU) -> None:
        self.problem, self.panel, self.device = problem, problem.panel, device
        self._scales = problem.encoding.series
        self.window_steps = WindowSteps(problem)
        self._cut_off = problem.scarce or bool(problem.least_validated)
        self.adjusted = problem.encoding.adjusted(self.panel, problem.task)
        self._error_scales: dict[Part, ErrorScales] = {}

    def tensor(self, array: np.ndarray) -> Tensor:
        return upload(array, self.device)

    def under(self, adjusted: Adjusted | None) -> Self:
        """The same windows under another adjustment."""
        other = copy.copy(self)
        other.adjusted = adjusted
        for name in ("_targets", "_shifts", "unadjusted"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def unadjusted(self) -> Self:
        """With the series as they were recorded, but for their wild values."""
        if self.adjusted is None:
            return self
        if self.adjusted.effects is None and self._shifts is None:
            return self
        other = self.under(self.adjusted.without_effects())
        other._shifts = None
        if self.adjusted.effects is None:
            other._targets = self._targets
        return other

    def history(self, indices: WindowIndex, steps: int) -> Tensor:
        """[windows, steps] Adjusted, with no gaps, padded before a series begins, on the origin's clock."""
        starts, irregular = self.panel.offsets[indices.series], self.window_steps.irregular(indices, steps, 0)
        if len(irregular) == len(indices):
            history = self._irregular_history(starts, indices, steps)
        else:
            history = self._stretches(self._scaled, np.maximum(starts + indices.origins - steps, 0), steps)
            if len(irregular):
                others = self._irregular_history(starts[irregular], indices[irregular], steps)
                history.index_copy_(0, self.tensor(irregular), others)
        moves = self._shifts.moves(starts, starts + indices.origins, steps) if self._shifts else ()
        for places, slopes, offsets in moves:
            windows = self.tensor(places)
            moved = torch.addcmul(self.tensor(offsets), self.tensor(slopes), history.index_select(0, windows))
            history.index_copy_(0, windows, moved)
        return history

    @property
    def has_gaps(self) -> bool:
        return self._targets[1] is not None

    def seen(self, rows: Ints) -> NDArray[np.bool_]:
        """Whether a look-back holds a value at each row of the panel, and not the filling of a gap."""
        seen = self._targets[1]
        return np.ones(rows.shape, bool) if seen is None else seen[rows]

    def to_learn(self, indices: WindowIndex) -> tuple[Tensor, Tensor]:
        """[windows, H] twice: the adjusted values on the origin's clock, 0 where masked; and the mask.

        Under `--weight`, the mask holds the rows' weights, which average 1.
        In the training part, only the active stretch is learnt from, and no unforeseen level shift.
        """
        starts, horizon = self.panel.offsets[indices.series], self.problem.horizon
        rows, seen = starts + indices.origins, self._targets[1]
        values = self._stretches(self._scaled, rows, horizon)
        observed = (
            torch.ones_like(values)
            if seen is None
            else self.tensor(sliding_window_view(seen, horizon)[rows]).float()
        )
        if self._cut_off:
            observed *= self._observed_before(indices, self._part_ends(indices))
        if self._weights is not None:
            observed *= self._stretches(self._weights, rows, horizon)
        if (steps := self.window_steps.target_steps(indices)) is not None:
            values, observed = (tensor.gather(-1, self.tensor(steps)) for tensor in (values, observed))
        if self._shifts or not self._all_active:
            start, end = (bound[indices.series] for bound in self.problem.active)
            end = np.where((start > 0) & (indices.origins < start + LAUNCH_STEPS), 0, end)
            if self._shifts:
                end = self._shifts.unforeseen(rows, starts + end) - starts
            training = indices.origins < self.problem.parts.train[indices.series]
            observed *= self._observed_before(indices, np.where(training, end, self._part_ends(indices)))
        return values.mul_(observed if self._weights is None else observed.sign()), observed

    def ages(self, indices: WindowIndex) -> Ints:
        """[windows] How many steps before each origin are the series' own, and not padding."""
        return indices.origins - self.window_steps.starts(indices)

    def series_index(self, indices: WindowIndex) -> Tensor:
        return self.tensor(self._scales["index"][indices.series])

    def batch(
        self, indices: WindowIndex, shape: Shape, group: int = 1, *, fixed_tables: bool = False
    ) -> Batch:
        """`indices` come in runs of `group`, each of which makes one example.

        With `fixed_tables`, for training windows, the covariates' tables are the same in every batch.
        """
        lookback = shape.lookback
        known = past = static = None
        if shape.known:
            table, starts = self._known if shape.known > shape.calendar else self._calendar
            table = table if shape.calendar else table[:, table.shape[1] - shape.known :]
            known = self._steps(table, starts, indices, lookback, shape.horizon, group, fixed_tables)
        if shape.past:
            past = self._steps(self._past, self.panel.offsets[:-1], indices, lookback, 0, group, fixed_tables)
        if shape.static:
            static = self._static[self.tensor(indices.series)].view(-1, group, shape.static)
        history = self.history(indices, shape.reach).view(-1, group, shape.reach)
        age = self.tensor(self.ages(indices).astype(np.float32)).view(-1, group, 1)
        series, floor = self.series_index(indices).view(-1, group), self.floor(indices).view(-1, group, 1)
        return Batch(history, series, known, past, static, age, floor)

    def target(self, indices: WindowIndex, history: Tensor, weighting: str) -> Target:
        """For the windows whose look-backs are `history`. A training window is masked past its part."""
        values, observed = self.to_learn(indices)
        ends = self.problem.parts.train[indices.series]
        if ((indices.origins < ends) & (indices.origins + self.problem.horizon > ends)).any():
            inside = self._observed_before(indices, ends)
            values, observed = values * inside, observed * inside
        values, observed = (tensor.view(*history.shape[:-1], -1) for tensor in (values, observed))
        if weighting == "window":
            weight = 1 / (spread_of(history) + 0.1)
        elif weighting == "metric":
            weight = self.metric_weights[self.tensor(indices.series)].view(*history.shape[:-1], 1)
        else:
            weight = torch.ones_like(history[..., :1])
        return Target(values, observed, weight)

    def actuals(self, indices: WindowIndex) -> Actuals:
        """As recorded. None is observed that is wild, weighs 0, or lies past the end of the origin's part."""
        series, steps = indices.series[:, None], indices.origins[:, None] + np.arange(self.problem.horizon)
        ends = self._part_ends(indices)[:, None]
        rows, wild = self.panel.offsets[series] + np.minimum(steps, ends - 1), self.problem.wild_rows
        raw = self.panel.values[rows]
        missing = np.isnan(raw) | (steps >= ends)
        hit = np.searchsorted(wild, rows[:, -1], side="right") > np.searchsorted(wild, rows[:, 0])
        missing[hit] |= np.isin(rows[hit], wild)
        weights = None if self.panel.weights is None else self.panel.weights[rows].astype(np.float32)
        if weights is not None:
            missing |= ~(weights > 0)
            weights[missing] = 0
        scaled = (raw - self._scales["mean"][series]) / self._scales["std"][series]
        scaled[missing] = raw[missing] = 0
        actuals = Actuals(
            self.tensor(indices.series),
            *(self.tensor(one.astype(np.float32)) for one in (scaled, raw, ~missing)),
        )
        return actuals if weights is None else replace(actuals, weights=self.tensor(weights))

    def zero(self, indices: WindowIndex) -> Tensor:
        """[windows, 1] What 0 is, standardised."""
        return self.standardised(indices, 0.0)

    def floor(self, indices: WindowIndex) -> Tensor:
        """[windows, 1] The least that may be forecast: 0, standardised, if a series was never negative."""
        bounded = indices.origins <= self.breaches.negative[indices.series]
        return self.standardised(indices, np.where(bounded, 0, -np.inf))

    def by_the_clock(self, forecast: Tensor, indices: WindowIndex) -> Tensor:
        """[..., windows, Q, H], with the steps after a change of the clock moved to their time of day."""
        steps = self.window_steps.forecast_steps(indices)
        if steps is None:
            return forecast
        return forecast.gather(-1, self.tensor(steps).unsqueeze(-2).expand_as(forecast))

    def idle(self, indices: WindowIndex) -> NDArray[np.bool_]:
        """[windows] Whether a series has kept one value for so long that it is expected to stay there.

        Known covariates may announce its return, so with those only a series that never moved is idle.
        """
        if self.problem.format_1:
            return np.zeros(len(indices), bool)
        runs = self.run_lengths(indices)
        idle = runs >= self._scales["idle_after"][indices.series]
        flat = self._scales["flat"][indices.series]
        return (idle & (flat | (not self.panel.known.names))) | (flat & (runs == indices.origins))

    def run_lengths(self, indices: WindowIndex) -> Ints:
        """[windows] For how many steps before each origin the series has kept its value."""
        return self._runs.lengths(self.panel.offsets[indices.series] + indices.origins - 1)

    def unscaled(self, indices: WindowIndex) -> NDArray[np.bool_]:
        """[windows] Whether training saw the series only as a constant, and so could not learn its scale."""
        return np.zeros(len(indices), bool) if self.problem.format_1 else self._scales["flat"][indices.series]

    def error_scales(self, part: Part) -> ErrorScales:
        if part not in self._error_scales:
            naive_error = self.problem.naive_error(self.problem.start(part))
            flat = self._scales.get("flat")
            flat = None if flat is None or flat[self.problem.windows(part).count > 0].all() else flat
            self._error_scales[part] = ErrorScales(self._scales["std"].copy(), naive_error, flat)
        return self._error_scales[part]

    def training_values(self) -> list[Tensor]:
        """Each series' standardised training part, with NaN in its gaps."""
        values, seen = self._targets
        values = values if seen is None else values.where(self.tensor(seen), torch.nan)
        bounds = zip(self.panel.offsets[:-1].tolist(), self.problem.parts.train.tolist(), strict=True)
        return [values[start : start + length] for start, length in bounds]

    def standardised(self, indices: WindowIndex, values: np.ndarray | float) -> Tensor:
        """[windows, 1] From a value in the data's units for each window."""
        scaled = (values - self._scales["mean"][indices.series]) / self._scales["std"][indices.series]
        return self.tensor(scaled.astype(np.float32)).unsqueeze(-1)

    def _part_ends(self, indices: WindowIndex) -> Ints:
        parts, ends = self.problem.parts, self.panel.lengths[indices.series]
        for bound in (parts.validation, parts.train) if self._cut_off else ():
            ends = np.where(indices.origins < bound[indices.series], bound[indices.series], ends)
        return ends

    def _observed_before(self, indices: WindowIndex, ends: Ints) -> Tensor:
        ahead = torch.arange(self.problem.horizon, device=self.device)
        return (ahead < self.tensor(ends - indices.origins).unsqueeze(-1)).float()

    def _stretches(self, flat: Tensor, rows: Ints, steps: int) -> Tensor:
        return flat.unfold(0, steps, 1).index_select(0, self.tensor(rows))

    def _irregular_history(self, starts: Ints, indices: WindowIndex, steps: int) -> Tensor:
        rows = self._irregular_rows(starts, indices, steps, 0)
        return self._scaled.index_select(0, rows.ravel()).view(-1, steps)

    def _irregular_rows(self, starts: Ints, indices: WindowIndex, before: int, after: int) -> Tensor:
        """For a whole pack, the host would take longer over these than a GPU over the step."""
        if self.device.type == "cpu":
            return self.tensor(self.window_steps.steps(indices, before, after) + starts[:, None])
        return self.window_steps.steps(indices, before, after, self.tensor) + self.tensor(starts[:, None])

    def _index(self, starts: Ints, indices: WindowIndex, before: int, after: int, irregular: Ints) -> Tensor:
        """[windows, before + after] The rows of a table in which the windows' series begin at `starts`."""
        rows = self.tensor(starts + indices.origins).unsqueeze(-1) + torch.arange(
            -before, after, device=self.device
        )
        if len(irregular):
            rows[self.tensor(irregular)] = self._irregular_rows(
                starts[irregular], indices[irregular], before, after
            )
        return rows

    def _steps(
        self,
        table: Tensor,
        offsets: Ints,
        indices: WindowIndex,
        before: int,
        after: int,
        group: int,
        fixed: bool,
    ) -> Steps:
        starts, irregular = offsets[indices.series], self.window_steps.irregular(indices, before, after)
        if fixed:
            low, high = 0, int((offsets + self.problem.parts.train).max()) + after
        else:
            first = indices.origins - before
            first[irregular] = 0
            low, high = int((starts + first).min()), int((starts + indices.origins).max()) + after
        index = self._index(starts - low, indices, before, after, irregular)
        return Steps(table[low:high], index.view(-1, group, before + after))

    @property
    def _scaled(self) -> Tensor:
        return self._targets[0]

    @cached_property
    def _targets(self) -> tuple[Tensor, NDArray[np.bool_] | None]:
        """The values that members see, and which of them are not gaps; None if all."""
        if self.adjusted:
            values, seen = self.adjusted.standardised()
        else:
            values, seen = self.problem.encoding.targets(self.panel), ~np.isnan(self.panel.values)
        # Room after the last row, for a horizon that is cut off.
        room = (0, self.problem.horizon)
        return self.tensor(np.pad(values, room)), None if seen.all() else np.pad(seen, room)

    @cached_property
    def _weights(self) -> Tensor | None:
        """For each row, over the mean of the training part's."""
        if (weights := self.panel.weights) is None:
            return None
        mean = weights[ranges(self.panel.offsets[:-1], self.problem.parts.train)].mean() or 1.0
        return self.tensor(np.pad((weights / mean).astype(np.float32), (0, self.problem.horizon)))

    @cached_property
    def _shifts(self) -> LevelShifts | None:
        if self.adjusted is None:
            return None
        shifts = LevelShifts.of(
            self._scaled[: len(self.panel.values)].cpu().numpy(), self.panel, self._scales
        )
        return shifts if len(shifts.rows) else None

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.panel)

    @cached_property
    def _all_active(self) -> bool:
        start, end = self.problem.active
        return not start.any() and bool((end == self.problem.parts.train).all())

    @cached_property
    def breaches(self) -> Breaches:
        """A wild value breaks no bound."""
        panel, seen = self.panel, self._targets[1] if self.adjusted else None
        gaps = np.zeros(0, np.int64) if seen is None else np.flatnonzero(~seen[: len(panel.values)])
        return Breaches.of(with_gaps(panel, gaps), self._scales)

    @cached_property
    def _calendar(self) -> tuple[Tensor, Ints]:
        """Calendar features for every position in use, and the row at which each series starts."""
        first, last = int(self.panel.starts.min()), int(self.panel.ends.max()) + self.problem.horizon
        return self.tensor(
            self.problem.encoding.calendar(self.panel, np.arange(first, last))
        ), self.panel.starts - first

    @cached_property
    def _known(self) -> tuple[Tensor, Ints]:
        """The same with the known covariates beside them, so with rows of its own for each series."""
        panel, (calendar, starts) = self.panel, self._calendar
        lengths = panel.lengths + self.problem.horizon
        offsets, given = offsets_of(lengths)[:-1], np.minimum(lengths, panel.lengths + panel.ahead)
        encoded, dates = self.problem.encoding.covariates(panel, "known"), calendar.cpu().numpy()
        shared = np.pad(dates, ((0, 0), (0, encoded.shape[1])))
        if (task := self.problem.task).holidays:
            holidays = holiday_features(task, panel.calendar, panel.starts.min() + np.arange(len(dates)))
            shared = np.hstack([shared, holidays])
        # Series by series, since an index of every row would be larger than the covariates.
        table = np.empty((lengths.sum(), shared.shape[1]), np.float32)
        own = table[:, dates.shape[1] : dates.shape[1] + encoded.shape[1]]
        for offset, start, length, first, count in zip(
            offsets, starts, lengths, panel.known_offsets, given, strict=False
        ):
            table[offset : offset + length] = shared[start : start + length]
            own[offset : offset + count] = encoded[first : first + count]
        return self.tensor(table), offsets

    @cached_property
    def _past(self) -> Tensor:
        return self.tensor(self.problem.encoding.covariates(self.panel, "past"))

    @cached_property
    def _static(self) -> Tensor:
        return self.tensor(self.problem.encoding.covariates(self.panel, "static"))

    @cached_property
    def metric_weights(self) -> Tensor:
        """For each series, what a standardised error of 1 costs under the task's metric."""
        metric, std = self.problem.task.metric, self._scales["std"]
        if metric in ("scaled_mse", "scaled_mae"):
            divisor = std
        elif metric in ("mase", "sql"):
            divisor = self.error_scales("validation").naive_error
        elif metric in ("mape", "smape"):
            divisor = np.hypot(self._scales["mean"], std)
        else:
            divisor = np.ones_like(std)
        weights = std / np.where(divisor > 0, divisor, std)
        start, end = self.problem.active
        return self.tensor((weights / weights[end > start].mean()).astype(np.float32))
