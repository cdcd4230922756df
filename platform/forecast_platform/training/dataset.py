"""A problem's tensors on one device, from which batches are gathered by index."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Ints, offsets_of, ranges
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.scores import Actuals, ErrorScales
from forecast_platform.models.inputs import Batch, Shape, Steps, Target
from forecast_platform.models.model import spread_of

CPU = torch.device("cpu")


class WindowDataset:
    def __init__(self, problem: Problem, device: torch.device = CPU) -> None:
        self.problem, self.panel, self.device = problem, problem.panel, device
        self._scales = problem.encoding.series
        self._scaled = self.tensor(problem.encoding.targets(self.panel))
        missing = np.isnan(self.panel.values)
        self._observed = self.tensor((~missing).astype(np.float32)) if missing.any() else None
        self._error_scales: dict[Part, ErrorScales] = {}

    def tensor(self, array: np.ndarray) -> Tensor:
        # Arrays from Ray's object store are read-only, which torch does not support.
        return torch.from_numpy(array if array.flags.writeable else array.copy()).to(self.device)

    def history(self, indices: WindowIndex, steps: int) -> Tensor:
        """[windows, steps]. Before a series begins, its first value stands."""
        starts = self.panel.offsets[indices.series]
        if indices.origins.min() >= steps:
            return self._stretches(self._scaled, starts + indices.origins - steps, steps)
        return self._scaled[self._index(starts, indices.origins - steps, steps)]

    def series_index(self, indices: WindowIndex) -> Tensor:
        return self.tensor(self._scales["index"][indices.series])

    def batch(
        self, indices: WindowIndex, shape: Shape, group: int = 1, *, fixed_tables: bool = False
    ) -> Batch:
        """`indices` come in runs of `group`, each of which makes one example.

        With `fixed_tables`, for training windows, the covariates' tables are the same in every batch.
        """
        lookback, first = shape.lookback, indices.origins - shape.lookback
        known = past = static = None
        if shape.known:
            table, starts = self._known if shape.known > shape.calendar else self._calendar
            table = table if shape.calendar else table[:, table.shape[1] - shape.known :]
            known = self._steps(
                table, starts, indices.series, first, lookback + shape.horizon, group, fixed_tables
            )
        if shape.past:
            past = self._steps(
                self._past, self.panel.offsets[:-1], indices.series, first, lookback, group, fixed_tables
            )
        if shape.static:
            static = self._static[self.tensor(indices.series)].view(-1, group, shape.static)
        history = self.history(indices, lookback).view(-1, group, lookback)
        return Batch(history, self.series_index(indices).view(-1, group), known, past, static)

    def target(self, indices: WindowIndex, history: Tensor, weighting: str) -> Target:
        """For the batch whose look-backs are `history`."""
        values, observed = (tensor.view(*history.shape[:-1], -1) for tensor in self._future(indices))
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
        return Actuals(self.tensor(indices.series), scaled, raw, observed)

    def floor(self, indices: WindowIndex) -> Tensor:
        """[windows, 1] The least that may be forecast: 0, standardised, if a series was never negative."""
        bounded = self._scales["nonnegative"][indices.series] & (
            indices.origins <= self._first_negative[indices.series]
        )
        zero = (0 - self._scales["mean"][indices.series]) / self._scales["std"][indices.series]
        return self.tensor(np.where(bounded, zero, -np.inf).astype(np.float32)).unsqueeze(-1)

    def error_scales(self, part: Part) -> ErrorScales:
        if part not in self._error_scales:
            naive_error = self.problem.naive_error(self.problem.start(part))
            self._error_scales[part] = ErrorScales(self._scales["std"].copy(), naive_error)
        return self._error_scales[part]

    def training_values(self) -> list[Tensor]:
        """Each series' standardised training part, with NaN in its gaps."""
        values = self._scaled if self._observed is None else self._scaled.where(self._observed > 0, torch.nan)
        bounds = zip(self.panel.offsets[:-1].tolist(), self.problem.parts.train.tolist(), strict=True)
        return [values[start : start + length] for start, length in bounds]

    def _future(self, indices: WindowIndex) -> tuple[Tensor, Tensor]:
        rows, horizon = self.panel.offsets[indices.series] + indices.origins, self.problem.horizon
        values = self._stretches(self._scaled, rows, horizon)
        if self._observed is None:
            return values, torch.ones_like(values)
        observed = self._stretches(self._observed, rows, horizon)
        return values * observed, observed

    def _stretches(self, flat: Tensor, rows: Ints, steps: int) -> Tensor:
        return flat.unfold(0, steps, 1).index_select(0, self.tensor(rows))

    def _index(self, starts: Ints, first: Ints, steps: int) -> Tensor:
        within = self.tensor(first).unsqueeze(-1) + torch.arange(steps, device=self.device)
        return within.clamp_(min=0).add_(self.tensor(starts).unsqueeze(-1))

    def _steps(
        self, table: Tensor, offsets: Ints, series: Ints, first: Ints, steps: int, group: int, fixed: bool
    ) -> Steps:
        starts = offsets[series]
        if fixed:
            low, high = 0, int((offsets + self.problem.parts.train).max())
        else:
            low, high = int((starts + np.maximum(first, 0)).min()), int((starts + first).max()) + steps
        return Steps(table[low:high], self._index(starts - low, first, steps).view(-1, group, steps))

    @cached_property
    def _raw(self) -> Tensor:
        return self.tensor(np.nan_to_num(self.panel.values.astype(np.float32), copy=False))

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
        elif metric == "mase":
            divisor = self.error_scales("validation").naive_error
        elif metric in ("mape", "smape"):
            divisor = np.hypot(self._scales["mean"], std)
        else:
            divisor = np.ones_like(std)
        weights = std / np.where(divisor > 0, divisor, std)
        return self.tensor((weights / weights.mean()).astype(np.float32))
