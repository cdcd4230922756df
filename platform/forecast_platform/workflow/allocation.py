"""Which replicas an experiment trains and keeps: the seats of its bags, and a seed for each replica."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Allocation, Plan, PlannedBag, Seat
from forecast_platform.members.arrays import unpack, without_weights
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.records import Attempt, Job, Outcome

_TRIES = 3
_LEADERS = 4
_STORED_PARAMETERS = 2**26
"""Of the trials whose weights are stored: with their refits, 512 MiB."""
_FIRST_VARIANT = 100_000
"""No trial has so high a number."""


def finished(attempts: Sequence[Attempt]) -> list[Attempt]:
    """Best first."""
    return sorted((a for a in attempts if a.status == "finished"), key=lambda a: (a.score, a.job.number))


def is_network(model: str) -> bool:
    return recipe_of(model).is_neural


def shortlist(trials: Sequence[Attempt]) -> list[Attempt]:
    """The finished trials that may join a blend, best first: all, as far as their weights fit the storage
    for them, and the leaders and the best of each model in any case."""
    ranked = finished(trials)
    best_of_each = {trial.job.model: trial.job.number for trial in reversed(ranked)}.values()
    fitting = max(_LEADERS, (np.cumsum([t.parameters for t in ranked]) <= _STORED_PARAMETERS).sum())
    return [t for rank, t in enumerate(ranked) if rank < fitting or t.job.number in best_of_each]


def allocate(experiment: Experiment, shares: Sequence[tuple[PlannedBag, int]]) -> Allocation:
    """Stores seats for so many replicas of each bag, in an order that keeps the bags in proportion wherever
    time cuts it. A bag that an earlier round had keeps its replicas."""
    earlier = experiment.allocation() or Allocation(round=0, bags={}, seats=(), next_number=0)
    bags, order = dict(earlier.bags), []
    for bag, share in shares:
        bags[number := _number_for(bag, bags)] = bag
        order += [((place + 0.5) / share, number) for place in range(share)]
    done = {attempt.job.number for attempt in finished(experiment.attempts("replica"))}
    spare = sorted([*earlier.seats, *earlier.kept], key=lambda seat: done.isdisjoint(seat.numbers))
    seats, first, total = [], earlier.next_number, len(order)
    for place, (_, number) in enumerate(sorted(order)):
        if seat := next((seat for seat in spare if seat.bag == number), None):
            spare.remove(seat)
        numbers = tuple(first + place + total * tries for tries in range(_TRIES))
        seats.append(seat or Seat(bag=number, numbers=numbers))
    allocation = Allocation(
        round=experiment.plan.round,
        rounds_before=len(experiment.history().rounds),
        bags=bags,
        seats=tuple(seats),
        kept=tuple(seat for seat in spare if not done.isdisjoint(seat.numbers)),
        next_number=first + total * _TRIES,
    )
    experiment.record_allocation(allocation)
    return allocation


def _number_for(bag: PlannedBag, bags: Mapping[int, PlannedBag]) -> int:
    if bag.origin is None or (bag.variant, bag.effort) == (0, 1):
        return bag.origin or 0
    same = (number for number, other in bags.items() if other == bag)
    return next(same, max([_FIRST_VARIANT, *bags]) + 1)


def keep_weightiest(experiment: Experiment, weights: Mapping[int, float]) -> None:
    """Where the rounds have more replicas than the plan asks for, the bags share that number by the root of
    their `weights`. The others' records and forecasts stay, and their weights are deleted."""
    allocation = experiment.allocation()
    assert allocation
    filled = _filled([*allocation.seats, *allocation.kept], experiment.attempts("replica"))
    if len(filled) <= (most := experiment.plan.replicas):
        return
    places, claims = Counter[int](), {}
    for seat in filled:
        claims[seat] = weights.get(seat.bag, 0.0) ** 0.5 / (places[seat.bag] + 0.5)
        places[seat.bag] += 1
    ranked = sorted(filled, key=lambda seat: -claims[seat])
    experiment.record_allocation(allocation.model_copy(update={"seats": tuple(ranked[:most]), "kept": ()}))
    for attempt in (filled[seat] for seat in ranked[most:]):
        experiment.record(without_weights(Outcome(attempt, experiment.arrays(attempt.job, bytes))))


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


