"""What the members that have weight will cost once training has ended."""

from collections.abc import Sequence

from forecast_platform.budget.command import LIGHT_WEIGHT
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.members.registry import kind_of
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import origin_of
from forecast_platform.workflow.session import Session

Weighted = Sequence[tuple[Sequence[Attempt], float]]


def light_members(experiment: Experiment, members: Weighted) -> list[tuple[Attempt, float]]:
    """One replica each of the members with the most weight for their time. They err much as the whole."""
    # The variants of a trial err alike, so the weightiest stands for them all.
    alike: dict[object, list[tuple[Attempt, float]]] = {}
    for bag, weight in members:
        job = bag[0].job
        key = (job.model, origin_of(experiment, job), job.number if job.kind == "baseline" else None)
        alike.setdefault(key, []).append((bag[0], weight))
    firsts = [(own[0][0], sum(weight for _, weight in own)) for own in alike.values()]
    cheap = [pair for pair in firsts if not kind_of(pair[0].job.model).costly] or firsts
    chosen, total, wanted = [], 0.0, LIGHT_WEIGHT * sum(weight for _, weight in cheap)
    for attempt, weight in sorted(cheap, key=lambda pair: pair[0].window_seconds / pair[1]):
        if total < wanted:
            chosen.append((attempt, weight))
            total += weight
    return [(attempt, weight / total) for attempt, weight in chosen]


def reserve_for_blend(session: Session, bags: Sequence[Sequence[Attempt]], weights: Sequence[float]) -> None:
    """In place of what was kept for all the members. The pretrained ones and the replicas have their own."""
    weighted = [(bag, weight) for bag, weight in zip(bags, weights, strict=True) if weight and bag]
    cheap = [pair for pair in weighted if not kind_of(pair[0][0].job.model).costly]
    each = sum(one.window_seconds for bag, _ in cheap for one in bag if one.job.kind != "replica")
    light = sum(one.window_seconds for one, _ in light_members(session.experiment, cheap))
    session.budget.reserve(session.workload.by_all * each + session.workload.by_light * light, "members")
