"""Informer (Zhou et al., 2021): sparse attention, a distilling encoder and a one-pass decoder."""

import math

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.backbones.presets import FULL_TRANSFORMER, paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout
from forecast_platform.models.layers.attention import Block, ProbSparse, TransformerSettings, with_neighbours
from forecast_platform.models.network import Input, Network
from forecast_platform.models.settings import Count


class InformerConfig(TransformerSettings):
    decoder_depth: Count = 1
    """Decoder layers."""
    factor: Count = 5
    """Of T queries, `factor` × ln T attend."""
    distil: bool = True
    """Halve the sequence between encoder layers."""
    calendar: bool = True
    """Add an embedding of the calendar to each step."""

    learning_rate: float = Field(4e-3, gt=0)
    """Adam's peak learning rate."""
    batch_size: Count = 32
    """Windows a step."""
    max_steps: Count = 800
    """The most optimiser steps."""
    check_every: Count = 100
    """Steps between checks on validation."""

    @classmethod
    def default_lookback(cls, suggested: int, horizon: int) -> int:
        return min(suggested, 96)


class Informer(Network):
    """A transformer over single steps whose attention costs T ln T."""

    Config = InformerConfig
    uses = frozenset({"calendar"})
    presets = paper_preset(**FULL_TRANSFORMER)

    def __init__(self, config: InformerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.marks = shape.calendar if config.calendar else 0
        self.core = InformerCore(
            shape.lookback,
            shape.horizon,
            hidden_size=config.hidden_size,
            heads=config.heads,
            encoder_layers=config.depth,
            decoder_layers=config.decoder_depth,
            dropout=config.dropout,
            marks=self.marks,
            expansion=config.expansion,
            factor=config.factor,
            distil=config.distil,
        )

    @classmethod
    def inputs(cls, config: InformerConfig) -> frozenset[Input]:
        return cls.uses if config.calendar else frozenset()

    def forward(self, batch: Batch) -> Tensor:
        marks = None
        if self.marks and batch.known is not None:
            marks = batch.known.gather()[..., : self.marks].flatten(0, 1)
        return self.core(batch.history.flatten(0, 1), marks).unflatten(0, batch.history.shape[:2])


class InformerCore(nn.Module):
    """Maps values [M, lookback] to [M, outputs].

    The decoder reads the later half of the look-back, then a zero for each step ahead. With `backcast`
    it reads the whole look-back, and the first `lookback` outputs stand for those steps. `marks` is
    [M, lookback + steps ahead, marks]. A token holds `patch` steps; there are no marks for longer ones.
    """

    positions: Tensor

    def __init__(
        self,
        lookback: int,
        outputs: int,
        *,
        hidden_size: int,
        heads: int,
        encoder_layers: int,
        decoder_layers: int,
        dropout: float,
        marks: int = 0,
        expansion: int = 2,
        factor: int = 5,
        distil: bool = True,
        backcast: bool = False,
        patch: int = 1,
    ) -> None:
        super().__init__()
        ahead = outputs - lookback if backcast else outputs
        self.patch, self.past = patch, math.ceil(lookback / patch)
        self.start = 0 if backcast else self.past // 2
        self.padding = -lookback % patch, ahead + -ahead % patch
        end = (self.past - self.start) * patch + ahead
        self.outputs = slice(end - outputs, end)
        tokens = self.past + math.ceil(ahead / patch)
        self.register_buffer("positions", _sinusoids(tokens, hidden_size), persistent=False)
        self.encoder_embedding = nn.Linear(3 * patch + marks, hidden_size)
        self.decoder_embedding = nn.Linear(3 * patch + marks, hidden_size)
        self.dropout = Dropout(dropout)
        sizes = hidden_size, heads, expansion, dropout
        self.encoder = nn.Sequential()
        for layer in range(encoder_layers):
            if layer and distil:
                self.encoder.append(_Distil(hidden_size))
            self.encoder.append(Block(*sizes, attend=ProbSparse(factor)))
        self.decoder = nn.ModuleList(
            Block(*sizes, attend=ProbSparse(factor, causal=True), cross=True) for _ in range(decoder_layers)
        )
        self.head = nn.Linear(hidden_size, patch)

    def forward(self, values: Tensor, marks: Tensor | None = None) -> Tensor:
        steps = with_neighbours(F.pad(values, self.padding).unflatten(1, (-1, self.patch)))
        if marks is not None:
            steps = torch.cat([steps, marks], -1)
        past = self.encoder_embedding(steps[:, : self.past]) + self.positions[: self.past]
        memory = self.encoder(self.dropout(past))
        tokens = self.dropout(self.decoder_embedding(steps[:, self.start :]) + self.positions[self.start :])
        for block in self.decoder:
            tokens = block(tokens, memory)
        return self.head(tokens).flatten(1)[:, self.outputs]


class _Distil(nn.Module):
    """A convolution, ELU and max pooling, which halve a sequence."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = nn.Linear(3 * width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        features = F.elu(self.convolution(with_neighbours(tokens)))
        return F.max_pool1d(features.transpose(1, 2), 3, stride=2, padding=1).transpose(1, 2)


def _sinusoids(length: int, width: int) -> Tensor:
    angles = torch.outer(torch.arange(length), 10_000.0 ** (-torch.arange(0, width, 2) / width))
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)[:, :width]
