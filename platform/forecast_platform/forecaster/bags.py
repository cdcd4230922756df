"""Bags of replicas, and their weighted blend."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import torch
from torch import Tensor

from forecast_platform.data.neighbours import BLOCK
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.distribution import Heads
from forecast_platform.members.base import Member, State
from forecast_platform.members.registry import kind_of
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

Combine = Literal["mean", "median"]


def combined(forecasts: Tensor, how: Combine) -> Tensor:
    """Over the first axis."""
    if how == "mean" or len(forecasts) < 3:
        return forecasts[0] if len(forecasts) == 1 else forecasts.mean(0)
    ordered = forecasts.sort(0).values
    # The term of 0 carries a replica's NaN through, where a median would hide it.
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 + 0 * forecasts.sum(0)


def replica_weights(forecasts: Tensor, how: Combine) -> Tensor:
    """What each forecast counts for in `combined`. A median is the mean of the middle one or two."""
    count = len(forecasts)
    if how == "mean":
        return forecasts.new_tensor(1 / count).expand_as(forecasts)
    middle = forecasts.argsort(dim=0, stable=True)[(count - 1) // 2 : count // 2 + 1]
    return torch.zeros_like(forecasts).scatter_(0, middle, 1 / len(middle))


@dataclass(frozen=True)
class Bag:
    """A member, with all its replicas, and its weight in a blend."""

    member: Member
    weight: float = 1.0

    @classmethod
    def restore(cls, recipe: Recipe, shape: Shape, states: Iterable[State], weight: float = 1.0) -> Self:
        return cls(kind_of(recipe.model).load(recipe, shape, states), weight)

    @property
    def recipe(self) -> Recipe:
        return self.member.recipe

    @property
    def shape(self) -> Shape:
        return self.member.shape

    @property
    def replicas(self) -> int:
        return self.member.replicas


@dataclass(frozen=True)
class Blend:
    """Each bag's replicas are combined, and the bags are then weighted. The weights sum to 1."""

    bags: tuple[Bag, ...]
    combine: Combine = "mean"

    @property
    def replicas(self) -> int:
        return sum(bag.replicas for bag in self.bags if bag.recipe.is_neural)

    @property
    def labels(self) -> list[str]:
        """Each bag's model; numbered, as in `weits#2`, where several bags have the same."""
        models = [bag.recipe.model for bag in self.bags]
        return [
            f"{model}#{models[: place + 1].count(model)}" if models.count(model) > 1 else model
            for place, model in enumerate(models)
        ]

    @property
    def joint(self) -> bool:
        """Whether any member forecasts the series together."""
        return any(bag.shape.group > 1 for bag in self.bags)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels that every bag was trained for by the quantile loss, if any beside the median."""
        levels = set.intersection(*(set(bag.shape.quantiles) for bag in self.bags))
        return tuple(sorted(levels)) if len(levels) > 1 and self.replicas else ()

    @property
    def costly(self) -> bool:
        return any(bag.member.costly for bag in self.bags)

    @property
    def block(self) -> int:
        """A shard must hold whole runs of so many series."""
        return BLOCK if any(bag.member.block > 1 for bag in self.bags) else 1

    @property
    def most_windows(self) -> int | None:
        """How many past windows of a part all its members have time for, if not for all."""
        return min(filter(None, (bag.member.most_windows for bag in self.bags)), default=None)

    @property
    def cheap(self) -> "Blend":
        """Without the costly members, if there are others: for what needs many past windows."""
        bags = [bag for bag in self.bags if not bag.member.costly]
        if len(bags) in (0, len(self.bags)):
            return self
        total = sum(bag.weight for bag in bags)
        return Blend(tuple(Bag(bag.member, bag.weight / total) for bag in bags), self.combine)

    def chunk_size(self, dataset: WindowDataset) -> int:
        """Windows at a time: each forecast fits the cache, and all the replicas' together fit in memory."""
        forecasts = sum(bag.replicas * len(bag.shape.quantiles) for bag in self.bags)
        values = min(2**18 if dataset.device.type == "cpu" else 2**22, 2**24 // forecasts)
        return max(1, min(values // dataset.problem.horizon, 8192))

    def to(self, device: torch.device) -> Self:
        for bag in self.bags:
            bag.member.to(device)
        return self

    def members(self, dataset: WindowDataset, indices: WindowIndex) -> list[Tensor]:
        """For each bag, [replicas, windows, Q, H]."""
        return [bag.member.predict(dataset, indices) for bag in self.bags]

    def forecast(self, members: Sequence[Tensor], quantile: float = 0.5) -> Tensor:
        """[windows, H]"""
        parts = [
            bag.weight * combined(member[:, :, bag.shape.quantiles.index(quantile)], self.combine)
            for bag, member in zip(self.bags, members, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def heads(self, members: Sequence[Tensor]) -> list[Heads]:
        """Of the bags that forecast quantiles themselves, with weights that sum to 1."""
        pairs = [pair for pair in zip(self.bags, members, strict=True) if len(pair[0].shape.quantiles) > 1]
        total = sum(bag.weight for bag, _ in pairs)
        return [
            Heads(b.shape.quantiles, combined(member, self.combine), b.weight / total) for b, member in pairs
        ]
