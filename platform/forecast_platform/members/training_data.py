"""What a job learns from: the problem's own series or, of sharded data, the shards that it was dealt."""

from functools import cached_property

from forecast_platform.members.closed_forms import ClosedForms
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.validator import Validator
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.continuing import AFRESH, refit_share
from forecast_platform.training.dataset import WindowDataset


class TrainingData:
    """It is prepared when a fit first reads it, and serves each later job that has the same shards."""

    def __init__(self, validator: Validator, shards: tuple[int, ...] = ()) -> None:
        self._own, self.shards = validator.dataset, shards
        self.closed_forms = ClosedForms(validator)

    @cached_property
    def dataset(self) -> WindowDataset:
        of_shards = self._own.problem.of_shards
        if not (self.shards and of_shards):
            return self._own
        return WindowDataset(of_shards(self.shards), self._own.device)

    @cached_property
    def whole(self) -> WindowDataset:
        """With the held-out rows, for a refit."""
        return WindowDataset(self.dataset.problem.whole(), self._own.device)

    def refit_share(self, recipe: Recipe) -> float:
        if not recipe.is_neural:
            return AFRESH
        problem = self.dataset.problem
        shape, rows = NetworkBag.shape_for(recipe, problem), int(problem.parts.train.sum())
        return refit_share(recipe, shape, problem.encoding, rows, self.whole.problem)
