"""The scores of quantiles and intervals, summed chunk by chunk."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.adjustment.outliers import with_gaps
from forecast_platform.data.panel import Floats, ranges
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.distribution import DECILES, bounds_of
from forecast_platform.evaluation.scores import Actuals, ErrorScales, Scores

Quantile = Callable[[float], Tensor]
"""From a level between 0 and 1 to forecasts [windows, H]."""

CHARTED_LEVELS = (20.0, 40.0, 60.0, 80.0, 95.0)
"""The intervals whose coverage is always counted."""


class NaiveErrors:
    """For any window, the mean absolute seasonal difference of its series before it, standardised."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __call__(self, indices: WindowIndex) -> Floats:
        """0 where there is none. With a season of history or less, the difference is of one step."""
        errors = self._means(self._seasonal, indices)
        if (short := indices.origins <= self._problem.season).any():
            errors[short] = self._means(self._single, indices[short])
        return errors

    def _means(self, running: tuple[Floats, np.ndarray], indices: WindowIndex) -> Floats:
        first = self._problem.panel.offsets[indices.series]
        total, count = (sums[first + indices.origins] - sums[first] for sums in running)
        return total / np.maximum(count, 1)

    @cached_property
    def _seasonal(self) -> tuple[Floats, np.ndarray]:
        return self._running(self._problem.season)

    @cached_property
    def _single(self) -> tuple[Floats, np.ndarray]:
        return self._running(1)

    def _running(self, lag: int) -> tuple[Floats, np.ndarray]:
        """The sum and the count of the differences before each row."""
        panel = with_gaps(self._problem.panel, self._problem.wild_rows)
        errors = np.full(len(panel.values) + 1, np.nan)
        errors[1 + lag :] = np.abs(panel.values[lag:] - panel.values[:-lag])
        errors[1:] /= np.repeat(self._problem.encoding.series["std"], panel.lengths)
        errors[1 + ranges(panel.offsets[:-1], np.minimum(panel.lengths, lag))] = np.nan
        counts = np.cumsum(~np.isnan(errors), dtype=np.int32)
        return np.cumsum(np.nan_to_num(errors, copy=False), out=errors), counts


class QuantileErrors:
    """Of one chunk of windows. Each level is forecast and compared once."""

    def __init__(self, actuals: Actuals, quantile: Quantile) -> None:
        self.actuals, self._quantile = actuals, quantile
        self._sums: dict[float, tuple[Tensor, float]] = {}

    def pinball(self, level: float) -> Tensor:
        """[windows] Twice the pinball loss, standardised, summed over the weighted steps."""
        return self._compared(level)[0]

    def over_deciles(self) -> Tensor:
        """[windows] The mean of `pinball` over the deciles."""
        return torch.stack([self.pinball(level) for level in DECILES]).mean(0)

    def outside(self, percent: float) -> float:
        """How many actual values lie outside the central interval."""
        return sum(self._compared(level)[1] for level in bounds_of(percent))

    def _compared(self, level: float) -> tuple[Tensor, float]:
        if level not in self._sums:
            error = (self.actuals.scaled - self._quantile(level)).mul_(self.actuals.weighted)
            total = error.sum(-1)
            beyond = error.clamp_(max=0) if level < 0.5 else error.clamp_(min=0)
            loss = level * total - beyond.sum(-1) if level < 0.5 else beyond.sum(-1) - (1 - level) * total
            self._sums[level] = 2 * loss, abs(float(beyond.sign_().sum()))
        return self._sums[level]


def rough_quantiles(point: Tensor, actuals: Actuals, scale: Tensor, floor: Tensor) -> Quantile:
    """A point forecast's deciles from these very errors: quick enough for every check during training."""
    errors = ((actuals.scaled - point) / scale).where((actuals.observed > 0) & (scale > 0), torch.nan)
    by_step = errors.abs().clamp_(max=20).nanmean(0).nan_to_num_(0.0)
    sample = (errors / by_step).flatten()[:: 1 + 2 * (errors.numel() // 2**15)]
    shape = sample.nanquantile(point.new_tensor(DECILES)).nan_to_num_(0.0, 0.0, 0.0)
    offsets = dict(zip(DECILES, shape - shape[len(DECILES) // 2], strict=True))
    return lambda level: torch.addcmul(point, scale, by_step * offsets[level]).clamp_(min=floor)


class QuantileSums:
    """The coverage of intervals, and the normalised quantile loss: twice the pinball loss over Σ|actual|."""

    def __init__(
        self, error_scales: ErrorScales, levels: Iterable[float], quantiles: Iterable[float]
    ) -> None:
        """`levels` are of intervals, in percent; `quantiles` are fractions."""
        self._std, self._levels = torch.from_numpy(error_scales.std), tuple(levels)
        self._losses = {f"quantile_loss_{level:g}": bounds_of(level) for level in self._levels}
        self._losses |= {f"p{100 * level:g}_loss": (level, level) for level in quantiles}
        self._outside = dict.fromkeys(sorted({*CHARTED_LEVELS, *self._levels}), 0.0)
        self._sums: dict[str, float] = defaultdict(float)

    def add(self, errors: QuantileErrors, columns: QuantileErrors) -> None:
        """`errors` are of the distribution, and `columns` of the table's quantiles."""
        actuals = errors.actuals
        self._sums["count"] += float(actuals.observed.sum())
        self._sums["size"] += float((actuals.raw.abs() * actuals.weighted).sum())
        for level in self._outside:
            self._outside[level] += errors.outside(level)
        for name, (low, high) in self._losses.items():
            source = columns if low == high else errors
            rows = (source.pinball(low) + source.pinball(high)).cpu().double() / 2
            self._sums[name] += float(rows @ self._std[actuals.series.cpu()])

    def merge(self, other: "QuantileSums") -> None:
        for level, count in other._outside.items():
            self._outside[level] += count
        for name, total in other._sums.items():
            self._sums[name] += total

    def coverage(self) -> dict[float, float]:
        """By level in percent, the share of the actual values inside the interval."""
        count = self._sums["count"]
        return {level: 1 - outside / count for level, outside in self._outside.items() if count}

    def scores(self) -> Scores:
        coverage, size = self.coverage(), self._sums["size"]
        scores = {f"coverage_{level:g}": coverage.get(level) for level in self._levels}
        return scores | {name: self._sums[name] / size if size else None for name in self._losses}
