"""What a WEITS stack first does to its input (section 4.3). Each module maps [R, L, M] to [R, L, M].

With time before the windows, a shift in time is a contiguous slice. A one-channel convolution is then a few
scaled sums of slices, which is many times faster than `conv1d`.
"""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from forecast_platform.models.layers import by_replica, moving_average, uniform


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
        taps, bias = by_replica(self.taps, 2), by_replica(self.bias, 1)
        return _Convolve.apply(x.contiguous(), taps, bias, self.dilations)


def _lags(kernel: int, dilation: int, x: Tensor) -> range:
    """How far back each tap after the first looks in a replica's flattened x, if it reaches a step of it."""
    _, steps, windows = x.shape
    return range(dilation * windows, min(kernel * dilation, steps) * windows, dilation * windows)


class _Convolve(torch.autograd.Function):
    """x + ReLU(c) is max(x, x + c), so a layer is computed in place and leaves only its output to keep."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor, bias: Tensor, dilations: tuple[int, ...]) -> Tensor:
        ctx.lags = [_lags(taps.shape[2], dilation, x) for dilation in dilations]
        states = [x.view(len(x), 1, -1)]
        for (present, *earlier), offset, lags in zip(
            _scalars(taps), bias.T[..., None, None], ctx.lags, strict=True
        ):
            before = states[-1]
            after = (before * (present + 1)).add_(offset)
            for tap, lag in zip(earlier, lags, strict=False):
                after[..., lag:].addcmul_(before[..., :-lag], tap)
            states.append(after.clamp_min_(before))
        ctx.save_for_backward(taps, *states)
        return states[-1].view_as(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        taps, *states = ctx.saved_tensors
        replicas, layers, kernel = taps.shape
        grad = grad_output.reshape(replicas, 1, -1)
        inner, own = torch.empty_like(grad), torch.empty_like(grad)
        grads = taps.new_zeros(layers, 1 + kernel, replicas, 1, 1)
        for layer, (present, *earlier) in reversed(list(enumerate(_scalars(taps)))):
            before, (grad_bias, grad_present, *grad_earlier) = states[layer], grads[layer].unbind()
            torch.gt(states[layer + 1], before, out=inner).mul_(grad)
            torch.sum(inner, 2, keepdim=True, out=grad_bias)
            torch.bmm(inner, before.mT, out=grad_present)
            grad = torch.addcmul(grad, inner, present, out=own)
            for tap, grad_tap, lag in zip(earlier, grad_earlier, ctx.lags[layer], strict=False):
                later = inner[..., lag:]
                torch.bmm(later, before[..., :-lag].mT, out=grad_tap)
                grad[..., :-lag].addcmul_(later, tap)
        grads = grads.view(layers, -1, replicas).permute(2, 0, 1)
        return grad.view(grad_output.shape), grads[..., 1:], grads[..., 0], None


def _scalars(taps: Tensor) -> list[tuple[Tensor, ...]]:
    """[R, layers, kernel] as [R, 1, 1] factors, to look up by layer and then by tap."""
    return [layer.unbind(1) for layer in taps[..., None, None].unbind(1)]


class Pooling(nn.Module):
    """The centred maximum or mean of `kernel` steps, at stride 1."""

    def __init__(self, kernel: int, kind: Literal["max_pool", "average_pool"]) -> None:
        super().__init__()
        self.kernel, self.kind = kernel, kind

    def forward(self, x: Tensor) -> Tensor:
        if self.kind == "average_pool":
            return moving_average(x.mT, self.kernel).mT.contiguous()
        # As channels-last images of M channels, the pooling is vectorised over M.
        images = x.unsqueeze(2).permute(0, 3, 1, 2)
        pooled = F.max_pool2d(images, (self.kernel, 1), stride=1, padding=(self.kernel // 2, 0))
        return pooled.permute(0, 2, 3, 1)[:, : x.shape[1], 0]


class BatchNorm(nn.BatchNorm1d):
    """Batch normalisation of one channel for each replica: over all the steps of all its windows."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self) -> None:
        super().__init__(1)

    def forward(self, x: Tensor) -> Tensor:
        parts = (self.running_mean, self.running_var, self.weight, self.bias)
        mean, variance, weight, bias = (part.view(-1) for part in parts)
        channels = x.reshape(1, len(x), -1)
        # A lone value has no spread to measure.
        measure = self.training and channels.shape[2] > 1
        return F.batch_norm(channels, mean, variance, weight, bias, measure).view(x.shape)
