"""The three baselines. None is trained by gradient."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.network import Input, Network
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
    covariates: bool | None = None
    """Whether it uses the covariates; by default if that is better on validation."""


class Ridge(Network):
    """One linear map from the centred look-back to the horizon, solved in closed form.

    The known covariates' effect is taken out of the look-back, and put back over the horizon. Past and static
    covariates add an offset to each step ahead.
    """

    Config = RidgeConfig
    uses = frozenset({"known", "past", "static"})
    weight: Tensor
    effects: Tensor
    offsets: Tensor

    def __init__(self, config: RidgeConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.register_buffer("weight", torch.zeros(shape.lookback, shape.horizon))
        if shape.known:
            self.register_buffer("effects", torch.zeros(shape.known))
        if shape.past or shape.static:
            self.register_buffer("offsets", torch.zeros(2 * shape.past + shape.static, shape.horizon))

    @classmethod
    def inputs(cls, config: RidgeConfig) -> frozenset[Input]:
        """A ridge that format 1 stored has a penalty, does not say `covariates`, and used none."""
        uses = config.penalty is None if config.covariates is None else config.covariates
        return cls.uses if uses else frozenset()

    def forward(self, batch: Batch) -> Tensor:
        if batch.known is None:
            forecast = self.extrapolate(batch.history)
        else:
            before, ahead = effect_of(batch.known, self.effects).tensor_split([len(self.weight)], -1)
            forecast = self.extrapolate(batch.history - before) + ahead
        if batch.past is None and batch.static is None:
            return forecast
        return forecast + self.summary(batch) @ self.offsets

    def extrapolate(self, history: Tensor) -> Tensor:
        mean = history.mean(-1, keepdim=True)
        return (history - mean) @ self.weight + mean

    @staticmethod
    def summary(batch: Batch) -> Tensor:
        """[B, N, C] The static covariates, and how far each past one has lately been from its mean."""
        columns = [] if batch.static is None else [batch.static]
        if batch.past is not None:
            past = batch.past.gather()
            mean, lately = past.mean(-2), past[..., -(past.shape[-2] // 4 + 1) :, :].mean(-2)
            columns += [past[..., -1, :] - mean, lately - mean]
        return torch.cat(columns, -1)


def effect_of(known: Steps, effects: Tensor) -> Tensor:
    """[B, N, steps]"""
    return known.project(lambda columns: columns @ effects.unsqueeze(-1)).squeeze(-1)
