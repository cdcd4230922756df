"""Forecasts of chosen windows, in standardised units. Checks, scores and bundles all come through here."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import least_history
from forecast_platform.data.windows import Picks
from forecast_platform.models.baselines import Naive
from forecast_platform.models.model import Model
from forecast_platform.training.feed import Feed

_CHUNK_VALUES = {"cpu": 2**18, "cuda": 2**21}
"""Look-back and horizon values in one pass: on a CPU, few enough to stay in the cache."""


def history_needed(model: Model) -> int:
    """With less history than this, a series gets the fallback in place of the model."""
    lookback = model.shape.lookback
    return lookback if isinstance(model.network, Naive) else least_history(lookback)


@torch.no_grad()
def predict(models: Sequence[Model], feed: Feed, picks: Picks) -> Tensor:
    """[models, windows, Q, H], from models of one shape in eval mode."""
    shape, panel = models[0].shape, feed.panel
    group = len(panel) if shape.group > 1 and panel.aligned else 1
    asked = picks
    if group > 1:
        origins, place = np.unique(picks.origins, return_inverse=True)
        asked = Picks(np.tile(np.arange(group), len(origins)), np.repeat(origins, group))

    size = min(1024, _CHUNK_VALUES.get(feed.device.type, 2**18) // (shape.lookback + shape.horizon))
    batches = (feed.batch(chunk, shape, group) for chunk in asked.chunks(max(1, size // group) * group))
    forecast = torch.cat(
        [torch.stack([model(batch).flatten(0, 1) for model in models]) for batch in batches], 1
    )
    if group > 1:
        forecast = forecast[:, feed.tensor(place * group + picks.series)]

    short = np.flatnonzero(picks.origins < history_needed(models[0]))
    if len(short):
        forecast[:, feed.tensor(short)] = _fallback(feed, picks[short]).unsqueeze(-2)
    # A comparison, not a maximum, so that a forecast of minus infinity is still caught.
    floor = feed.floor(picks).unsqueeze(-1)
    return torch.where((forecast < floor) & (forecast > -torch.inf), floor, forecast)


def point(model: Model, feed: Feed, picks: Picks) -> Tensor:
    """[windows, H]"""
    return predict([model], feed, picks)[0, :, model.median]


def _fallback(feed: Feed, picks: Picks) -> Tensor:
    """The last season over again or, with less than a season of history, the last value."""
    season = min(feed.problem.season, int(picks.origins.max()))
    history = feed.history(picks, season)
    repeated = history[:, torch.arange(feed.problem.horizon, device=feed.device) % season]
    return torch.where(
        feed.tensor(picks.origins >= feed.problem.season).unsqueeze(-1), repeated, history[:, -1:]
    )
