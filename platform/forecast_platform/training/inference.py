"""Forecasts of chosen windows, in standardised units. Checks, scores and bundles all come through here."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import least_history
from forecast_platform.data.windows import WindowIndex
from forecast_platform.models.baselines import Naive
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.model import Model
from forecast_platform.models.packs import repeated
from forecast_platform.training.dataset import WindowDataset

_PASS_VALUES = {"cpu": 2**18, "cuda": 2**21}
"""Look-back and horizon values in one pass: on a CPU, few enough to stay in the cache."""
_LEAST_WINDOWS = 128
"""For each replica of a pack, as in a training step. With fewer, reading its weights takes the time."""


def pass_size(shape: Shape, device: torch.device) -> int:
    """The windows in one pass through a model, over all its replicas."""
    return min(1024, _PASS_VALUES.get(device.type, 2**18) // (shape.lookback + shape.horizon))


def history_needed(model: Model) -> int:
    """With less history than this, a series gets the fallback in place of the model."""
    lookback = model.shape.lookback
    return lookback if isinstance(model.network, Naive) else least_history(lookback)


@torch.no_grad()
def predict(models: Sequence[Model], dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[replicas, windows, Q, H], from models of one shape in eval mode, each lone or a pack."""
    shape, panel = models[0].shape, dataset.panel
    group = len(panel) if shape.group > 1 and panel.aligned else 1
    asked = indices
    if group > 1:
        origins, place = np.unique(indices.origins, return_inverse=True)
        asked = WindowIndex(np.tile(np.arange(group), len(origins)), np.repeat(origins, group))

    size = pass_size(shape, dataset.device)
    size = max(size // models[0].replicas, min(size, _LEAST_WINDOWS))
    batches = (dataset.batch(chunk, shape, group) for chunk in asked.chunks(max(1, size // group) * group))
    forecast = torch.cat([torch.cat([_by_replica(m, batch) for m in models]) for batch in batches], 1)
    if group > 1:
        forecast = forecast[:, dataset.tensor(place * group + indices.series)]

    short = np.flatnonzero(indices.origins < history_needed(models[0]))
    if len(short):
        forecast[:, dataset.tensor(short)] = _fallback(dataset, indices[short]).unsqueeze(-2)
    # A comparison, not a maximum, so that a forecast of minus infinity is still caught.
    floor = dataset.floor(indices).unsqueeze(-1)
    return torch.where((forecast < floor) & (forecast > -torch.inf), floor, forecast)


def _by_replica(model: Model, batch: Batch) -> Tensor:
    forecast = model(repeated(batch, model))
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
