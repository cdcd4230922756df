"""Matrix products, and their first weights."""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

_LEAST_WORK = 1 << 23
"""The multiplications from which oneDNN repays its cost a call."""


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
