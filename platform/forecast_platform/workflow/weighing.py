"""Weighing an experiment's stored members by their saved forecasts, and measuring the blend that results."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from forecast_platform.ensembling.weights import Cells, blend_weights
from forecast_platform.experiment.plan import Allocation
from forecast_platform.forecaster.bags import combined
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import origin_of
from forecast_platform.workflow.session import Session, saved_forecast
from forecast_platform.workflow.spaces import searched_trials

Bags = Sequence[Sequence[Attempt]]

_NEAR = 0.08
"""A variant whose replicas err this much more than the best variant's counts 1/e as much for each."""
_FAR = 0.2
"""And one this far behind, not at all."""


@dataclass(frozen=True)
class Family:
    """One candidate for a blend: the variants of a trial that trained equally long, or a lone member."""

    model: str
    forecast: Tensor
    shares: dict[int, float]
    """By the places of its bags. They sum to 1."""
    searched: bool
    """Whether it comes from a trial that left its model's defaults."""


def families_of(session: Session, bags: Bags) -> list[Family]:
    """Validation would choose among near-equal variants by luck, so it only tones down those that lag."""
    experiment, cells = session.experiment, session.cells
    allocation, places = experiment.allocation(), defaultdict[Hashable, list[int]](list)
    for place, bag in enumerate(bags):
        places[_family_of(bag[0], allocation)].append(place)
    families, searched = [], searched_trials(experiment)
    for own in places.values():
        forecasts = [torch.stack([saved_forecast(experiment, one) for one in bags[place]]) for place in own]
        errors = [float(_terms(one, cells).sum(-1).mean()) ** (1 / cells.power) for one in forecasts]
        lags = [error / min(errors) - 1 if min(errors) > 0 else 0.0 for error in errors]
        counts = [
            len(one) * math.exp(-lag / _NEAR) * (lag < _FAR) for one, lag in zip(forecasts, lags, strict=True)
        ]
        shares = [count / sum(counts) for count in counts]
        parts = [
            share * combined(one, experiment.plan.combine)
            for share, one in zip(shares, forecasts, strict=True)
        ]
        job, by_place = bags[own[0]][0].job, dict(zip(own, shares, strict=True))
        forecast = sum(parts[1:], parts[0])
        families.append(Family(job.model, forecast, by_place, origin_of(experiment, job) in searched))
    return families


def _family_of(attempt: Attempt, allocation: Allocation | None) -> Hashable:
    job = attempt.job
    if job.kind == "replica" and allocation:
        return allocation.family_of(job.bag)
    return (job.number, 1.0) if job.kind == "trial" else (job.kind, job.number)


def weights_of(session: Session, bags: Bags) -> list[float]:
    """Each bag's weight in a blend of them all."""
    families = families_of(session, bags)
    return _bag_weights(session, families, [one.forecast for one in families], session.cells)


def weights_with_test(session: Session, bags: Bags, test: Cells, forecasts: Sequence[Tensor]) -> list[float]:
    """As `weights_of`, also by each bag's `forecasts` of some `test` values. Every bag keeps a weight."""
    families = families_of(session, bags)
    later = (torch.stack([s * forecasts[place] for place, s in one.shares.items()]) for one in families)
    both = [torch.cat([one.forecast, own.sum(0)]) for one, own in zip(families, later, strict=True)]
    return _bag_weights(session, families, both, session.cells.followed_by(test), keep_all=True)


def _bag_weights(
    session: Session,
    families: Sequence[Family],
    forecasts: Sequence[Tensor],
    cells: Cells,
    *,
    keep_all: bool = False,
) -> list[float]:
    """Weighs the families by their `forecasts`, and gives each bag its share of its family's weight."""
    models, searched = [one.model for one in families], [one.searched for one in families]
    dataset = session.trainer.dataset
    weights = blend_weights(forecasts, models, dataset, cells, searched=searched, keep_all=keep_all)
    by_place = {
        place: weight * share
        for family, weight in zip(families, weights, strict=True)
        for place, share in family.shares.items()
    }
    return [by_place[place] for place in sorted(by_place)]


def losses_of(session: Session, bags: Bags, weights: Sequence[float]) -> Tensor:
    """The blend's loss in each stretch of each series. Their sum ranks blends as the metric does."""
    experiment, cells = session.experiment, session.cells
    total, present = torch.zeros(1), torch.zeros(1)
    for bag, weight in zip(bags, weights, strict=True):
        if weight:
            forecasts = torch.stack([saved_forecast(experiment, attempt) for attempt in bag])
            # A costly member may have forecast only some of the windows.
            forecast = combined(forecasts, experiment.plan.combine)
            total, present = total + weight * forecast.nan_to_num(), present + weight * forecast.isfinite()
    return torch.bincount(torch.from_numpy(cells.blocks), _terms(total / present, cells).double())


def _terms(forecasts: Tensor, cells: Cells) -> Tensor:
    return ((forecasts[..., cells.places] - cells.actuals).abs() ** cells.power * cells.weights).nan_to_num()
