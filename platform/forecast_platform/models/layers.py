"""Blocks that several networks share."""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

_DRAWS = 1 << 16
_LEAST_WORK = 1 << 23
"""The multiplications from which oneDNN repays its cost a call."""


def moving_average(x: Tensor, kernel: int) -> Tensor:
    """The centred mean of `kernel` steps, with the end values repeated. [..., T] to [..., T]."""
    steps = x.shape[-1]
    sums = F.pad(x.reshape(-1, 1, steps), (kernel // 2, (kernel - 1) // 2), mode="replicate")
    # Sums of 1, 2, 4, ... steps, one for each set bit of `kernel`, make up the window in few passes.
    total, start = x.new_zeros(()), 0
    for width in (1 << bit for bit in range(kernel.bit_length())):
        if width > 1:
            sums = sums[..., : -width // 2] + sums[..., width // 2 :]
        if kernel & width:
            total, start = total + sums[..., start : start + steps], start + width
    return (total / kernel).view(x.shape)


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


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for two matrices or two equally long stacks of them, by the faster library for their size."""
    if (
        a.device.type == "cpu"
        and a.dtype == b.dtype == torch.float32
        and a.numel() > 0
        and a.shape[-2] * a.shape[-1] * b.shape[-1] >= _LEAST_WORK
        and not torch.is_autocast_enabled("cpu")
        and _onednn_is_faster()
    ):
        return _OneDnnProduct.apply(a, b)
    return a @ b


@cache
def _onednn_is_faster() -> bool:
    """On AMD processors MKL, torch's choice for fp32, runs at half the rate of oneDNN's AVX-512 code."""
    return (
        torch.backends.mkldnn.is_available()
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and "AMD" in str(torch.cpu.get_capabilities().get("cpu_name"))
    )


def _onednn(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim == 3:
        return torch.stack([_onednn(left, right) for left, right in zip(a, b, strict=True)])
    # With gaps in its right operand oneDNN falls back on reference code.
    right = b.mT if b.is_contiguous() else b.mT.contiguous()
    return torch.ops.mkldnn._linear_pointwise(a, right, None, "none", [], "")


class _OneDnnProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return _onednn(a, b)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        needs_a, needs_b = ctx.needs_input_grad
        return _onednn(grad, b.mT) if needs_a else None, _onednn(a.mT, grad) if needs_b else None


def uniform(*size: int, bound: float) -> nn.Parameter:
    """A parameter drawn evenly from ±`bound`."""
    return nn.Parameter(torch.empty(size).uniform_(-bound, bound))
