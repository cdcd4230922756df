"""A pretrained Chronos model, used as it is."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.members import checkpoints
from forecast_platform.members.base import FitContext, State, as_bytes, as_tensor, floored
from forecast_platform.members.lookbacks import HistoryConfig, HistoryMember, with_history
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

_HISTORY = 2048
_PATCH = 16
_MOST_COLUMNS = 8
"""Of known covariates, and of past ones. Each costs as much as the target."""
_BATCH_STEPS = 2**14
_REMEMBERED = 4096
_OPERATIONS_A_SECOND = 4e10
"""Of one CPU core."""
_FORECAST_SHARE = 0.3
"""Of a time budget, in one core's seconds: what the delivered forecast may take."""
_LEAST_WINDOWS = 100
"""Even with few series, so many windows must fit that share, for validation to tell anything."""


class PretrainedConfig(HistoryConfig):
    source: str | None = None
    """A folder, or an id on the Hugging Face Hub, such as amazon/chronos-2, which is downloaded."""
    covariates: bool | None = None
    """Whether it is given the known and past covariates; by default if it can take them."""


class PretrainedMember(HistoryMember):
    """Chronos-2 or Chronos-Bolt, with no training. It may have seen public data sets in pretraining."""

    Config = PretrainedConfig
    uses = frozenset({"known", "past"})
    quantiles = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    learns = False
    slow = True
    requirements = ("chronos-forecasting", "transformers")

    def __init__(self, recipe: Recipe, shape: Shape, state: State) -> None:
        super().__init__(recipe, shape)
        self._state = state
        self._forecasts: dict[bytes, Tensor] = {}
        """By a digest of the inputs, so that a window that is asked for again costs nothing."""

    @classmethod
    def shape_for(cls, recipe: Recipe, problem: Problem) -> Shape:
        shape = super().shape_for(recipe, problem)
        return shape if recipe.settings["covariates"] else replace(shape, known=0, past=0)

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """It joins only when it is asked for."""
        return []

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        settings = recipe.settings
        if settings["source"] is None:
            raise InputError(f"Say which model, as in --set source={checkpoints.DEFAULT_SOURCE}.")
        folder = checkpoints.folder_of(settings["source"])
        config = (folder / checkpoints.CONFIG).read_bytes()
        longest = json.loads(config)["chronos_config"]["context_length"]
        recipe = with_history(recipe, dataset.problem, _HISTORY)
        recipe = recipe.with_settings(
            history=min(recipe.settings["history"], longest),
            covariates=settings["covariates"] is not False and checkpoints.takes_covariates(config),
        )
        state = {f"model.{name}": value for name, value in checkpoints.halved(folder).items()}
        return cls(recipe, cls.shape_for(recipe, dataset.problem), state | {"config": as_tensor(config)})

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return self

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        parts = [self._forecast(dataset, chunk) for chunk in indices.chunks(256)]
        return floored(torch.cat(parts).to(dataset.device).unsqueeze(0), dataset, indices)

    def save(self) -> list[State]:
        return [self._state]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        return cls(recipe, shape, next(iter(states)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.recipe, self.shape, self._state)

    @cached_property
    def _pipeline(self) -> Any:
        weights = {key.removeprefix("model."): value for key, value in self._state.items() if key != "config"}
        return checkpoints.pipeline_of(as_bytes(self._state["config"]), weights)

    def _forecast(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        """[windows, Q, H]"""
        batch, length = dataset.batch(indices, self.shape), self.shape.lookback
        known, past = (
            torch.empty(len(indices), 0, 0)
            if steps is None
            else steps.gather()[:, 0, :, :_MOST_COLUMNS].mT.cpu()
            for steps in (batch.known, batch.past)
        )
        firsts = length - np.minimum(dataset.ages(indices), length)
        inputs = [
            (history[first:], known[i, :, first:], past[i, :, first:])
            for i, (history, first) in enumerate(zip(batch.history[:, 0].cpu(), firsts, strict=True))
        ]
        keys = [hashlib.sha256(b"|".join(part.numpy().tobytes() for part in one)).digest() for one in inputs]
        if len(self._forecasts) > _REMEMBERED:
            self._forecasts.clear()
        # Longest first, as a batch is padded to its longest history.
        wanted = {keys[i]: inputs[i] for i in np.argsort(firsts) if keys[i] not in self._forecasts}
        while wanted:
            steps = len(next(iter(wanted.values()))[0]) + self.shape.horizon
            chosen = list(wanted)[: max(1, _BATCH_STEPS // (steps * (1 + known.shape[1] + past.shape[1])))]
            self._forecasts.update(zip(chosen, self._run([wanted.pop(key) for key in chosen]), strict=True))
        return torch.stack([self._forecasts[key] for key in keys])

    def _run(self, inputs: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
        tasks: list[Any] = [history for history, _, _ in inputs]
        if self.shape.known or self.shape.past:
            tasks = [
                {
                    "target": history,
                    "past_covariates": {f"known {i}": row[: len(history)] for i, row in enumerate(known)}
                    | {f"past {i}": row for i, row in enumerate(past)},
                    "future_covariates": {f"known {i}": row[len(history) :] for i, row in enumerate(known)},
                }
                for history, known, past in inputs
            ]
        pipeline = self._pipeline
        with warnings.catch_warnings(), torch.random.fork_rng([]), torch.no_grad():
            warnings.filterwarnings("ignore", "We recommend keeping prediction length")
            forecasts, _ = pipeline.predict_quantiles(
                tasks, prediction_length=self.shape.horizon, quantile_levels=list(self.quantiles)
            )
        stacked = torch.stack([one.reshape(self.shape.horizon, -1) for one in forecasts])
        return stacked.mT.float().sort(1).values


def affordable_history(problem: Problem, source: str, budget: float | None) -> int:
    """The longest history, up to the default, with which the delivered forecast fits its share of time."""
    if problem.task.lookback or budget is None:
        return problem.task.lookback or _HISTORY
    folder = checkpoints.folder_of(source)
    # Two operations for each weight of four bytes.
    patch_seconds = (folder / checkpoints.WEIGHTS).stat().st_size / 2 / _OPERATIONS_A_SECOND
    columns = 1
    if checkpoints.takes_covariates((folder / checkpoints.CONFIG).read_bytes()):
        columns += min(problem.encoding.width("known"), _MOST_COLUMNS)
        columns += min(problem.encoding.width("past"), _MOST_COLUMNS)
    windows = max(len(problem.panel), _LEAST_WINDOWS)
    histories = np.arange(_HISTORY, 4 * _PATCH - 1, -_PATCH)
    lengths = np.minimum(histories[:, None], np.quantile(problem.panel.lengths, np.linspace(0, 1, 21))).mean(
        1
    )
    seconds = windows * columns * ((lengths + problem.horizon) / _PATCH + 2) * patch_seconds
    return int(histories[seconds <= _FORECAST_SHARE * budget].max(initial=histories[-1]))
