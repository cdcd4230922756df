"""iTransformer (Liu et al., 2024): a transformer whose tokens are whole series."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from forecast_platform.models.backbones.presets import paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout
from forecast_platform.models.layers.attention import Block, TransformerSettings
from forecast_platform.models.network import Input, Network
from forecast_platform.models.settings import Count


class ITransformerConfig(TransformerSettings):
    counts_origins: ClassVar[bool] = True

    calendar: bool = True
    """Add a token for each calendar feature."""

    hidden_size: Count = 128
    """The width of a token."""
    batch_size: Count = 32
    """Origins a step, each with all its aligned series."""


class ITransformer(Network):
    """Embeds each series' look-back as one token, and attends across the series."""

    Config = ITransformerConfig
    uses = frozenset({"calendar"})
    joint = "optional"
    presets = paper_preset(
        lookback=96, revin=True, hidden_size=256, heads=8, expansion=1, batch_size=32, learning_rate=1e-4
    )

    def __init__(self, config: ITransformerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.marks = shape.calendar if config.calendar else 0
        self.embedding = nn.Linear(shape.lookback, config.hidden_size)
        self.dropout = Dropout(config.dropout)
        sizes = config.hidden_size, config.heads, config.expansion, config.dropout
        self.encoder = nn.Sequential(*(Block(*sizes) for _ in range(config.depth)))
        self.head = nn.Linear(config.hidden_size, shape.horizon)

    @classmethod
    def inputs(cls, config: ITransformerConfig) -> frozenset[Input]:
        return cls.uses if config.calendar else frozenset()

    def forward(self, batch: Batch) -> Tensor:
        rows = batch.history
        _, series, lookback = rows.shape
        if self.marks and batch.known is not None:
            calendar = batch.known.table[batch.known.index[:, 0, :lookback], : self.marks]
            rows = torch.cat([rows, calendar.transpose(1, 2)], 1)
        return self.head(self.encoder(self.dropout(self.embedding(rows)))[:, :series])
