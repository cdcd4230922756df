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
    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor, bias: Tensor, dilations: tuple[int, ...]) -> Tensor:
        ctx.lags = [_lags(taps.shape[1], dilation, x) for dilation in dilations]
        flat, saved = x.view(-1), []
        for (present, *earlier), offset, lags in zip(taps, bias, ctx.lags, strict=True):
            active = (flat * present).add_(offset)
            for tap, lag in zip(earlier, lags, strict=False):
                active[lag:].addcmul_(flat[:-lag], tap)
            saved += [flat, active.relu_()]
            flat = flat + active
        ctx.save_for_backward(taps, *saved)
        return flat.view(x.shape)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        taps, *saved = ctx.saved_tensors
        grad = grad_output.clone(memory_format=torch.contiguous_format).view(-1)
        grad_taps, grad_bias = torch.zeros_like(taps), taps.new_empty(len(taps))
        for layer in reversed(range(len(taps))):
            flat, active = saved[2 * layer : 2 * layer + 2]
            inner = torch.ops.aten.threshold_backward(grad, active, 0)
            torch.sum(inner, 0, out=grad_bias[layer])
            for tap, grad_tap, lag in zip(taps[layer], grad_taps[layer], (0, *ctx.lags[layer]), strict=False):
                later, end = inner[lag:], len(flat) - lag
                torch.dot(later, flat[:end], out=grad_tap)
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
