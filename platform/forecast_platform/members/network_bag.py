"""Replicas of one network, trained by gradient."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, Member, State
from forecast_platform.models.inputs import Shape
from forecast_platform.models.model import Model
from forecast_platform.models.packs import pack, placed, replica_state, size_of
from forecast_platform.models.recipe import Recipe
from forecast_platform.training import inference
from forecast_platform.training.continuing import for_refit
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.devices import empty_gpu_cache, is_out_of_memory
from forecast_platform.training.learner import Learner
from forecast_platform.training.loop import Diverged, Trained, train, train_for

_LEAST_PACK = 8
"""A smaller pack does not repay the copying of its weights for one forecast."""
_GPU_PACK = 40
_BYTES_AT_ONCE = 1 << 28
"""The most weights that are stacked, or on a GPU, at a time. One replica may be larger."""


class NetworkBag(Member):
    """Several replicas stay on the host, and go to the device a few at a time."""

    def __init__(self, recipe: Recipe, models: Sequence[Model]) -> None:
        super().__init__(recipe, models[0].shape)
        self.models = tuple(models)
        self._most_at_once = _GPU_PACK
        """On a GPU. It is halved when memory runs out."""
        self._resident: list[Model] = []
        """All the replicas as a GPU runs them, if they fit there at once."""

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        return cls._lone(
            recipe, dataset, cls.fit_pack(recipe, dataset, [context], lambda bag: [context.score(bag)])
        )

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return self._lone(
            self.recipe,
            dataset,
            self.refit_pack(self.recipe, dataset, [context], [context.progress.best_step]),
        )

    @classmethod
    def fit_pack(
        cls,
        recipe: Recipe,
        dataset: WindowDataset,
        contexts: Sequence[FitContext],
        scores: Callable[[Member], Sequence[float]],
    ) -> list[Trained]:
        """A replica for each context, trained together. `scores` gives one for each replica of a member."""
        return train(
            _learner(recipe, dataset, contexts),
            lambda model: scores(cls(recipe, [model])),
            [context.progress for context in contexts],
            lambda replica, check: contexts[replica].on_check(check),
            contexts[0].out_of_time,
        )

    @staticmethod
    def refit_pack(
        recipe: Recipe,
        dataset: WindowDataset,
        contexts: Sequence[FitContext],
        steps: Sequence[int],
        starts: Sequence[State] = (),
        *,
        alone: bool = False,
    ) -> list[Trained]:
        """Each replica for so many steps with no validation: afresh, or on from its weights in `starts`.

        `alone`, it follows no fit: it stops when it is out of time, and its steps are the contexts' progress.
        """
        learner = _learner(for_refit(recipe, max(steps)), dataset, contexts, starts)
        trained = train_for(learner, steps, lambda: alone and contexts[0].out_of_time())
        if alone:
            for context, count in zip(contexts, steps, strict=True):
                context.progress.steps = context.progress.best_step = min(count, learner.steps)
        return trained

    @classmethod
    def _lone(cls, recipe: Recipe, dataset: WindowDataset, trained: Sequence[Trained]) -> Self:
        (state,) = trained
        if isinstance(state, Diverged):
            raise state
        return cls.load(recipe, cls.shape_for(recipe, dataset.problem), [state]).to(dataset.device)

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        """Replicas are packed while that shares out overhead: on a CPU, only when the windows are few."""
        if len(self.models) == 1:
            return inference.predict(self.models, dataset, indices)
        device, fitting = dataset.device, max(1, _BYTES_AT_ONCE // max(1, size_of(self.models[0])))
        if device.type != "cuda":
            size = min(fitting, inference.pass_size(self.shape, device) // max(1, len(indices)))
            if size < _LEAST_PACK or not self.recipe.can_pack:
                return inference.predict(self.models, dataset, indices)
            return self._predict_in_groups(size, dataset, indices)
        while True:
            size = min(fitting, self._most_at_once, len(self.models))
            try:
                return self._predict_in_groups(size, dataset, indices)
            except RuntimeError as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
            self._most_at_once, self._resident = math.ceil(size / 2), []
            empty_gpu_cache(device)

    def _predict_in_groups(self, size: int, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        device = dataset.device
        if device.type == "cuda" and size == len(self.models):
            self._resident = self._resident or self._on(device, self.models)
            return inference.predict(self._resident, dataset, indices)
        groups = (self.models[start : start + size] for start in range(0, len(self.models), size))
        return torch.cat([inference.predict(self._on(device, group), dataset, indices) for group in groups])

    def _on(self, device: torch.device, models: Sequence[Model]) -> list[Model]:
        if self.recipe.can_pack and len(models) > 1:
            return [pack(models, device)]
        return [placed(model, device) for model in models]

    def save(self) -> list[State]:
        return list(self.states())

    def states(self) -> Iterator[State]:
        return (replica_state(model, row) for model in self.models for row in range(model.replicas))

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
        self._resident = []
        if len(self.models) == 1:
            self.models[0].to(device)
        return self

    @property
    def replicas(self) -> int:
        return sum(model.replicas for model in self.models)

    @property
    def parameters(self) -> int:
        return sum(weight.numel() for weight in self.models[0].parameters()) // self.models[0].replicas

    @property
    def history_needed(self) -> int:
        return inference.history_needed(self.models[0])


def _learner(
    recipe: Recipe, dataset: WindowDataset, contexts: Sequence[FitContext], starts: Sequence[State] = ()
) -> Learner:
    first, seeds = contexts[0], [context.seed for context in contexts]
    solved = first.closed_form(recipe, dataset)
    states = [{**start, **solved} for start in starts or [{}] * len(seeds)]
    return Learner(recipe, dataset, seeds, first.bootstrap, first.ranks, states)
