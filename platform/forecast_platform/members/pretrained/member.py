"""A pretrained model as a member: as it is, or fine-tuned."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.data.neighbours import with_neighbours
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.evaluation.distribution import DECILES
from forecast_platform.members.base import FitContext, State, floored
from forecast_platform.members.lookbacks import HistoryConfig, HistoryMember, with_history
from forecast_platform.members.pretrained import checkpoints, sizing, sources
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from forecast_platform.members.pretrained.families import Chronos2
from forecast_platform.members.pretrained.finetuning import Finetuned, finetuned, training_groups
from forecast_platform.members.pretrained.inputs import MOST_ROWS, View
from forecast_platform.members.pretrained.predictor import ADAPTER, Predictor, prefixed
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.records import Check

_FORMAT_2_COLUMNS = 8
_TIMED_SECONDS = 0.3
_LEAST_GPU_STEP_SECONDS = 0.1
"""Launching the kernels of a step of fine-tuning takes this long, however short the histories."""
_LEAD = 0.01
"""Jointly is the better way on most data, so alone must win by this much."""


class PretrainedConfig(HistoryConfig):
    source: str | None = None
    """A folder, or an id on the Hugging Face Hub, such as amazon/chronos-2, which is downloaded."""
    covariates: bool | None = None
    """Whether it is given the known and past covariates; by default if it can take them."""
    columns: int | None = Field(None, ge=1)
    """The most known columns that it reads, and the most past ones; by default as time allows, up to 49."""
    joint: bool | None = None
    """Whether neighbouring series are forecast together; by default as validation chooses."""
    gaps: bool | None = None
    """Whether a gap is shown as one, and not filled; by default if it can take them."""
    windows: int | None = Field(None, ge=1)
    """The most past windows of a part that are scored; by default as time allows."""
    finetune: bool = False
    """Whether a LoRA adapter is trained, which Chronos-2 alone allows. The settings below are for that."""
    learning_rate: float = Field(3e-5, gt=0)
    max_steps: int = Field(300, ge=1)
    batch_size: int = Field(32, ge=1)
    """In rows: a series, and each of its covariates."""


class PretrainedMember(HistoryMember):
    """Chronos-2, Chronos-Bolt or TimesFM 2.5. It may have seen public data sets in pretraining."""

    Config = PretrainedConfig
    uses = frozenset({"known", "past"})
    quantiles = DECILES
    learns = False
    costly = True

    def __init__(self, recipe: Recipe, shape: Shape, predictor: Predictor) -> None:
        super().__init__(recipe, shape)
        self._predictor, self._view = predictor, _view_of(recipe, shape)

    @classmethod
    def shape_for(cls, recipe: Recipe, problem: Problem) -> Shape:
        shape = super().shape_for(recipe, problem)
        return shape if recipe.settings["covariates"] else replace(shape, known=0, past=0)

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """It joins only when it is asked for."""
        return []

    @classmethod
    def step_seconds(cls, recipe: Recipe, problem: Problem, window_seconds: float, *, gpu: bool) -> float:
        """Of fine-tuning, from those of a forecast. The backward pass costs about two forward ones."""
        rows = _view_of(recipe, cls.shape_for(recipe, problem)).rows
        seconds = 3 * math.ceil(recipe.settings["batch_size"] / rows) * window_seconds
        return max(seconds, _LEAST_GPU_STEP_SECONDS) if gpu else seconds

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        given, problem = recipe.settings, dataset.problem
        checkpoint = checkpoints.named(source_in(given))
        family, limited = checkpoint.family, math.isfinite(context.seconds) and not given["windows"]
        if given["finetune"] and not isinstance(family, Chronos2):
            raise InputError(f"{family.name} cannot be fine-tuned here. Set source={sources.EXAMPLE}.")
        longer = limited and not given["finetune"]
        recipe = with_history(recipe, problem, sizing.LONGEST_HISTORY if longer else sizing.USUAL_HISTORY)
        recipe = recipe.with_settings(
            source=checkpoint.source,
            history=min(recipe.settings["history"], family.longest_history),
            covariates=given["covariates"] is not False and family.takes_groups,
            columns=given["columns"] or (MOST_ROWS - 1) // 2,
            joint=given["joint"] is not False and family.takes_groups and len(problem.panel) > 1,
            gaps=given["gaps"] is not False and family.takes_gaps,
        )
        member = cls(recipe, cls.shape_for(recipe, problem), Predictor(checkpoint, problem.horizon, {}))
        choosing = member.block > 1 and given["joint"] is None
        # Fine-tuning takes a third of the time, and its refit another.
        seconds = context.seconds / (3 if given["finetune"] else 1)
        if limited:
            member = member._within(dataset, given, seconds, context.window_seconds, passes=2 + choosing)
        if given["finetune"]:
            member, tuned = member._finetuned(dataset, context, seconds)

        score = context.score(member)
        if choosing:
            alone = member._with(problem, joint=False)
            if (other := context.score(alone)) < score * (1 - _LEAD):
                member, score = alone, other
        if given["finetune"]:
            context.progress.curve.append(check := Check(step=tuned.steps, loss=tuned.loss, score=score))
            context.on_check(check)
        member._predictor.keep_forecasts()
        return member

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return self._finetuned(dataset, context, math.inf)[0] if self._predictor.adapter else self

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        windows, sizes, places = with_neighbours(
            dataset.panel, dataset.problem.parts.train, indices, self.block
        )
        forecasts = self._predictor.forecast(self._view.groups(dataset, windows, sizes), dataset.device)
        return floored(forecasts[places].to(dataset.device).unsqueeze(0), dataset, indices)

    def save(self) -> list[State]:
        # An attempt with no tensor at all would count as one whose weights were not kept.
        return [self._predictor.state or {"untrained": torch.empty(0)}]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        state, source = next(iter(states)), recipe.settings["source"]
        checkpoint = Checkpoint(source, state) if "config" in state else checkpoints.named(source)
        return cls(recipe, shape, Predictor(checkpoint, shape.horizon, state))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).load, (self.recipe, self.shape, [{**self.shared, **self.save()[0]}])

    def to(self, device: torch.device) -> Self:
        """The network goes to a GPU only when there is something to forecast."""
        if device.type == "cpu":
            self._predictor.release()
        return self

    @property
    def shared(self) -> Checkpoint:
        return self._predictor.checkpoint

    @property
    def requirements(self) -> tuple[str, ...]:
        return (*self.shared.family.packages.values(), *["peft"] * bool(self._predictor.adapter))

    @property
    def parameters(self) -> int:
        return sum(weight.numel() for weight in self._predictor.adapter.values())

    @property
    def block(self) -> int:
        return self._view.block

    @property
    def most_windows(self) -> int | None:
        windows: int | None = self.recipe.settings["windows"]
        return windows

    def window_seconds(self, problem: Problem) -> float:
        return self._costs(problem).window_seconds(self._view)

    def _costs(self, problem: Problem) -> sizing.Costs:
        predictor = self._predictor
        return sizing.Costs(problem, self.shared.family, predictor.seconds / max(predictor.tokens, 1))

    def _with(self, problem: Problem, **settings: Any) -> Self:
        """With no forecasts remembered."""
        recipe = self.recipe.with_settings(**settings)
        return type(self)(recipe, self.shape_for(recipe, problem), self._predictor.fresh())

    def _within(
        self,
        dataset: WindowDataset,
        given: dict[str, Any],
        seconds: float,
        window_seconds: float,
        passes: int,
    ) -> Self:
        """The largest that fits the time, which is for so many `passes` over validation and the test part.

        Where no `window_seconds` are set aside for the delivered forecast, `seconds` pay for that too.
        """
        problem = dataset.problem
        costs, delivered = self._timed(dataset), len(problem.panel) * math.isinf(window_seconds)
        fixed_history = given["history"] or problem.task.lookback
        for view in sizing.smaller_views(self._view, history=not fixed_history, columns=not given["columns"]):
            each = max(costs.window_seconds(view), 1e-9)
            windows = int((seconds / each - delivered) / passes)
            if each <= window_seconds and windows >= costs.least_windows(view):
                break
        if each > window_seconds:
            raise InputError(
                f"Even from {view.shape.lookback:,} steps a series takes it {1000 * each:.3g} ms, and the "
                f"time budget allows {1000 * window_seconds:.3g}. Raise --time-budget, or use a GPU."
            )
        windows = max(1, min(windows, problem.most_windows or windows))
        return self._with(problem, history=view.shape.lookback, columns=view.columns, windows=windows)

    def _timed(self, dataset: WindowDataset) -> sizing.Costs:
        """On ever more windows, until a run of them is long enough to hide the cost of a call."""
        problem = dataset.problem
        probe = self._with(problem, joint=False, history=min(self.shape.lookback, 512), columns=2)
        probe.predict(dataset, problem.sample[:1])
        size = 2
        while True:
            probe = probe._with(problem)
            probe.predict(dataset, problem.sample[:size])
            if probe._predictor.seconds >= _TIMED_SECONDS or size >= min(len(problem.sample), 512):
                return probe._costs(problem)
            size *= 4

    def _finetuned(
        self, dataset: WindowDataset, context: FitContext, seconds: float
    ) -> tuple[Self, Finetuned]:
        """Always from the pretrained weights."""
        problem, groups = dataset.problem, training_groups(dataset, self._view, context.seed)
        network, end = self.shared.network.to(dataset.device), time.monotonic() + seconds
        tuned = finetuned(
            network,
            groups,
            problem.horizon,
            self.recipe.settings,
            context.seed,
            lambda: time.monotonic() > end,
        )
        network.cpu()
        context.progress.steps = context.progress.best_step = tuned.steps
        if tuned.steps < self.recipe.settings["max_steps"]:
            context.progress.ending = "out of time"
        recipe = self.recipe.with_settings(max_steps=tuned.steps)
        predictor = Predictor(self.shared, problem.horizon, prefixed(ADAPTER, tuned.adapter))
        return type(self)(recipe, self.shape_for(recipe, problem), predictor), tuned


def _view_of(recipe: Recipe, shape: Shape) -> View:
    """A fit fills these settings in. Format 2 had none of them."""
    settings = recipe.settings
    return View(
        shape, settings["columns"] or _FORMAT_2_COLUMNS, bool(settings["joint"]), bool(settings["gaps"])
    )


def source_in(settings: dict[str, Any]) -> str:
    """Fine-tuning implies Chronos-2. Nothing else is downloaded unless it is named."""
    if not (source := settings.get("source") or (settings.get("finetune") and sources.EXAMPLE)):
        raise InputError(f"Say which model, as in --set source={sources.EXAMPLE}.")
    return str(source)
