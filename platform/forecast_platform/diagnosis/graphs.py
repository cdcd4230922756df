"""Whether a step that is replayed as a CUDA graph trains as the plain step does on this GPU, and how fast."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.models.recipe import Recipe
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.learner import Learner

_MODELS = ("weits", "tide", "treedrnet")
_SETTINGS = {"lookback": 48, "dropout": 0.1, "max_steps": 20, "warmup": 0.5}
"""The masks and the learning rate differ at each step, which a faulty graph would miss."""
_UNTIMED_STEPS, _TIMED_STEPS = 5, 15
_TOLERANCE = 1e-4


def compare_steps(device: torch.device, models: Sequence[str] = _MODELS) -> tuple[bool, str]:
    """Whether the graphs do no harm, and a sentence that says what was found."""
    dataset, gains = WindowDataset(_problem(), device), []
    for model in models:
        recipe = Recipe.of(model, _SETTINGS)
        plain, plain_seconds = _trained(Learner(recipe, dataset, [0, 1], graphed=False))
        learner = Learner(recipe, dataset, [0, 1], graphed=True)
        graphed, seconds = _trained(learner)
        if learner.graph and learner.graph.failure:
            return True, f"{model} cannot be captured as a CUDA graph: {learner.graph.failure.rstrip('.')}."
        difference = float((graphed - plain).abs().max())
        if not difference <= _TOLERANCE:
            return False, f"As a CUDA graph, {model} differs from its plain step by {difference:.2g}."
        gains.append(f"{model} {plain_seconds / seconds:.1f}×")
    return True, f"Steps replayed as CUDA graphs match the plain ones, at these speeds: {', '.join(gains)}."


def _problem() -> Problem:
    hours = np.arange(500)
    values = np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=len(hours), freq="h"), "y": values})
    return Problem.of(read_panel(table, DataSpec()).panel, Task(horizon=12, season=24, lookback=None))


def _trained(learner: Learner) -> tuple[Tensor, float]:
    """Every loss and the last weights, and the seconds of the later steps."""
    first = torch.cat([learner.step() for _ in range(_UNTIMED_STEPS)]).cpu()
    began = time.perf_counter()
    later = torch.cat([learner.step() for _ in range(_TIMED_STEPS)]).cpu()
    seconds = time.perf_counter() - began
    weights = [weight.detach().flatten().cpu() for weight in learner.model.parameters()]
    return torch.cat([first, later, *weights]), seconds
