"""Autoformer (Wu et al., 2021): auto-correlation in place of attention, and a decomposition after each step.

Tokens are [M, T, D]: M series of T steps of width D.
"""

import math

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.backbones.presets import FULL_TRANSFORMER, paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout, moving_average
from forecast_platform.models.layers.attention import Attention, TransformerSettings, with_neighbours
from forecast_platform.models.network import Input, Network
from forecast_platform.models.settings import Count


class AutoformerConfig(TransformerSettings):
    decoder_depth: Count = 1
    """Decoder layers."""
    factor: Count = 3
    """Of T delays, the `factor` × ln T with the highest correlation are kept."""
    kernel: Count = 25
    """Steps in the moving average that gives the trend."""
    calendar: bool = True
    """Add an embedding of the calendar to each step."""

    hidden_size: Count = 16
    """The width of a token."""
    depth: Count = 1
    """Encoder layers."""
    learning_rate: float = Field(4e-3, gt=0)
    """Adam's peak learning rate."""
    batch_size: Count = 32
    """Windows a step."""
    max_steps: Count = 600
    """The most optimiser steps."""
    check_every: Count = 100
    """Steps between checks on validation."""

    @classmethod
    def default_lookback(cls, suggested: int, horizon: int) -> int:
        return min(suggested, 96)


class Autoformer(Network):
    """A transformer that adds up delayed copies of a series, and sets its trend aside layer by layer."""

    Config = AutoformerConfig
    uses = frozenset({"calendar"})
    presets = paper_preset(**FULL_TRANSFORMER)

    def __init__(self, config: AutoformerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.kernel, self.horizon = config.kernel, shape.horizon
        self.marks = shape.calendar if config.calendar else 0
        width = config.hidden_size
        self.encoder_embedding = nn.Linear(3 + self.marks, width, bias=False)
        self.decoder_embedding = nn.Linear(3 + self.marks, width, bias=False)
        self.dropout = Dropout(config.dropout)
        self.encoder = nn.ModuleList(_Layer(config, cross=False) for _ in range(config.depth))
        self.decoder = nn.ModuleList(_Layer(config, cross=True) for _ in range(config.decoder_depth))
        self.trends = nn.ModuleList(nn.Linear(3 * width, 1, bias=False) for _ in self.decoder)
        self.encoder_norm, self.decoder_norm = _SeasonalNorm(width), _SeasonalNorm(width)
        self.head = nn.Linear(width, 1)

    @classmethod
    def inputs(cls, config: AutoformerConfig) -> frozenset[Input]:
        return cls.uses if config.calendar else frozenset()

    def forward(self, batch: Batch) -> Tensor:
        history = batch.history.flatten(0, 1)
        lookback, start = history.shape[1], history.shape[1] // 2
        seasonal = F.pad(history - moving_average(history, self.kernel), (0, self.horizon))
        past, ahead = (with_neighbours(x.unsqueeze(-1)) for x in (history, seasonal[:, start:]))
        if self.marks and batch.known is not None:
            marks = batch.known.gather()[..., : self.marks].flatten(0, 1)
            past, ahead = torch.cat([past, marks[:, :lookback]], -1), torch.cat([ahead, marks[:, start:]], -1)

        memory = self.dropout(self.encoder_embedding(past))
        for layer in self.encoder:
            memory, _ = layer(memory)
        memory = self.encoder_norm(memory)
        tokens, trend = self.dropout(self.decoder_embedding(ahead)), history.mean(-1)[:, None, None]
        for layer, projection in zip(self.decoder, self.trends, strict=True):
            tokens, removed = layer(tokens, memory)
            trend = trend + projection(with_neighbours(removed))
        forecast = trend + self.head(self.decoder_norm(tokens))
        return forecast[:, -self.horizon :, 0].unflatten(0, batch.history.shape[:2])


class AutoCorrelation(nn.Module):
    """For each head, a mean of the values rolled by the delays at which the keys best match the queries."""

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Each is [M, heads, T, D / heads]. Keys and values are cut, or padded with 0, to the queries' T."""
        length, width = query.shape[-2:]
        queries, keys, values = (torch.fft.rfft(x.mT.float(), length) for x in (query, key, value))
        correlation = torch.fft.irfft((queries * keys.conj()).sum(-2), length) / (length * width)
        best, delays = correlation.topk(min(max(int(self.factor * math.log(length)), 1), length))
        weights = torch.zeros_like(correlation).scatter(-1, delays, best.softmax(-1))
        # A weighted sum of rolls is a circular convolution, so its cost is the same for any number of delays.
        return torch.fft.irfft(values * torch.fft.rfft(weights).unsqueeze(-2), length).mT


class _Layer(nn.Module):
    """Gives the seasonal part of its tokens, and the sum of the trends that it removed on the way."""

    def __init__(self, config: AutoformerConfig, cross: bool) -> None:
        super().__init__()
        width, wide, self.kernel = config.hidden_size, config.expansion * config.hidden_size, config.kernel
        # A bias is constant in time: it would favour no delay, and the decomposition would remove it.
        self.correlations = nn.ModuleList(
            Attention(width, config.heads, AutoCorrelation(config.factor), bias=False)
            for _ in range(1 + cross)
        )
        self.feed_forward = nn.Sequential(
            nn.Linear(width, wide, bias=False), nn.GELU(), nn.Linear(wide, width, bias=False)
        )
        self.dropout = Dropout(config.dropout)

    def forward(self, tokens: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        trends = []
        for correlation, source in zip(self.correlations, (tokens, memory), strict=False):
            tokens, trend = self._decomposed(tokens + self.dropout(correlation(tokens, source)))
            trends.append(trend)
        tokens, trend = self._decomposed(tokens + self.dropout(self.feed_forward(tokens)))
        return tokens, sum(trends, trend)

    def _decomposed(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        trend = moving_average(tokens.mT, self.kernel).mT
        return tokens - trend, trend


class _SeasonalNorm(nn.LayerNorm):
    """A layer norm that leaves each feature a mean of 0 over time."""

    def __init__(self, width: int) -> None:
        super().__init__(width, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = super().forward(tokens)
        return normed - normed.mean(1, keepdim=True)
