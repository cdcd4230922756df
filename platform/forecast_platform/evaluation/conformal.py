"""Split-conformal intervals at any level, calibrated for each step ahead and scaled to each series."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

_LEVELS = np.concatenate([np.linspace(0, 0.98, 50), [0.99, 0.995, 0.999, 1.0]])
_ENOUGH = 400
"""Neighbouring steps are pooled until each step has this many residuals."""
_PRIOR = 2.0
"""How many horizons of its own errors a series needs before they count as much as the panel's."""


def volatility(history: Tensor) -> Tensor:
    """What residuals are measured against: the look-back's deviation, kept above a tenth of training's."""
    return (history.var(-1, correction=0, keepdim=True) + 0.01).sqrt()


@dataclass(frozen=True)
class Calibration:
    widths: NDArray[np.float32]
    """[levels, H] Quantiles of |residual| / (volatility × factor)."""
    factors: NDArray[np.float32]
    """[series]"""
    window: int
    """The steps of look-back over which `volatility` is taken."""

    @classmethod
    def fit(
        cls, residuals: NDArray[np.float32], series: np.ndarray, horizons: np.ndarray, window: int
    ) -> Self:
        """`residuals` is |error| / volatility, [windows, H], with NaN where there is no actual.

        `horizons` says, for each series, how many horizons that do not overlap its residuals amount to.
        """
        seen = ~np.isnan(residuals)
        counts = np.bincount(series, seen.sum(1), len(horizons))
        means = np.bincount(series, np.nansum(residuals, 1), len(horizons)) / np.maximum(counts, 1)
        typical = max(float(means[counts > 0].mean()), 1e-12)
        trust = np.where(counts > 0, horizons / (horizons + _PRIOR), 0.0)
        factors = (trust * means / typical + 1 - trust).astype(np.float32)
        relative = np.ascontiguousarray((residuals / factors[series, None]).T)

        horizon, running = len(relative), np.concatenate([[0], np.cumsum(seen.sum(0))])
        widths = np.empty((len(_LEVELS), horizon), np.float32)
        for step in range(horizon):
            low, high = step, step + 1
            while running[high] - running[low] < _ENOUGH and high - low < horizon:
                low, high = max(low - 1, 0), min(high + 1, horizon)
            pool = np.sort(relative[low:high], axis=None)[: running[high] - running[low]]
            ranks = np.ceil((len(pool) + 1) * _LEVELS).astype(np.int64)
            widths[:, step] = np.concatenate([[0], pool])[np.minimum(ranks, len(pool))]
        return cls(widths, factors, window)

    def half_width(self, level: float, index: Tensor, scale: Tensor) -> Tensor:
        """[windows, H], for a level in percent. `index` is -1 if unseen; `scale` is `volatility`."""
        position = float(np.interp(level / 100, _LEVELS, np.arange(len(_LEVELS))))
        below = min(int(position), len(_LEVELS) - 2)
        width = self.widths[below] + np.float32(position - below) * (
            self.widths[below + 1] - self.widths[below]
        )
        factors = scale.new_tensor(np.append(self.factors, 1.0))
        return scale * factors[index, None] * scale.new_tensor(width)
