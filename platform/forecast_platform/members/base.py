"""The contract that every member of a blend meets. A new kind is a subclass, and a line in the registry."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.models.inputs import Shape
from forecast_platform.models.network import Input, Joint
from forecast_platform.models.recipe import Recipe, checked_config
from forecast_platform.models.settings import Frozen
from forecast_platform.training.constraints import constrained
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.loop import Progress
from forecast_platform.training.records import Check
from forecast_platform.training.shapes import shape_of

State = Mapping[str, Tensor]
"""What one replica learnt. It is stored as safetensors; `as_tensor` turns any other bytes into a tensor."""


@dataclass(frozen=True)
class FitContext:
    """What a fit is given beside its recipe and its data."""

    score: Callable[["Member"], float]
    """The task's metric for a candidate on the fixed sample of validation windows. Lower is better."""
    seed: int = 0
    bootstrap: Literal["block", "none"] = "none"
    out_of_time: Callable[[], bool] = lambda: False
    """A fit that can stop early asks this now and then, and if so sets `progress.ending`."""
    on_check: Callable[[Check], bool] = lambda _: True
    """Told of each check on validation. False prunes the fit."""
    progress: Progress = field(default_factory=Progress)
    ranks: Ranks = field(default_factory=lambda: Ranks(alone=True))
    closed_form: Callable[[Recipe, WindowDataset], State] = lambda *_: {}
    """The weights of a network that are solved for before it trains, and that its replicas share."""
    seconds: float = math.inf
    window_seconds: float = math.inf
    """What the job may take, and a forecast of one window afterwards. A costly kind sizes itself to both."""


class Member(ABC):
    """A fitted model: one or more replicas of one configuration.

    The class attributes describe a kind that is not a `Network`; a network describes itself. The first line
    of a kind's docstring is what `platform models` shows.
    """

    Config: ClassVar[type[Frozen]] = Frozen
    """Its hyperparameters. One named `lookback` follows `--lookback` and must fit in the training part."""
    uses: ClassVar[frozenset[Input]] = frozenset()
    """The inputs that it takes beside the history."""
    joint: ClassVar[Joint] = "never"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    quantiles: ClassVar[tuple[float, ...]] = (0.5,)
    """The levels that it forecasts itself, ascending. 0.5 is always one, and holds the point forecast."""
    repeats_history: ClassVar[bool] = False
    """Whether it only copies past values, so that it joins a blend only where it is the best member."""
    learns: ClassVar[bool] = True
    """False if it takes next to nothing from the training part, and so cannot overfit a small one."""
    costly: ClassVar[bool] = False
    """Whether a forecast is so dear that it is asked for few past windows. It must remember its forecasts."""

    def __init__(self, recipe: Recipe, shape: Shape) -> None:
        self.recipe = recipe
        """With whatever `fit` chose on validation filled in, so that a refit has nothing left to choose."""
        self.shape = shape

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """The configurations that a `run` fits to this data, the best first; none if it does not suit.

        Only the training part may be looked at. Those after the first are fitted as time allows.
        """
        return [{}]

    @classmethod
    def completed(cls, recipe: Recipe, problem: Problem) -> Recipe:
        """With the defaults that follow from the data filled in. A search starts from these."""
        return recipe

    @classmethod
    def longer(cls, settings: Mapping[str, Any], effort: float, problem: Problem) -> dict[str, Any]:
        """Completed settings, changed to spend about `effort` times the compute, if this kind can."""
        return dict(settings)

    @classmethod
    def shape_for(cls, recipe: Recipe, problem: Problem) -> Shape:
        """Its sizes. `lookback` is the most history that it reads, and so what a bundle keeps for it."""
        return shape_of(recipe, problem)

    @classmethod
    @abstractmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        """One replica, from the training part alone. Validation is seen only through `context.score`."""

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        """The same configuration on a dataset that has no validation part, so with no `context.score`."""
        return self.fit(self.recipe, dataset, context)

    @abstractmethod
    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        """[replicas, windows, Q, H] in float32: standardised, never crossing, and `floored`.

        A window's forecast reads the last `shape.lookback` steps before its origin at most, and nothing after
        it but known covariates. The dataset may be another than that of `fit`: a series may start elsewhere,
        have a single step, or be new, which `dataset.series_index` gives as -1.
        """

    @abstractmethod
    def save(self) -> list[State]:
        """One state for each replica."""

    def states(self) -> Iterator[State]:
        """As `save`, with one in memory at a time."""
        return iter(self.save())

    @classmethod
    @abstractmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        """From what `save` gave, on the CPU."""

    def to(self, device: torch.device) -> Self:
        """Move to the device of the datasets to come. A member that computes on the CPU ignores this."""
        return self

    @property
    def replicas(self) -> int:
        return 1

    @property
    def parameters(self) -> int:
        """How many weights a replica learns by gradient."""
        return 0

    @property
    def shared(self) -> State:
        """Weights that it was given, and did not learn. `save` lacks them, and `load` may get them too.

        A bundle holds them, and they go to each node once.
        """
        return {}

    @property
    def requirements(self) -> tuple[str, ...]:
        """The distributions that its forecast needs, beyond those that every bundle does."""
        return ()

    @property
    def block(self) -> int:
        """How many neighbouring series it forecasts together at most: see `data/neighbours.py`."""
        return 1

    @property
    def most_windows(self) -> int | None:
        """How many past windows of a part it has time for, if not for all."""
        return None

    def window_seconds(self, problem: Problem) -> float | None:
        """What a window takes, if it remembers its forecasts, so that no other can time them."""
        return None

    @property
    def history_needed(self) -> int:
        """With fewer steps than this, a series gets a naive fallback, and a note says so."""
        return 1

    @property
    def median(self) -> int:
        """The place of the point forecast on the quantile axis."""
        return self.shape.quantiles.index(0.5)


@dataclass(frozen=True)
class MemberRecipe(Recipe):
    """The recipe of a kind that is not a `Network`. It is searched if it has a space, and never bagged."""

    kind: type[Member]

    def __reduce__(self) -> tuple[Any, ...]:
        return MemberRecipe, (self.model, self.config, self.kind)

    def with_settings(self, **settings: Any) -> Recipe:
        config = checked_config(self.model, self.kind.Config, {}, self.settings | settings)
        return MemberRecipe(self.model, config, self.kind)

    @property
    def is_neural(self) -> bool:
        return False

    @property
    def inputs(self) -> frozenset[Input]:
        return self.kind.uses

    @property
    def joint(self) -> Joint:
        return self.kind.joint

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.kind.quantiles


def floored(forecast: Tensor, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[..., windows, Q, H], raised to 0 for the series that were never negative, and `constrained`."""
    return constrained(forecast, dataset, indices)


def as_tensor(content: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def as_bytes(tensor: Tensor) -> bytes:
    return tensor.cpu().numpy().tobytes()
