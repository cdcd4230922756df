"""SCINet (Liu et al., 2022): a tree that splits a series into even and odd steps, and lets them interact.

All the blocks of a level run as one grouped convolution, on [M, sub-sequences, steps].
"""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.backbones.presets import paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Count, Rate, Settings


class SCINetConfig(Settings):
    levels: int = Field(3, ge=1, le=6)
    """Levels of the tree. Each halves the sub-sequences."""
    hidden_size: Count = 4
    """Channels between the two convolutions of an interaction."""
    kernel: Count = 5
    """Steps that the first of them spans."""
    dropout: Rate = 0.1
    """Dropout on those channels."""

    batch_size: Count = 64
    """Windows a step."""
    max_steps: Count = 600
    """The most optimiser steps."""
    check_every: Count = 100
    """Steps between checks on validation."""

    @classmethod
    def default_lookback(cls, suggested: int, horizon: int) -> int:
        return min(suggested, 336)


class SCINet(Network):
    """Adds to the look-back what a tree of interacting sub-sequences makes of it, then maps it linearly."""

    Config = SCINetConfig
    presets = paper_preset(lookback=336, dropout=0.5, learning_rate=1e-3)

    def __init__(self, config: SCINetConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.padding = -shape.lookback % 2**config.levels
        self.levels = nn.ModuleList(_Level(config, 2**level) for level in range(config.levels))
        self.head = nn.Linear(shape.lookback, shape.horizon, bias=False)
        nn.init.normal_(self.head.weight, std=0.1 / shape.lookback)

    def forward(self, batch: Batch) -> Tensor:
        x = F.pad(batch.history.flatten(0, 1).unsqueeze(1), (self.padding, 0), mode="replicate")
        for level in self.levels:
            x = level(x)
        for _ in self.levels:
            x = x.unflatten(1, (-1, 2)).mT.flatten(2)
        return self.head(batch.history + x[..., self.padding :].view_as(batch.history))


class _Level(nn.Module):
    """[M, blocks, T] to [M, 2 × blocks, T / 2]: each block's even steps, then its odd ones."""

    def __init__(self, config: SCINetConfig, blocks: int) -> None:
        super().__init__()
        self.scale, self.shift = _interaction(config, 2 * blocks), _interaction(config, 2 * blocks)

    def forward(self, x: Tensor) -> Tensor:
        halves = x.unflatten(2, (-1, 2)).mT.flatten(1, 2)
        scaled = halves * _swapped(self.scale(halves)).exp()
        return scaled + _swapped(self.shift(scaled))


def _interaction(config: SCINetConfig, halves: int) -> nn.Module:
    """For each half, two convolutions of its own that keep the length."""
    hidden, reach = halves * config.hidden_size, config.kernel + 1
    return nn.Sequential(
        nn.ReplicationPad1d((reach // 2, reach - reach // 2)),
        nn.Conv1d(halves, hidden, config.kernel, groups=halves),
        nn.LeakyReLU(),
        Dropout(config.dropout),
        nn.Conv1d(hidden, halves, 3, groups=halves),
        nn.Tanh(),
    )


def _swapped(halves: Tensor) -> Tensor:
    """Each half in the place of the other half of its block."""
    return torch.flip(halves.unflatten(1, (-1, 2)), [2]).flatten(1, 2)
