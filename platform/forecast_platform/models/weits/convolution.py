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

_MOMENTUM = 0.1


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
        for present, earlier, offset, lags in zip(taps[:, 0] + 1, taps[:, 1:], bias, ctx.lags, strict=True):
            before = states[-1]
            after = (before * present).add_(offset)
            for tap, lag in zip(earlier, lags, strict=False):
                after[lag:].addcmul_(before[:-lag], tap)
            states.append(after.clamp_min_(before))
        ctx.save_for_backward(taps, *states)
        return states[-1].view_as(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        taps, *states = ctx.saved_tensors
        grad = grad_output.reshape(-1)
        inner, own = torch.empty_like(grad), torch.empty_like(grad)
        grads = taps.new_zeros(len(taps), 1 + taps.shape[1])
        for layer in reversed(range(len(taps))):
            before, (present, *earlier) = states[layer], taps[layer].unbind()
            grad_bias, grad_present, *grad_earlier = grads[layer].unbind()
            torch.gt(states[layer + 1], before, out=inner).mul_(grad)
            torch.sum(inner, 0, out=grad_bias)
            torch.dot(inner, before, out=grad_present)
            grad = torch.addcmul(grad, inner, present, out=own)
            for tap, grad_tap, lag in zip(earlier, grad_earlier, ctx.lags[layer], strict=False):
                later = inner[lag:]
                torch.dot(later, before[:-lag], out=grad_tap)
                grad[:-lag].addcmul_(later, tap)
        return grad.view(grad_output.shape), grads[:, 1:], grads[:, 0], None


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
        if not self.training or x.numel() == 1:
            scale = self.weight * (self.running_var + self.eps).rsqrt()
            return (x * scale).add_(self.bias - self.running_mean * scale)
        return _Normalise.apply(x.contiguous(), self.weight, self.bias, self)


class _Normalise(torch.autograd.Function):
    """Torch shares its batch norm out by channel, and is slow on one. Dot products give the same sums."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: BatchNorm) -> Tensor:
        flat, size = x.view(-1), x.numel()
        mean = flat.mean()
        centred = flat - mean
        variance = centred.dot(centred) / size
        norm.running_mean.lerp_(mean, _MOMENTUM)
        norm.running_var.lerp_(variance * (size / (size - 1)), _MOMENTUM)
        inverse = (variance + norm.eps).rsqrt()
        scale = weight * inverse
        ctx.save_for_backward(flat, mean, inverse, scale)
        return centred.mul_(scale).add_(bias).view_as(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        flat, mean, inverse, scale = ctx.saved_tensors
        grad, centred = grad_output.reshape(-1), flat - mean
        grad_weight, grad_bias = grad.dot(centred) * inverse, grad.sum()
        share = scale / -len(flat)
        grad = centred.mul_(share * inverse * grad_weight).add_(share * grad_bias).addcmul_(grad, scale)
        return grad.view(grad_output.shape), grad_weight[None], grad_bias[None], None
