"""The three baselines. None is trained by gradient."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Count, Frozen


class Naive(Network):
    """Repeats the last value."""

    Config = Frozen

    def __init__(self, config: Frozen, shape: Shape) -> None:
        super().__init__(config, shape)
        self.horizon = shape.horizon

    def forward(self, batch: Batch) -> Tensor:
        """Its look-back is one step, or one season: either way the forecast is the look-back over again."""
        steps = torch.arange(self.horizon, device=batch.history.device)
        return batch.history[..., steps % batch.history.shape[-1]]


class SeasonalNaive(Naive):
    """Repeats the last season."""


class RidgeConfig(Frozen):
    lookback: Count | None = None
    """Steps of history; by default chosen on validation."""
    penalty: float | None = Field(None, gt=0)
    """The L2 penalty for each training window; by default chosen on validation."""
    weighting: Literal["metric", "equal", "window"] = "metric"
    """Weigh errors as the metric does, equally once standardised, or by each look-back's spread."""


class Ridge(Network):
    """One linear map from the centred look-back to the horizon, solved in closed form."""

    Config = RidgeConfig
    weight: Tensor

    def __init__(self, config: RidgeConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.register_buffer("weight", torch.zeros(shape.lookback, shape.horizon))

    def forward(self, batch: Batch) -> Tensor:
        mean = batch.history.mean(-1, keepdim=True)
        return (batch.history - mean) @ self.weight + mean
