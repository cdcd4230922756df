"""Bags of replicas, and their weighted blend."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.models.inputs import Shape
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.inference import predict

Combine = Literal["mean", "median"]


def combined(forecasts: Tensor, how: Combine) -> Tensor:
    """Over the first axis."""
    if how == "mean" or len(forecasts) < 3:
        return forecasts[0] if len(forecasts) == 1 else forecasts.mean(0)
    ordered = forecasts.sort(0).values
    # The term of 0 carries a replica's NaN through, where a median would hide it.
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 + 0 * forecasts.sum(0)


@dataclass(frozen=True)
class Bag:
    """Replicas of one configuration."""

    recipe: Recipe
    models: tuple[Model, ...]
    weight: float = 1.0

    @classmethod
    def restore(
        cls, recipe: Recipe, shape: Shape, states: Iterable[Mapping[str, Tensor]], weight: float = 1.0
    ) -> Self:
        with torch.random.fork_rng([]):
            blank = recipe.build(shape).eval().requires_grad_(False)
        models = []
        for state in states:
            models.append(copy.deepcopy(blank))
            models[-1].load_state_dict(state)
        return cls(recipe, tuple(models), weight)

    @property
    def shape(self) -> Shape:
        return self.models[0].shape


@dataclass(frozen=True)
class Blend:
    """Each bag's replicas are combined, and the bags are then weighted. The weights sum to 1."""

    bags: tuple[Bag, ...]
    combine: Combine = "mean"

    @property
    def replicas(self) -> int:
        return sum(len(bag.models) for bag in self.bags if not bag.recipe.is_baseline)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels that every bag forecasts itself."""
        return tuple(sorted(set.intersection(*(set(bag.shape.quantiles) for bag in self.bags))))

    def to(self, device: torch.device) -> Self:
        for bag in self.bags:
            for model in bag.models:
                model.to(device)
        return self

    def members(self, dataset: WindowDataset, indices: WindowIndex) -> list[Tensor]:
        """For each bag, [replicas, windows, Q, H]."""
        return [predict(bag.models, dataset, indices) for bag in self.bags]

    def forecast(self, members: Sequence[Tensor], quantile: float = 0.5) -> Tensor:
        """[windows, H]"""
        parts = [
            bag.weight * combined(member[:, :, bag.shape.quantiles.index(quantile)], self.combine)
            for bag, member in zip(self.bags, members, strict=True)
        ]
        return sum(parts[1:], parts[0])
