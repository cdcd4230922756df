"""From a member's forecast of the adjusted series to one of the series itself, within its bounds."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.training.dataset import WindowDataset

_LATELY = 16


def constrained(forecast: Tensor, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """A model's forecast [..., windows, Q, H], with the rules that hold for every model.

    It follows the clock, gets its effects back, stays at an idle series' value, and is `bounded`.
    """
    forecast = with_effects(dataset.by_the_clock(forecast, indices), dataset, indices)
    if (idle := dataset.idle(indices)).any():
        forecast = torch.where(dataset.tensor(idle).view(-1, 1, 1), _last(dataset, indices), forecast)
    return bounded(forecast, dataset, indices)


def with_effects(forecast: Tensor, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[..., windows, Q, H] With those that the pre-adjustment took out."""
    if (effects := _effects(dataset, indices)) is None:
        return forecast
    effects, zero = effects.nan_to_num(neginf=0.0), dataset.zero(indices).unsqueeze(-1)
    scales = dataset.problem.encoding.series
    multiplies = scales["multiplies"][indices.series]
    if (promoted := multiplies & scales["slopes"][indices.series].any(1)).any():
        # Demand that moves by factors has a long upper tail, which can pull a sum of terms down to 0.
        least = (dataset.history(indices, _LATELY).amin(-1)[:, None, None] + zero) / 2
        low = dataset.tensor(promoted).view(-1, 1, 1) & (forecast < least) & (forecast > -torch.inf)
        forecast = torch.where(low, least, forecast)
    by_factor = dataset.tensor(multiplies).view(-1, 1, 1)
    return forecast + torch.where(by_factor, (forecast - zero) * effects.expm1(), effects)


def bounded(forecast: Tensor, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[..., windows, Q, H] Within what each series has kept to, and 0 wherever it is closed."""
    floor, series, breaches = dataset.floor(indices).unsqueeze(-1), indices.series, dataset.breaches
    if (rising := indices.origins <= breaches.fall[series]).any():
        which = dataset.tensor(rising).view(-1, 1, 1)
        floor = _last(dataset, indices).where(which, floor)
        forecast = forecast.cummax(-1).values.where(which, forecast)
    if (capped := indices.origins <= breaches.excess[series]).any():
        ceilings = np.where(capped, dataset.problem.encoding.series["ceiling"][series], np.inf)
        ceiling = dataset.standardised(indices, ceilings).unsqueeze(-1)
        forecast = torch.where((forecast > ceiling) & (forecast < torch.inf), ceiling, forecast)
    # A comparison, not a maximum, so that a forecast of minus infinity is still caught.
    forecast = torch.where((forecast < floor) & (forecast > -torch.inf), floor, forecast)
    if (steps := closed(dataset, indices)) is not None:
        forecast = torch.where(steps.unsqueeze(1), dataset.zero(indices).unsqueeze(-1), forecast)
    return forecast


def closed(dataset: WindowDataset, indices: WindowIndex) -> Tensor | None:
    """[windows, H] The steps that are known to be 0. None if the panel has none."""
    effects = _effects(dataset, indices) if dataset.adjusted and dataset.adjusted.closes else None
    return None if effects is None else effects[:, 0] == -torch.inf


def _last(dataset: WindowDataset, indices: WindowIndex) -> Tensor:
    """[windows, 1, 1] The latest value as it was recorded."""
    return dataset.unadjusted.history(indices, 1).unsqueeze(-1)


def _effects(dataset: WindowDataset, indices: WindowIndex) -> Tensor | None:
    """[windows, 1, H]"""
    if (adjusted := dataset.adjusted) is None or adjusted.effects is None:
        return None
    rows = adjusted.offsets[indices.series] + indices.origins
    return dataset.tensor(sliding_window_view(adjusted.effects, dataset.problem.horizon)[rows]).unsqueeze(1)
