"""Stacking on the simplex: the least error of the blend, plus a penalty on leaving an even spread."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints

_NEAR = 5.0
"""In the spread, a model whose error is so many penalties behind the best's gets 1/e of its weight."""
_NEAR_IN_MODEL = 0.04
"""The same among one model's members, as a share of the error. It does not widen where validation is short,
or the model's whole share would go to whichever poor trial happens to offset the others' errors there."""
_STEPS = 40
_SETTLED = 1e-6
_TINY = 1e-4
"""The least weight of a member that must be kept."""


@dataclass(frozen=True)
class Candidates:
    errors: Tensor
    """[candidates, cells]"""
    models: Ints
    """A number for each one's model. Five ridges are one opinion, not five."""
    priors: Floats
    """What its share of the spread is multiplied by."""
    copies: NDArray[np.bool_]
    """Those that only repeat the past. A learnt model can do that too, so what they add to one is mostly
    luck: they take part only as the best of all."""


def stacked(candidates: Candidates, weights: Tensor, power: int, penalty: float, least: float) -> Floats:
    """Shares that sum to 1. They minimise the blend's error, as a multiple of the best candidate's, plus
    `penalty` times their Kullback-Leibler divergence from the spread. The error is Σ weights·|errors|^power,
    or its root.

    Shares under `least` are dropped a few at a time, so that near-duplicates inherit from one another.
    A model's weightiest goes last, or one whose share is split many ways would be dropped whole.
    """
    errors, copies = candidates.errors, candidates.copies
    sizes = np.array([float(one.abs() ** power @ weights) for one in errors]) ** (1 / power)
    best = sizes.min()
    kept = np.flatnonzero(~copies | (sizes <= best) | (not least))
    lags = sizes / best - 1 if best else np.where(sizes > 0, 1e6, 0.0)
    while True:
        logits = _log_spread(lags[kept], candidates.models[kept], candidates.priors[kept], _NEAR * penalty)
        shares = _descended(errors[kept] / best, weights, power, penalty, logits) if best else np.exp(logits)
        order = shares.argsort()[::-1]
        light = shares[order] < min(least, shares.max())
        if not light.any():
            break
        seconds = light.copy()
        seconds[np.unique(candidates.models[kept][order], return_index=True)[1]] = False
        dropped = order[seconds if seconds.any() else light]
        kept = np.delete(kept, dropped[len(dropped) // 2 :])
    result = np.zeros(len(errors))
    result[kept] = np.maximum(shares, _TINY)
    return result / result.sum()


def _log_spread(lags: Floats, models: Ints, priors: Floats, near: float) -> Floats:
    """A model's share follows from its best member: its poor trials neither add to it nor dilute it."""
    logits = np.log(priors)
    for model in np.unique(models):
        own = lags[models == model]
        logits[models == model] += _normalised(-own / _NEAR_IN_MODEL) - own.min() / near
    return _normalised(logits)


def _descended(errors: Tensor, weights: Tensor, power: int, penalty: float, spread: Floats) -> Floats:
    """Mirror descent from the spread. A step that does not lower the objective is halved."""

    def measured(logits: Floats) -> tuple[float, Floats]:
        shares = np.exp(logits)
        blend = torch.from_numpy(shares).float() @ errors
        size = float(blend.abs() ** power @ weights) ** (1 / power)
        slopes = errors @ (weights * (blend.sign() if power == 1 else blend / max(size, 1e-12)))
        divergence = penalty * (logits - spread)
        return size + float(shares @ divergence), slopes.double().numpy() + divergence

    logits, rate = spread, 1 / (penalty + 0.1)
    objective, slopes = measured(logits)
    for _ in range(_STEPS):
        trial = _normalised(logits - rate * slopes)
        value, next_slopes = measured(trial)
        if abs(objective - value) < _SETTLED:
            break
        if value < objective:
            logits, objective, slopes, rate = trial, value, next_slopes, min(1.3 * rate, 1 / penalty)
        else:
            rate /= 2
    return np.exp(logits)


def _normalised(logits: Floats) -> Floats:
    return logits - np.logaddexp.reduce(logits)
