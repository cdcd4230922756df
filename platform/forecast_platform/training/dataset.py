"""A problem's tensors on one device, from which batches are gathered by index."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from forecast_platform.data.activity import LAUNCH_STEPS, Runs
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
        self._scaled = self._flat(problem.encoding.targets(self.panel))
        missing = np.isnan(self.panel.values)
        self._observed = self._flat((~missing).astype(np.float32)) if missing.any() else None
        self._error_scales: dict[Part, ErrorScales] = {}

    def tensor(self, array: np.ndarray) -> Tensor:
        return upload(array, self.device)

    def history(self, indices: WindowIndex, steps: int) -> Tensor:
        """[windows, steps], with gaps filled, padded before a series begins, and on the origin's clock."""
        starts, irregular = self.panel.offsets[indices.series], self.window_steps.irregular(indices, steps, 0)
        if len(irregular) == len(indices):
            return self._irregular_history(starts, indices, steps)
        history = self._stretches(self._scaled, np.maximum(starts + indices.origins - steps, 0), steps)
        if len(irregular):
            others = self._irregular_history(starts[irregular], indices[irregular], steps)
            history.index_copy_(0, self.tensor(irregular), others)
        return history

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
        history = self.history(indices, lookback).view(-1, group, lookback)
        return Batch(history, self.series_index(indices).view(-1, group), known, past, static)

    def target(self, indices: WindowIndex, history: Tensor, weighting: str) -> Target:
        """For the batch whose look-backs are `history`."""
        values, observed = (tensor.view(*history.shape[:-1], -1) for tensor in self._to_learn(indices))
        if weighting == "window":
            weight = 1 / (spread_of(history) + 0.1)
        elif weighting == "metric":
            weight = self.metric_weights[self.tensor(indices.series)].view(*history.shape[:-1], 1)
        else:
            weight = torch.ones_like(history[..., :1])
        return Target(values, observed, weight)

    def actuals(self, indices: WindowIndex) -> Actuals:
        scaled, observed = self._future(indices)
        rows = self.panel.offsets[indices.series] + indices.origins
        raw = self._stretches(self._raw, rows, self.problem.horizon)
        return Actuals(
            self.tensor(indices.series), scaled, raw * observed if self._cut_off else raw, observed
        )

    def floor(self, indices: WindowIndex) -> Tensor:
        """[windows, 1] The least that may be forecast: 0, standardised, if a series was never negative."""
        bounded = self._scales["nonnegative"][indices.series] & (
            indices.origins <= self._first_negative[indices.series]
        )
        zero = (0 - self._scales["mean"][indices.series]) / self._scales["std"][indices.series]
        return self.tensor(np.where(bounded, zero, -np.inf).astype(np.float32)).unsqueeze(-1)

    def constrained(self, forecast: Tensor, indices: WindowIndex) -> Tensor:
        """A model's forecast [..., windows, Q, H], with the rules that hold for every model.

        It follows a change of the clock, an idle series stays at its value, and nothing is below `floor`.
        """
        forecast = self.by_the_clock(forecast, indices)
        if (idle := self.idle(indices)).any():
            last = self.history(indices, 1).unsqueeze(-1)
            forecast = torch.where(self.tensor(idle).view(-1, 1, 1), last, forecast)
        # A comparison, not a maximum, so that a forecast of minus infinity is still caught.
        floor = self.floor(indices).unsqueeze(-1)
        return torch.where((forecast < floor) & (forecast > -torch.inf), floor, forecast)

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
        if self.problem.plain:
            return np.zeros(len(indices), bool)
        runs = self._run_lengths[self.panel.offsets[indices.series] + indices.origins - 1]
        idle = runs >= self._scales["idle_after"][indices.series]
        flat = self._scales["flat"][indices.series]
        return (idle & (flat | (not self.panel.known.names))) | (flat & (runs == indices.origins))

    def unscaled(self, indices: WindowIndex) -> NDArray[np.bool_]:
        """[windows] Whether training saw the series only as a constant, and so could not learn its scale."""
        return np.zeros(len(indices), bool) if self.problem.plain else self._scales["flat"][indices.series]

    def error_scales(self, part: Part) -> ErrorScales:
        if part not in self._error_scales:
            naive_error = self.problem.naive_error(self.problem.start(part))
            flat = self._scales.get("flat")
            flat = None if flat is None or flat[self.problem.windows(part).count > 0].all() else flat
            self._error_scales[part] = ErrorScales(self._scales["std"].copy(), naive_error, flat)
        return self._error_scales[part]

    def training_values(self) -> list[Tensor]:
        """Each series' standardised training part, with NaN in its gaps."""
        values = self._scaled if self._observed is None else self._scaled.where(self._observed > 0, torch.nan)
        bounds = zip(self.panel.offsets[:-1].tolist(), self.problem.parts.train.tolist(), strict=True)
        return [values[start : start + length] for start, length in bounds]

    def _future(self, indices: WindowIndex) -> tuple[Tensor, Tensor]:
        """The horizon's values, and which are observed. None is, past the end of the origin's part."""
        rows, horizon = self.panel.offsets[indices.series] + indices.origins, self.problem.horizon
        values = self._stretches(self._scaled, rows, horizon)
        if self._observed is not None:
            observed = self._stretches(self._observed, rows, horizon)
        else:
            observed = torch.ones_like(values)
        if self._cut_off:
            observed *= self._observed_before(indices, self._part_ends(indices))
        return values.mul_(observed), observed

    def _to_learn(self, indices: WindowIndex) -> tuple[Tensor, Tensor]:
        """`_future` on the origin's clock, and in the training part only within the active stretch."""
        values, observed = self._future(indices)
        if (steps := self.window_steps.target_steps(indices)) is not None:
            values, observed = (tensor.gather(-1, self.tensor(steps)) for tensor in (values, observed))
        if self._all_active:
            return values, observed
        start, end = (bound[indices.series] for bound in self.problem.active)
        end = np.where((start > 0) & (indices.origins < start + LAUNCH_STEPS), 0, end)
        end = np.where(
            indices.origins < self.problem.parts.train[indices.series], end, self._part_ends(indices)
        )
        active = self._observed_before(indices, end)
        return values * active, observed * active

    def _part_ends(self, indices: WindowIndex) -> Ints:
        parts, ends = self.problem.parts, self.panel.lengths[indices.series]
        for bound in (parts.validation, parts.train) if self._cut_off else ():
            ends = np.where(indices.origins < bound[indices.series], bound[indices.series], ends)
        return ends

    def _observed_before(self, indices: WindowIndex, ends: Ints) -> Tensor:
        ahead = torch.arange(self.problem.horizon, device=self.device)
        return (ahead < self.tensor(ends - indices.origins).unsqueeze(-1)).float()

    def _flat(self, values: np.ndarray) -> Tensor:
        """A value for each row of the panel, and room after the last for a horizon that is cut off."""
        return self.tensor(np.pad(values, (0, self.problem.horizon)) if self._cut_off else values)

    def _stretches(self, flat: Tensor, rows: Ints, steps: int) -> Tensor:
        return flat.unfold(0, steps, 1).index_select(0, self.tensor(rows))

    def _irregular_history(self, starts: Ints, indices: WindowIndex, steps: int) -> Tensor:
        rows = self.window_steps.steps(indices, steps, 0) + starts[:, None]
        return self._scaled.index_select(0, self.tensor(rows.ravel())).view(-1, steps)

    def _index(self, starts: Ints, indices: WindowIndex, before: int, after: int, irregular: Ints) -> Tensor:
        """[windows, before + after] The rows of a table in which the windows' series begin at `starts`."""
        rows = self.tensor(starts + indices.origins).unsqueeze(-1) + torch.arange(
            -before, after, device=self.device
        )
        if len(irregular):
            steps = self.window_steps.steps(indices[irregular], before, after)
            rows[self.tensor(irregular)] = self.tensor(steps + starts[irregular, None])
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
            low, high = 0, int((offsets + self.problem.parts.train).max()) + after * self.problem.scarce
        else:
            first = indices.origins - before
            first[irregular] = 0
            low, high = int((starts + first).min()), int((starts + indices.origins).max()) + after
        index = self._index(starts - low, indices, before, after, irregular)
        return Steps(table[low:high], index.view(-1, group, before + after))

    @cached_property
    def _raw(self) -> Tensor:
        return self._flat(np.nan_to_num(self.panel.values.astype(np.float32), copy=False))

    @cached_property
    def _run_lengths(self) -> Ints:
        return Runs(self.panel).lengths(np.arange(len(self.panel.values)))

    @cached_property
    def _all_active(self) -> bool:
        start, end = self.problem.active
        return not start.any() and bool((end == self.problem.parts.train).all())

    @cached_property
    def _first_negative(self) -> Ints:
        rows = np.append(np.flatnonzero(self.panel.values < 0), len(self.panel.values))
        return rows[np.searchsorted(rows, self.panel.offsets[:-1])] - self.panel.offsets[:-1]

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
        encoded = self.problem.encoding.covariates(panel, "known")
        known = np.zeros((lengths.sum(), encoded.shape[1]), np.float32)
        known[ranges(offsets, given)] = encoded[ranges(panel.known_offsets[:-1], given)]
        if region := self.problem.task.holidays:
            features = holiday_features(region, panel.calendar, panel.starts.min() + np.arange(len(calendar)))
            known = np.hstack([known, features[ranges(starts, lengths)]])
        return torch.cat([calendar[self.tensor(ranges(starts, lengths))], self.tensor(known)], 1), offsets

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
