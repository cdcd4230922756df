"""Replicas of one network, trained by gradient."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, Member, State
from forecast_platform.models.inputs import Shape
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.training import inference
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.loop import Learner, train, train_for


class NetworkBag(Member):
    def __init__(self, recipe: Recipe, models: Sequence[Model]) -> None:
        super().__init__(recipe, models[0].shape)
        self.models = tuple(models)

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        def score(model: Model) -> float:
            return context.score(cls(recipe, [model]))

        learner = Learner(recipe, dataset, context.seed, context.bootstrap, context.ranks)
        return cls(recipe, [train(learner, score, context.progress, context.on_check, context.out_of_time)])

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        """For as many steps as proved best."""
        learner = Learner(self.recipe, dataset, context.seed, context.bootstrap, context.ranks)
        return type(self)(self.recipe, [train_for(learner, context.progress.best_step)])

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        return inference.predict(self.models, dataset, indices)

    def save(self) -> list[State]:
        return [model.state_dict() for model in self.models]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        with torch.random.fork_rng([]):
            blank = recipe.build(shape).eval().requires_grad_(False)
        models = []
        for state in states:
            models.append(copy.deepcopy(blank))
            models[-1].load_state_dict(state)
        return cls(recipe, models)

    def to(self, device: torch.device) -> Self:
        for model in self.models:
            model.to(device)
        return self

    @property
    def replicas(self) -> int:
        return len(self.models)

    @property
    def parameters(self) -> int:
        return sum(weight.numel() for weight in self.models[0].parameters())

    @property
    def history_needed(self) -> int:
        return inference.history_needed(self.models[0])
