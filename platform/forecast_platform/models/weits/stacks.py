"""The two kinds of WEITS stack (section 4.4).

Each maps [R, L, M] to a backcast [R, L, M] and a forecast [R, H, M].
A stack whose backcast would feed nothing is built without one, and returns None for it.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Shape
from forecast_platform.models.layers import Dropout, by_replica, uniform


def _xavier(inputs: int, outputs: int) -> float:
    return math.sqrt(6 / (inputs + outputs))


class DenseStack(nn.Module):
    """K doubly residual blocks of width W (equations 3 to 5).

    `entry` is each block's first layer. In the other matrices, the last column is the layer's bias. `gain`
    scales the first weights of the layers that meet the look-back or the horizon.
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
        self.blocks, self.width, self.gives_backcast = blocks, width, backcast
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
        entries = by_replica(self.entry, 2).split(self.width, 1)
        biases = by_replica(self.entry_bias, 2).split(self.width, 1)
        trunks, backcast_heads = self._layers(self.trunk, 1), self._layers(self.backcast_head, 1)
        forecast_heads = self._layers(self.forecast_head, 2)
        bases = by_replica(self.backcast, 3).unbind(2) if self.backcast.numel() else ()
        backcast, coefficients = None, []
        for block, (entry, bias) in enumerate(zip(entries, biases, strict=True)):
            hidden = self.dropout(torch.baddbmm(bias, entry, x if backcast is None else x - backcast).relu_())
            for layer in trunks[block]:
                hidden = self.dropout(torch.bmm(layer, _with_ones(hidden)).relu_())
            hidden = _with_ones(hidden)
            coefficients.append(_head(forecast_heads[block], hidden))
            if block < len(bases):
                theta = _head(backcast_heads[block], hidden)
                backcast = (
                    torch.bmm(bases[block], theta)
                    if backcast is None
                    else torch.baddbmm(backcast, bases[block], theta)
                )
        forecast = torch.bmm(by_replica(self.forecast, 3).flatten(2), torch.cat(coefficients, 1))
        return backcast if self.gives_backcast else None, forecast

    def _layers(self, weights: Tensor, block_axis: int) -> list[tuple[Tensor, ...]]:
        """For each block, its layers [R, W, W + 1]."""
        if not weights.numel():
            return [()] * self.blocks
        return [block.unbind(1) for block in by_replica(weights, 4).unbind(block_axis)]


def _with_ones(hidden: Tensor) -> Tensor:
    return torch.cat([hidden, hidden.new_ones(()).expand(len(hidden), 1, hidden.shape[2])], 1)


def _head(layers: tuple[Tensor, ...], hidden: Tensor) -> Tensor:
    for layer in layers:
        hidden = _with_ones(torch.bmm(layer, hidden).relu_())
    return hidden


class InformerStack(nn.Module):
    """An Informer whose decoder gives the backcast and the forecast, one after the other (section 4.4.2).

    It cannot pack: R is 1.
    """

    def __init__(self, shape: Shape, *, backcast: bool, **sizes: Any) -> None:
        from forecast_platform.models.backbones.informer import InformerCore

        super().__init__()
        self.split = shape.lookback if backcast else 0
        self.core = InformerCore(shape.lookback, self.split + shape.horizon, backcast=backcast, **sizes)

    def forward(self, x: Tensor) -> tuple[Tensor | None, Tensor]:
        decoded = self.core(x[0].T).T.unsqueeze(0)
        return decoded[:, : self.split] if self.split else None, decoded[:, self.split :]
