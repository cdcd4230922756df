"""What a WEITS stack first does to its input (section 4.3). Each module maps [L, M] to [L, M].

With time as the first axis, a shift in time is a contiguous slice. A one-channel convolution is then a few
scaled sums of slices, which is many times faster than `conv1d`.
"""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from forecast_platform.models.layers import moving_average, uniform


class CausalConvolution(nn.Module):
    """For each dilation, x + ReLU(convolution of x), with zeros before the look-back."""

    def __init__(self, kernel: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.dilations = tuple(dilations)
        # Xavier's bound for one channel is near 1, at which four layers would bury the input.
        self.taps = uniform(len(dilations), kernel, bound=0.3 / kernel)
        """[layers, kernel], the present step first."""
        self.bias = uniform(len(dilations), bound=0.1)

    def forward(self, x: Tensor) -> Tensor:
        return _Convolve.apply(x.contiguous(), self.taps, self.bias, self.dilations)


def _lags(kernel: int, dilation: int, x: Tensor) -> range:
    """How far back each tap after the first looks in the flattened x, for those that reach a step of it."""
    return range(dilation * x.shape[1], min(kernel * dilation, len(x)) * x.shape[1], dilation * x.shape[1])


class _Convolve(torch.autograd.Function):
    """x + ReLU(c) is max(x, x + c), so a layer is computed in place and leaves only its output to keep."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor, bias: Tensor, dilations: tuple[int, ...]) -> Tensor:
        ctx.lags = [_lags(taps.shape[1], dilation, x) for dilation in dilations]
        states = [x.view(-1)]
        # Torch vectorises an operation on one scalar but not on two, so the bias becomes a row.
        rows = bias[:, None].repeat(1, x.shape[1])
        for present, earlier, row, lags in zip(taps[:, 0] + 1, taps[:, 1:], rows, ctx.lags, strict=True):
            before = states[-1]
            after = torch.addcmul(row, before.view_as(x), present).view(-1)
            for tap, lag in zip(earlier, lags, strict=False):
                after[lag:].addcmul_(before[:-lag], tap)
            states.append(after.clamp_min_(before))
        ctx.save_for_backward(taps, *states)
        return states[-1].view_as(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        taps, *states = ctx.saved_tensors
        grad = grad_output.clone(memory_format=torch.contiguous_format).view(-1)
        inner, grad_taps, grad_bias = (
            torch.empty_like(grad),
            torch.zeros_like(taps),
            torch.empty_like(taps[:, 0]),
        )
        for layer in reversed(range(len(taps))):
            before, lags = states[layer], (0, *ctx.lags[layer])
            torch.gt(states[layer + 1], before, out=inner).mul_(grad)
            torch.sum(inner, 0, out=grad_bias[layer])
            for tap, grad_tap, lag in zip(taps[layer], grad_taps[layer], lags, strict=False):
                later, end = inner[lag:], len(inner) - lag
                torch.dot(later, before[:end], out=grad_tap)
                grad[:end].addcmul_(later, tap)
        return grad.view(grad_output.shape), grad_taps, grad_bias, None


class Pooling(nn.Module):
    """The centred maximum or mean of `kernel` steps, at stride 1."""

    def __init__(self, kernel: int, kind: Literal["max_pool", "average_pool"]) -> None:
        super().__init__()
        self.kernel, self.kind = kernel, kind

    def forward(self, x: Tensor) -> Tensor:
        if self.kind == "average_pool":
            return moving_average(x.T, self.kernel).T.contiguous()
        # As one channels-last image of M channels, the pooling is vectorised over M.
        image = x[None, :, None].permute(0, 3, 1, 2)
        pooled = F.max_pool2d(image, (self.kernel, 1), stride=1, padding=(self.kernel // 2, 0))
        return pooled.permute(0, 2, 3, 1)[0, : len(x), 0]


class BatchNorm(nn.BatchNorm1d):
    """Batch normalisation of one channel: over all the steps of all the windows."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self) -> None:
        super().__init__(1)

    def forward(self, x: Tensor) -> Tensor:
        # A lone value has no spread to measure.
        measure = self.training and x.numel() > 1
        flat = x.reshape(1, 1, -1)
        return F.batch_norm(
            flat, self.running_mean, self.running_var, self.weight, self.bias, measure
        ).view_as(x)
