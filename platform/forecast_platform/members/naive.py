"""The two naive forecasts, which have nothing to learn."""

from typing import Self

from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset


class NaiveMember(NetworkBag):
    repeats_history = True

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext | None = None) -> Self:
        return cls.load(recipe, cls.shape_for(recipe, dataset.problem), [{}])

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        """They are the references that everyone knows, so they repeat the values as recorded."""
        return super().predict(dataset.unadjusted, indices)

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return self.fit(self.recipe, dataset)
