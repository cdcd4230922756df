"""The symmetric split-conformal intervals that bundles of format 1 hold, and go on giving."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_LEVELS = np.concatenate([np.linspace(0, 0.98, 50), [0.99, 0.995, 0.999, 1.0]])


@dataclass(frozen=True)
class SymmetricCalibration:
    widths: NDArray[np.float32]
    """[levels, H] Quantiles of |residual| / (volatility × factor)."""
    factors: NDArray[np.float32]
    """[series]"""
    window: int
    """The steps of look-back whose deviation is the volatility."""

    def distribution(
        self, point: Tensor, history: Tensor, index: Tensor, floor: Tensor
    ) -> "SymmetricDistribution":
        """`index` is each window's series in training, or -1."""
        volatility = (history.var(-1, correction=0, keepdim=True) + 0.01).sqrt()
        factors = point.new_tensor(np.append(self.factors, 1.0))[index, None]
        return SymmetricDistribution(point, volatility * factors, self.widths, torch.minimum(floor, point))


@dataclass(frozen=True)
class SymmetricDistribution:
    point: Tensor
    scale: Tensor
    widths: NDArray[np.float32]
    floor: Tensor

    def quantile(self, level: float) -> Tensor:
        position = float(np.interp(abs(2 * level - 1), _LEVELS, np.arange(len(_LEVELS))))
        below = min(int(position), len(_LEVELS) - 2)
        width = self.widths[below] + np.float32(position - below) * (
            self.widths[below + 1] - self.widths[below]
        )
        offset = self.scale * self.point.new_tensor(np.sign(level - 0.5) * width)
        return torch.maximum(self.point + offset, self.floor)
