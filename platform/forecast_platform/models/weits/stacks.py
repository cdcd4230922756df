"""The two kinds of WEITS stack (section 4.4). Each maps [L, M] to a backcast [L, M] and a forecast [H, M].

A stack whose backcast would feed nothing is built without one, and returns None for it.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from forecast_platform.models.inputs import Shape
from forecast_platform.models.layers import Dropout, product, uniform


def _xavier(inputs: int, outputs: int) -> float:
    return math.sqrt(6 / (inputs + outputs))


class DenseStack(nn.Module):
    """K doubly residual blocks of width W (equations 3 to 5), folded.

    A block's first layer is linear, and so are the backcasts subtracted before it. So one product with the
    stack's input starts all the blocks, and block j reaches a later block k through the small matrix
    `entry[k] @ backcast[j]`. The residual is never formed at the look-back's length.

    Hidden vectors carry a last element of 1, so a matrix's last column is its layer's bias. `gain` scales
    the first weights of the layers that meet the look-back or the horizon.
    """

    trunk: Tensor
    backcast_head: Tensor
    forecast_head: Tensor
    backcast: Tensor
    forecast: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        blocks: int,
        width: int,
        depth: int,
        head_depth: int,
        gain: float,
        dropout: float,
        backcast: bool,
    ) -> None:
        super().__init__()
        self.blocks, self.width, self.depth, self.gives_backcast = blocks, width, depth, backcast
        casting = blocks if backcast else blocks - 1
        self.entry = uniform(blocks * width, shape.lookback, bound=gain * _xavier(shape.lookback, width))
        self.entry_bias = nn.Parameter(torch.zeros(blocks * width, 1))
        self._add_layers("trunk", blocks, depth - 1, width)
        self._add_layers("backcast_head", casting, head_depth, width)
        self._add_layers("forecast_head", head_depth, blocks, width)
        self._add_layers("backcast", shape.lookback, casting, bound=gain * _xavier(width, shape.lookback))
        self._add_layers("forecast", shape.horizon, blocks, bound=gain * _xavier(width, shape.horizon))
        self.dropout = Dropout(dropout)

    def _add_layers(self, name: str, *size: int, bound: float | None = None) -> None:
        """Add weights [*size, W + 1] with biases of 0. Where the settings leave none, nothing is learned."""
        bound = bound or _xavier(self.width, self.width)
        weights = F.pad(torch.empty(*size, self.width).uniform_(-bound, bound), (0, 1))
        if weights.numel():
            self.register_parameter(name, nn.Parameter(weights))
        else:
            self.register_buffer(name, weights, persistent=False)

    def forward(self, x: Tensor) -> tuple[Tensor | None, Tensor]:
        basis, heads = self.backcast.flatten(1), self.backcast_head
        if not self.gives_backcast:
            heads = F.pad(heads, (0, 0, 0, 0, 0, 0, 0, 1))
        starts = (product(self.entry, x) + self.entry_bias).view(self.blocks, self.width, -1)
        coupling = product(self.entry, basis).to(x.dtype).unflatten(0, (self.blocks, self.width))
        masks = self.dropout.mask(starts.expand(self.depth, -1, -1, -1)) if self.dropout.active else None
        layers = torch.cat([self.trunk, heads], 1)
        hidden, coefficients = _Blocks.apply(starts, coupling, layers, masks, self.depth)
        for layer in self.forecast_head:
            hidden = F.pad(torch.bmm(layer, hidden).relu_(), (0, 0, 0, 1), value=1.0)
        forecast = product(self.forecast.flatten(1), hidden.flatten(0, 1))
        return product(basis, coefficients.flatten(0, 1)) if self.gives_backcast else None, forecast


def _grid(matrices: Tensor) -> list[tuple[Tensor, ...]]:
    """[A, B, ...] as views to look up by [a][b]. Indexing a tensor costs as much as one of these products."""
    return [row.unbind() for row in matrices.unbind()]


class _Blocks(torch.autograd.Function):
    """The part of a stack that must run in order. Its products are tiny, and autograd's bookkeeping for each
    would cost more than they do.

    Takes `starts` [K, W, M], `coupling` [K, W, backcasts × (W + 1)], the `layers` after the first
    [K, layers, W, W + 1] and the trunk's dropout `masks` [depth, K, W, M]. Returns each block's hidden vector
    and its backcast coefficients, both [K, W + 1, M].
    """

    @staticmethod
    def forward(
        ctx: Any, starts: Tensor, coupling: Tensor, layers: Tensor, masks: Tensor | None, depth: int
    ) -> tuple[Tensor, Tensor]:
        blocks, width, rows = starts.shape
        states = starts.new_ones(layers.shape[1] + 1, blocks, width + 1, rows)
        coefficients, outputs = states[-1].flatten(0, 1), states[:, :, :width]
        inputs, weights, kept = _grid(states[:-1]), _grid(layers), [] if masks is None else _grid(masks)
        for k, steps in enumerate(zip(*_grid(outputs), strict=True)):
            done = k * (width + 1)
            for layer, output in enumerate(steps):
                if layer == 0:
                    torch.addmm(starts[k], coupling[k, :, :done], coefficients[:done], alpha=-1, out=output)
                else:
                    torch.mm(weights[k][layer - 1], inputs[layer - 1][k], out=output)
                output.relu_()
                if layer < len(kept):
                    output.mul_(kept[layer][k])
        ctx.depth = depth
        ctx.save_for_backward(states, coupling, layers, masks)
        return states[depth - 1], states[-1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_hidden: Tensor, grad_coefficients: Tensor) -> tuple[Tensor | None, ...]:
        states, coupling, layers, masks = ctx.saved_tensors
        blocks, width = coupling.shape[:2]
        slopes = states[:, :, :width].sign()
        if masks is not None:
            slopes[: ctx.depth].mul_(masks)
        grads = torch.zeros_like(states)
        grads[ctx.depth - 1].add_(grad_hidden)
        grads[-1].add_(grad_coefficients)
        earlier, grad_outputs = grads[-1].flatten(0, 1), grads[:, :, :width]
        outputs, slope, weights = _grid(grad_outputs), _grid(slopes), _grid(layers[..., :width].mT)
        for k in reversed(range(blocks)):
            for layer in reversed(range(layers.shape[1])):
                outputs[layer][k].addmm_(weights[k][layer], outputs[layer + 1][k].mul_(slope[layer + 1][k]))
            outputs[0][k].mul_(slope[0][k])
            if done := k * (width + 1):
                earlier[:done].addmm_(coupling[k, :, :done].T, outputs[0][k], alpha=-1)
        grad_starts = grad_outputs[0].contiguous()
        grad_coupling = grad_starts @ states[-1].flatten(0, 1)[: coupling.shape[2]].T
        # A block is reached only by those before it.
        signs = coupling.new_full((blocks, blocks), -1).tril_(-1).repeat_interleave(width + 1, 1)
        grad_coupling.mul_(signs[:, None, : coupling.shape[2]])
        grad_layers = (grad_outputs[1:] @ states[:-1].mT).transpose(0, 1)
        return grad_starts, grad_coupling, grad_layers, None, None


class InformerStack(nn.Module):
    """An Informer whose decoder gives the backcast and the forecast, one after the other (section 4.4.2)."""

    def __init__(self, shape: Shape, *, backcast: bool, **sizes: Any) -> None:
        from forecast_platform.models.backbones.informer import InformerCore

        super().__init__()
        self.split = shape.lookback if backcast else 0
        self.core = InformerCore(shape.lookback, self.split + shape.horizon, backcast=backcast, **sizes)

    def forward(self, x: Tensor) -> tuple[Tensor | None, Tensor]:
        decoded = self.core(x.T).T
        return decoded[: self.split] if self.split else None, decoded[self.split :]
