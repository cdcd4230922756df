"""Forecasts of chosen windows, in standardised units. Checks, scores and bundles all come through here."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.models.baselines import Naive
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.model import Model, spread_of
from forecast_platform.models.packs import repeated
from forecast_platform.training.constraints import constrained
from forecast_platform.training.dataset import WindowDataset

_PASS_VALUES = {"cpu": 2**18, "cuda": 2**21}
"""Look-back and horizon values in one pass: on a CPU, few enough to stay in the cache."""
_LEAST_WINDOWS = {"cpu": 128, "cuda": 512}
"""For each replica of a pack. With fewer, the time goes to reading its weights, or to launching kernels."""

Output = Callable[[Model, Batch], Tensor]
"""What is asked of a model: [B, N, Q, steps] in the units of the batch, as its forecast is."""


def pass_size(shape: Shape, device: torch.device) -> int:
    """The windows in one pass through a model, over all its replicas."""
    return min(1024, _PASS_VALUES.get(device.type, 2**18) // (shape.lookback + shape.horizon))


def history_needed(model: Model, problem: Problem | None = None) -> int:
    """With less history than this, a series gets the fallback. Without the problem: an upper bound."""
    lookback = model.network_shape.lookback
    if isinstance(model.network, Naive):
        return lookback
    return problem.least_history(lookback) if problem else (lookback + 1) // 2


@torch.no_grad()
def predict(models: Sequence[Model], dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[replicas, windows, Q, H], from models of one shape in eval mode, each lone or a pack."""
    forecast = outputs(models, dataset, indices, lambda model, batch: model(batch))
    short = np.flatnonzero(indices.origins < history_needed(models[0], dataset.problem))
    if len(short):
        forecast[:, dataset.tensor(short)] = _fallback(dataset, indices[short]).unsqueeze(-2)
    return constrained(forecast, dataset, indices)


@torch.no_grad()
def outputs(models: Sequence[Model], dataset: WindowDataset, indices: WindowIndex, output: Output) -> Tensor:
    """[replicas, windows, Q, steps], with no fallback and no constraints."""
    shape, panel = models[0].shape, dataset.panel
    group = len(panel) if shape.group > 1 and panel.aligned else 1
    asked = indices
    if group > 1:
        origins, place = np.unique(indices.origins, return_inverse=True)
        asked = WindowIndex(np.tile(np.arange(group), len(origins)), np.repeat(origins, group))

    size = pass_size(shape, dataset.device)
    size = max(size // models[0].replicas, min(size, _LEAST_WINDOWS.get(dataset.device.type, 128)))
    chunks = asked.chunks(max(1, size // group) * group)
    forecast = torch.cat([_forward(models, dataset, chunk, group, output) for chunk in chunks], 1)
    return forecast[:, dataset.tensor(place * group + indices.series)] if group > 1 else forecast


def _forward(
    models: Sequence[Model], dataset: WindowDataset, indices: WindowIndex, group: int, output: Output
) -> Tensor:
    """A series whose scale training could not learn is standardised by its look-back."""
    batch = dataset.batch(indices, models[0].shape, group)
    if not (unscaled := dataset.unscaled(indices)).any():
        return torch.cat([_by_replica(model, batch, output) for model in models])
    which = dataset.tensor(unscaled).view(-1, group, 1)
    centre = batch.history.mean(-1, keepdim=True) * which
    spread = (_spread_in_any_unit if models[0].config.local else spread_of)(batch.history).where(which, 1.0)
    floor = None if batch.floor is None else (batch.floor - centre) / spread
    batch = replace(batch, history=(batch.history - centre) / spread, floor=floor)
    forecast = torch.cat([_by_replica(model, batch, output) for model in models])
    return forecast * spread.view(-1, 1, 1) + centre.view(-1, 1, 1)


def _spread_in_any_unit(history: Tensor) -> Tensor:
    """A series that was all 0 in training keeps the data's units, which may be under any fixed floor."""
    size = history.abs().amax(-1, keepdim=True).clamp(max=1)
    size = size.where(size > 0, 1.0)
    return size * spread_of(history / size)


def _by_replica(model: Model, batch: Batch, output: Output) -> Tensor:
    forecast = output(model, repeated(batch, model))
    return forecast.reshape(model.replicas, -1, *forecast.shape[2:])


def point(model: Model, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[windows, H]"""
    return predict([model], dataset, indices)[0, :, model.median]


def _fallback(dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """The last season over again or, with less than a season of history, the last value."""
    season = min(dataset.problem.season, int(indices.origins.max()))
    history = dataset.history(indices, season)
    repeated = history[:, torch.arange(dataset.problem.horizon, device=dataset.device) % season]
    return torch.where(
        dataset.tensor(indices.origins >= dataset.problem.season).unsqueeze(-1), repeated, history[:, -1:]
    )
