"""The four ways in which the papers corrupt training inputs, to test robustness."""

import torch
from torch import Tensor

_SPIKE = 3.0
"""In training deviations."""


def corrupt(history: Tensor, kind: str, level: float) -> Tensor:
    """Standardised look-backs [..., L], corrupted afresh.

    multiplicative  each value times 1 + level × Gaussian noise (WEITS)
    swap            two stretches, each a share `level` of the look-back, change places (TreeDRNet)
    spikes          a share `level` of the values jump up or down (TreeDRNet)
    white           Gaussian noise of deviation `level` is added (TreeDRNet)
    """
    if kind == "multiplicative":
        return history * (1 + level * torch.randn_like(history))
    if kind == "white":
        return history + level * torch.randn_like(history)
    if kind == "spikes":
        return history + _SPIKE * torch.randn_like(history).sign() * (torch.rand_like(history) < level)
    if kind == "swap":
        return _swap(history, level)
    return history


def _swap(history: Tensor, level: float) -> Tensor:
    length = history.shape[-1]
    width = min(max(1, round(level * length)), length // 2)
    draws = (
        torch.randint(length - 2 * width + 1, (*history.shape[:-1], 2), device=history.device).sort().values
    )
    first, second = draws[..., :1], draws[..., 1:] + width
    steps = torch.arange(length, device=history.device)
    in_first, in_second = (((steps >= start) & (steps < start + width)).long() for start in (first, second))
    return history.gather(-1, steps + (second - first) * (in_first - in_second))
