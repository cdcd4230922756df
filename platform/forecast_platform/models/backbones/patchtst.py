"""PatchTST (Nie et al., 2023): a transformer over patches of one series."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.backbones.presets import paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout
from forecast_platform.models.layers.attention import Block, TransformerSettings
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Count


class PatchTSTConfig(TransformerSettings):
    patch: Count = 16
    """Steps in a patch, up to the look-back."""
    stride: Count = 8
    """Steps from one patch to the next, up to `patch`."""

    hidden_size: Count = 16
    """The width of a token."""
    batch_size: Count = 64
    """Windows a step."""
    max_steps: Count = 1200
    """The most optimiser steps."""
    check_every: Count = 100
    """Steps between checks on validation."""

    @classmethod
    def default_lookback(cls, suggested: int, horizon: int) -> int:
        return min(suggested, 336)


class PatchTST(Network):
    """Embeds overlapping patches, encodes them, and maps all the tokens linearly to the horizon."""

    Config = PatchTSTConfig
    presets = paper_preset(
        lookback=336,
        revin=True,
        depth=3,
        expansion=8,
        dropout=0.3,
        learning_rate=1e-4,
        schedule="cosine",
        epochs=100,
        patience=10,
    )

    def __init__(self, config: PatchTSTConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.patch = min(config.patch, shape.lookback)
        self.stride = min(config.stride, self.patch)
        tokens, width = (shape.lookback - self.patch) // self.stride + 2, config.hidden_size
        self.embedding = nn.Linear(self.patch, width)
        self.positions = nn.Parameter(torch.empty(tokens, width).uniform_(-0.02, 0.02))
        self.dropout = Dropout(config.dropout)
        sizes = width, config.heads, config.expansion, config.dropout
        self.encoder = nn.Sequential(*(Block(*sizes, norm=_TokenBatchNorm) for _ in range(config.depth)))
        self.head = nn.Linear(tokens * width, shape.horizon)

    def forward(self, batch: Batch) -> Tensor:
        padded = F.pad(batch.history, (0, self.stride), mode="replicate")
        patches = padded.flatten(0, 1).unfold(-1, self.patch, self.stride)
        tokens = self.encoder(self.dropout(self.embedding(patches) + self.positions))
        return self.head(tokens.flatten(1)).unflatten(0, batch.history.shape[:2])


class _TokenBatchNorm(nn.BatchNorm1d):
    def forward(self, tokens: Tensor) -> Tensor:
        return super().forward(tokens.flatten(0, 1)).view_as(tokens)
