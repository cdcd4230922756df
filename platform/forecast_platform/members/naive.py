"""The two naive forecasts, which have nothing to learn."""

from typing import Self

from forecast_platform.members.base import FitContext
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset


class NaiveMember(NetworkBag):
    repeats_history = True

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext | None = None) -> Self:
        return cls.load(recipe, cls.shape_for(recipe, dataset.problem), [{}])

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return self.fit(self.recipe, dataset)
