"""Which replicas an experiment trains: the configurations to bag, and a seed for each replica."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from forecast_platform.budget import share_out
from forecast_platform.ensembling.weights import blend_weights
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Allocation, Configuration, Plan, Seat
from forecast_platform.forecaster.bags import combined
from forecast_platform.members.arrays import unpack
from forecast_platform.training.records import Attempt, Job
from forecast_platform.tuning.space import Space
from forecast_platform.workflow.session import Session, saved_forecast

_TRIES = 3
_SHORTLIST = 4
_MOST_BAGS = 4

Sharing = Callable[[Mapping[int, float], int], list[int]]
"""Shares a number of replicas among trials, given their weights by their numbers."""


def finished(attempts: Sequence[Attempt]) -> list[Attempt]:
    """Best first."""
    return sorted((a for a in attempts if a.status == "finished"), key=lambda a: (a.score, a.job.number))


def shortlist(trials: Sequence[Attempt]) -> list[Attempt]:
    """The best finished trials, and the best of each model. Best first."""
    ranked = finished(trials)
    best_of_each = {trial.job.model: trial.job.number for trial in reversed(ranked)}.values()
    return [t for rank, t in enumerate(ranked) if rank < _SHORTLIST or t.job.number in best_of_each]


def allocation_of(
    session: Session, weighted: Sequence[tuple[Attempt, float]] = (), sharing: Sharing | None = None
) -> Allocation:
    """The stored allocation or, if there is none for this round, a new one among the `weighted_trials`."""
    experiment = session.experiment
    plan, earlier = experiment.plan, experiment.allocation()
    if earlier and earlier.round == plan.round:
        return earlier
    best = [(trial, 1.0) for trial in finished(experiment.attempts("trial"))[:1]]
    if plan.configuration:
        bags, shares = {0: plan.configuration}, [plan.replicas]
    elif weights := weighted[:_MOST_BAGS] or best:
        bags = {t.job.number: Configuration(model=t.job.model, settings=t.job.settings) for t, _ in weights}
        by_trial = {trial.job.number: weight for trial, weight in weights}
        shares = (
            sharing(by_trial, plan.replicas) if sharing else share_out([*by_trial.values()], plan.replicas)
        )
    else:
        bags = _defaults(plan) if plan.trials == 0 else {}
        shares = share_out([1.0] * len(bags), plan.replicas) if bags else []
    allocation = _allocated(bags, shares, plan.round, earlier)
    experiment.record_allocation(allocation)
    return allocation


def job_of(plan: Plan, allocation: Allocation, seat: Seat, number: int) -> Job:
    configuration = allocation.bags[seat.bag]
    return Job(
        kind="replica",
        number=number,
        model=configuration.model,
        settings=configuration.settings,
        seed=int(np.random.SeedSequence([plan.seed, number]).generate_state(1)[0] >> 1),
        bag=seat.bag,
        bootstrap=plan.bootstrap,
        refit=plan.refit,
    )


def bagged_replicas(allocation: Allocation, attempts: Sequence[Attempt]) -> dict[int, list[Attempt]]:
    """The finished replicas of each bag that has any, in the allocation's order."""
    done = {attempt.job.number: attempt for attempt in finished(attempts)}
    bags: dict[int, list[Attempt]] = {}
    for seat in allocation.seats:
        if filled := next((done[number] for number in seat.numbers if number in done), None):
            bags.setdefault(seat.bag, []).append(filled)
    return bags


def stored_bags(experiment: Experiment) -> list[list[Attempt]]:
    allocation = experiment.allocation()
    return list(bagged_replicas(allocation, experiment.attempts("replica")).values()) if allocation else []


def trained_networks(experiment: Experiment) -> list[list[Attempt]]:
    """The bags that a `run` blends. A leading trial takes an empty seat in its bag, or is a bag of one."""
    allocation = experiment.allocation()
    bags = bagged_replicas(allocation, experiment.attempts("replica")) if allocation else {}
    seats = Counter(seat.bag for seat in allocation.seats) if allocation else Counter()
    for trial in shortlist(experiment.attempts("trial")):
        bag = bags.get(trial.job.number, [])
        if len(bag) < max(seats[trial.job.number], 1) and can_serve(experiment, trial):
            bags[trial.job.number] = [*bag, trial]
    return list(bags.values())


def weights_of(session: Session, bags: Sequence[Sequence[Attempt]]) -> list[float]:
    """Each bag's weight in a blend of them all."""
    experiment = session.experiment
    forecasts = [
        combined(
            torch.stack([saved_forecast(experiment, attempt) for attempt in bag]), experiment.plan.combine
        )
        for bag in bags
    ]
    return blend_weights(forecasts, [bag[0].job.model for bag in bags], session.trainer.dataset)


def weighted_trials(session: Session) -> list[tuple[Attempt, float]]:
    """Those that get weight in a blend with each other and the baselines, weightiest first."""
    experiment = session.experiment
    if not (trials := shortlist(experiment.attempts("trial"))):
        return []
    members = [*trials, *finished(experiment.attempts("baseline"))]
    weights = weights_of(session, [[member] for member in members])
    chosen = [(trial, weight) for trial, weight in zip(trials, weights, strict=False) if weight]
    return sorted(chosen, key=lambda pair: -pair[1])


def can_serve(experiment: Experiment, trial: Attempt) -> bool:
    """In format 1, trials had no refit, and most kept no weights."""
    has_weights = bool(experiment.arrays(trial.job, lambda arrays: unpack(arrays, "weights")))
    return has_weights and trial.job.refit == experiment.plan.refit


def _defaults(plan: Plan) -> dict[int, Configuration]:
    spaces = (Space.model_validate(space) for space in plan.spaces)
    return {
        -1 - place: Configuration(model=space.model, settings=space.settings_at(space.start))
        for place, space in enumerate(spaces)
    }


def _allocated(
    bags: dict[int, Configuration], shares: list[int], round: int, earlier: Allocation | None
) -> Allocation:
    """Seats in an order that keeps the bags in proportion wherever time cuts it. Earlier seats are kept."""
    order = sorted(
        (place / share, bag) for bag, share in zip(bags, shares, strict=True) for place in range(share)
    )
    spare, first = (list(earlier.seats), earlier.next_number) if earlier else ([], 0)
    seats, total = [], len(order)
    for place, (_, bag) in enumerate(order):
        seat = next((seat for seat in spare if seat.bag == bag), None)
        if seat:
            spare.remove(seat)
        seats.append(seat or Seat(bag=bag, numbers=tuple(first + place + total * t for t in range(_TRIES))))
    return Allocation(round=round, bags=bags, seats=tuple(seats), next_number=first + total * _TRIES)
