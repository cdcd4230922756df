"""Blocks that several networks share."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_DRAWS = 1 << 16


def moving_average(x: Tensor, kernel: int) -> Tensor:
    """The centred mean of `kernel` steps, with the end values repeated. [..., T] to [..., T]."""
    padded = F.pad(x.reshape(-1, 1, x.shape[-1]), (kernel // 2, (kernel - 1) // 2), mode="replicate")
    return padded.unfold(-1, kernel, 1).mean(-1).view(x.shape)


class Dropout(nn.Module):
    """`nn.Dropout`, several times faster on a CPU, where each 64-bit random number decides four elements."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def extra_repr(self) -> str:
        return f"rate={self.rate}"

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.rate == 0:
            return x
        if x.device.type != "cpu":
            return F.dropout(x, self.rate)
        dropped = min(round(self.rate * _DRAWS), _DRAWS - 1)
        bits = torch.empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(1 << 63), None)
        draws = bits.view(torch.int16)[: x.numel()].view(x.shape)
        kept = draws.ge_(dropped - _DRAWS // 2).to(x.dtype)
        return x * kept.mul_(_DRAWS / (_DRAWS - dropped))
