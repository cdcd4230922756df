"""Dropout."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_DRAWS = 1 << 16


class Dropout(nn.Module):
    """`nn.Dropout`, several times faster on a CPU, where each 64-bit random number decides four elements."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def extra_repr(self) -> str:
        return f"rate={self.rate}"

    @property
    def active(self) -> bool:
        return self.training and self.rate > 0

    def mask(self, like: Tensor) -> Tensor:
        """0 where an element is dropped, and elsewhere the factor that keeps the mean."""
        if like.device.type != "cpu":
            return F.dropout(torch.ones_like(like), self.rate)
        dropped = min(round(self.rate * _DRAWS), _DRAWS - 1)
        bits = torch.empty(-(-like.numel() // 4), dtype=torch.int64).random_(-(1 << 63), None)
        draws = bits.view(torch.int16)[: like.numel()].view(like.shape)
        return draws.ge_(dropped - _DRAWS // 2).to(like.dtype).mul_(_DRAWS / (_DRAWS - dropped))

    def forward(self, x: Tensor) -> Tensor:
        if not self.active:
            return x
        return x * self.mask(x) if x.device.type == "cpu" else F.dropout(x, self.rate)
