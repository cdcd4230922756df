"""What a shard needs to draw its series' paths, and the sums of those paths by group."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.evaluation.dependence import Dependence
from forecast_platform.evaluation.paths import PATHS, Marginals, keys_of
from forecast_platform.forecaster.prediction import Prediction, in_units
from forecast_platform.training.dataset import WindowDataset

_MOST_SUMS, _MOST_DRAWS = 2**24, 2**27
_LEAST_PATHS = 128


def paths_for(groups: int, series: int, steps: int) -> int:
    """How many paths are summed by group over so many steps. Large panels take fewer."""
    most = min(_MOST_SUMS // groups, _MOST_DRAWS // series) // steps
    return int(np.clip(most, _LEAST_PATHS, PATHS))


@dataclass(frozen=True)
class Draws:
    dependence: Dependence
    seed: int
    keys: Ints
    """[levels, series] The key of each series, then those of its groups."""
    groups: Ints
    """[groupings, series] Their rows in the hierarchy."""

    @classmethod
    def of(cls, dependence: Dependence, panel: Panel, hierarchy: Hierarchy, seed: int) -> Self:
        keys = np.vstack([keys_of(panel.ids, seed), keys_of(hierarchy.ids, seed)[hierarchy.rows]])
        return cls(dependence, seed, keys, hierarchy.rows)

    def take(self, series: Ints) -> Self:
        return replace(self, keys=self.keys[:, series], groups=self.groups[:, series])


@dataclass(frozen=True)
class Cells:
    """What reconciling needs of each value, in the data's units. The first axis is of windows or series."""

    mean: Floats
    expected: Floats
    """The mean of the paths, which quantile heads and bounds may part from `mean` a little."""
    variance: Floats
    slope: Floats
    """Of the value on its normal score."""
    floor: Floats
    """0 or minus infinity."""

    @classmethod
    def of(cls, prediction: Prediction, marginals: Marginals, dataset: WindowDataset) -> Self:
        mean = in_units(dataset, prediction.indices.series, prediction.mean)
        floor = np.where(dataset.floor(prediction.indices).isfinite().cpu(), np.zeros_like(mean), -np.inf)
        variance, slope = marginals.spread
        return cls(mean, marginals.expected, variance, slope, floor)

    @classmethod
    def blank(cls, *shape: int) -> Self:
        return cls(*np.zeros((len(fields(cls)), *shape)))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def stacked(cls, origins: Sequence["Cells"]) -> Self:
        return cls(*(np.stack(own, 1) for own in zip(*(vars(one).values() for one in origins), strict=True)))

    def take(self, where: np.ndarray) -> Self:
        return type(self)(*(array[where] for array in vars(self).values()))

    def put(self, where: Ints | tuple[Ints, Ints], cells: "Cells") -> None:
        for name, array in vars(self).items():
            array[where] = getattr(cells, name)


class GroupSums:
    """Of the groups that one shard's series belong to."""

    def __init__(self, draws: Draws, count: int, horizon: int) -> None:
        self.groups, places = np.unique(draws.groups, return_inverse=True)
        self._places = places.reshape(draws.groups.shape)
        self.paths = np.zeros((len(self.groups), count, horizon), np.float32)
        self.base = np.zeros((len(self.groups), horizon))

    def add(self, series: Ints, paths: Tensor, base: Floats) -> None:
        """`paths` [series, count, H] are less their `base` [series, H]."""
        sums = torch.from_numpy(self.paths)
        for places in self._places[:, series]:
            sums.index_add_(0, torch.from_numpy(places), paths[:, : sums.shape[1]])
            if base.any():
                np.add.at(self.base, places, base)

    @staticmethod
    def joined(shards: Iterable["GroupSums"], groups: int) -> Floats:
        """[groups, count, H]"""
        total = None
        for shard in shards:
            total = np.zeros((groups, *shard.paths.shape[1:])) if total is None else total
            total[shard.groups] += shard.paths + shard.base[:, None]
        assert total is not None
        return total