def _filled(seats: Sequence[Seat], attempts: Sequence[Attempt]) -> dict[Seat, Attempt]:
    done = {attempt.job.number: attempt for attempt in finished(attempts)}
    found = ((seat, next((done[n] for n in seat.numbers if n in done), None)) for seat in seats)
    return {seat: attempt for seat, attempt in found if attempt}


def bagged_replicas(seats: Sequence[Seat], attempts: Sequence[Attempt]) -> dict[int, list[Attempt]]:
    """The finished replicas of each bag that has any, in the seats' order."""
    bags: dict[int, list[Attempt]] = {}
    for seat, attempt in _filled(seats, attempts).items():
        bags.setdefault(seat.bag, []).append(attempt)
    return bags


def _all_seats(experiment: Experiment) -> list[Seat]:
    allocation = experiment.allocation()
    return [*allocation.seats, *allocation.kept] if allocation else []


def stored_bags(experiment: Experiment) -> list[list[Attempt]]:
    return list(bagged_replicas(_all_seats(experiment), experiment.attempts("replica")).values())


def trained_networks(experiment: Experiment) -> list[list[Attempt]]:
    """The bags that a `run` blends. A trial takes an empty seat in its bag, or is a bag of one."""
    seats = _all_seats(experiment)
    bags, sizes = bagged_replicas(seats, experiment.attempts("replica")), Counter(seat.bag for seat in seats)
    for trial in _serving_trials(experiment):
        bag = bags.get(trial.job.number, [])
        if is_network(trial.job.model) and len(bag) < max(sizes[trial.job.number], 1):
            bags[trial.job.number] = [*bag, trial]
    return list(bags.values())


def other_members(experiment: Experiment) -> list[list[Attempt]]:
    """All that is not a network, searched or not, as bags of one."""
    trials = [trial for trial in _serving_trials(experiment) if not is_network(trial.job.model)]
    fitted = [one for one in finished(experiment.attempts("baseline")) if one.job.model != "pretrained"]
    return [[attempt] for attempt in [*trials, *fitted, *pretrained_members(experiment)]]


def pretrained_members(experiment: Experiment) -> list[Attempt]:
    """Of each model, the best on validation: untrained or fine-tuned. A second would double its cost.

    One that format 2 fitted does not say how many windows it has time for, and has been fitted again.
    """
    attempts = finished(experiment.attempts("baseline") + experiment.attempts("finetuning"))
    serving = [
        one
        for one in attempts
        if one.job.model == "pretrained"
        and "windows" in one.job.settings
        and one.job.refit == experiment.plan.refit
    ]
    return list({one.job.settings["source"]: one for one in reversed(serving)}.values())


def origin_of(experiment: Experiment, job: Job) -> int | None:
    """The number of the trial that this is, or that it is a replica of."""
    if job.kind != "replica" or not experiment.plan.spaces or not (allocation := experiment.allocation()):
        return job.number if job.kind == "trial" else None
    return origin if (origin := allocation.origin_of(job.bag)) >= 0 else None


def _serving_trials(experiment: Experiment) -> list[Attempt]:
    return [trial for trial in shortlist(experiment.attempts("trial")) if can_serve(experiment, trial)]


def can_serve(experiment: Experiment, trial: Attempt) -> bool:
    """Before format 3, most trials kept no weights; in format 1, none had a refit."""
    return experiment.remembered(trial.job, _has_weights) and trial.job.refit == experiment.plan.refit


def _has_weights(arrays: bytes) -> bool:
    return bool(unpack(arrays, "weights"))
