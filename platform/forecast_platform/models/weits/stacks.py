"""The two kinds of WEITS stack (section 4.4).

Each takes its convolved input and the input itself, both [R, L, M]. It gives that input less its backcast,
and its forecast [R, H, M]. A stack whose backcast would feed nothing is built without one, and gives None.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Shape
from forecast_platform.models.layers import Dropout, by_replica, uniform

_Layers = list[tuple[Tensor, Tensor]]
"""Each layer's matrix [R, W, W] and bias [R, W, 1]."""


def _xavier(inputs: int, outputs: int) -> float:
    return math.sqrt(6 / (inputs + outputs))


class DenseStack(nn.Module):
    """K doubly residual blocks of width W (equations 3 to 5), folded.

    A block's first layer is linear, and so are the backcasts subtracted before it. So one product with the
    stack's input starts all the blocks, and block j reaches a later block k through the small matrix
    `entry[k] @ backcast[j]`. The residual is formed at the look-back's length only when the stack ends.

    But for `entry`, a matrix's last column is its layer's bias. `gain` scales the first weights of the layers
    that meet the look-back, and `forecast_gain` of those that meet the horizon.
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
        forecast_gain: float,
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
        self._add_layers(
            "forecast", shape.horizon, blocks, bound=forecast_gain * _xavier(width, shape.horizon)
        )
        self.dropout = Dropout(dropout)

    def _add_layers(self, name: str, *size: int, bound: float | None = None) -> None:
        """Add weights [*size, W + 1] with biases of 0. Where the settings leave none, nothing is learned."""
        bound = _xavier(self.width, self.width) if bound is None else bound
        weights = F.pad(torch.empty(*size, self.width).uniform_(-bound, bound), (0, 1))
        if weights.numel():
            self.register_parameter(name, nn.Parameter(weights))
        else:
            self.register_buffer(name, weights, persistent=False)

    def forward(self, x: Tensor, infused: Tensor) -> tuple[Tensor | None, Tensor]:
        blocks, width, (replicas, _, windows) = self.blocks, self.width, x.shape
        entry, basis = by_replica(self.entry, 2), by_replica(self.backcast, 3).flatten(2)
        starts = torch.baddbmm(by_replica(self.entry_bias, 2), entry, x).split(width, 1)
        if blocks > 1:
            couplings = (
                torch.bmm(entry[:, width:], basis[..., : (blocks - 1) * (width + 1)]).neg().split(width, 1)
            )
        masks: Iterator[Tensor] = iter(())
        if self.dropout.active:
            masks = iter(
                self.dropout.mask((replicas, blocks * self.depth, width, windows), starts[0]).unbind(1)
            )
        ones = starts[0].new_ones(replicas, 1, windows)
        layers = (
            self._layers(self.trunk, 1),
            self._layers(self.backcast_head, 1),
            self._layers(self.forecast_head, 2),
        )
        to_backcast: list[Tensor] = []
        to_forecast: list[Tensor] = []
        for block, (hidden, trunk, backcast_head, forecast_head) in enumerate(
            zip(starts, *layers, strict=True)
        ):
            if block:
                earlier = torch.cat(to_backcast, 1)
                hidden = torch.baddbmm(hidden, couplings[block - 1][..., : earlier.shape[1]], earlier)
            hidden = _activated(hidden, next(masks, None))
            for weight, bias in trunk:
                hidden = _activated(torch.baddbmm(bias, weight, hidden), next(masks, None))
            to_backcast += [_head(backcast_head, hidden), ones]
            to_forecast += [_head(forecast_head, hidden), ones]
        coefficients = torch.cat(to_forecast, 1)
        forecast = torch.bmm(by_replica(self.forecast, 3).flatten(2), coefficients)
        if not self.gives_backcast:
            return None, forecast
        if self.backcast_head.numel():
            coefficients = torch.cat(to_backcast, 1)
        # Outside autocast the product adds itself to the input, which saves two passes over the look-back.
        if coefficients.dtype == infused.dtype:
            return torch.baddbmm(infused, basis, coefficients, alpha=-1), forecast
        return infused - torch.bmm(basis, coefficients), forecast

    def _layers(self, weights: Tensor, block_axis: int) -> list[_Layers]:
        """For each block. The last may have none, for a backcast that is not built."""
        found: list[_Layers] = []
        if weights.numel():
            parts = by_replica(weights, 4).movedim(block_axis, 1).split(self.width, -1)
            for matrices, biases in zip(*(part.unbind(1) for part in parts), strict=True):
                found.append(list(zip(matrices.unbind(1), biases.unbind(1), strict=True)))
        return found + [[]] * (self.blocks - len(found))


def _activated(hidden: Tensor, mask: Tensor | None) -> Tensor:
    return hidden.relu() if mask is None else (hidden * mask).relu_()


def _head(layers: _Layers, hidden: Tensor) -> Tensor:
    for weight, bias in layers:
        hidden = torch.baddbmm(bias, weight, hidden).relu_()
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

    def forward(self, x: Tensor, infused: Tensor) -> tuple[Tensor | None, Tensor]:
        decoded = self.core(x[0].T).T.unsqueeze(0)
        return infused - decoded[:, : self.split] if self.split else None, decoded[:, self.split :]
