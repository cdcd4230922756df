"""The members that are neither searched nor bagged: which to fit, and fitting them in turn within limits."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from forecast_platform.data.problem import Problem
from forecast_platform.members.registry import built_in_members, kind_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.records import Attempt, Job, Outcome

_HALVING_LAG = 0.1
_LEAST_MERIT = 0.1


@dataclass(frozen=True)
class Limits:
    """What a time budget allows each model but the baselines, which are always fitted in full."""

    seconds: float = math.inf
    """To fit one configuration."""
    window_seconds: float = math.inf
    """To forecast one window."""
    end: float = math.inf
    """By `time.time`. None starts later."""
    further_end: float = math.inf
    """Further configurations end by then, as the next stage waits for them."""


def planned_jobs(
    problem: Problem,
    *,
    seed: int = 0,
    refit: bool = False,
    baselines_only: bool = False,
    done: Sequence[Attempt] = (),
) -> list[Job]:
    """What each kind of member asks for, less what is `done`. Further configurations come last."""
    wanted = [
        (place, model, settings)
        for model in (BASELINES if baselines_only else built_in_members())
        for place, settings in enumerate([{}] if baselines_only else kind_of(model).settings_for(problem))
    ]
    stored, taken = [(a.job.model, a.job.searched) for a in done], {a.job.number for a in done}
    numbers = (number for number in itertools.count() if number not in taken)
    return [
        Job(
            kind="baseline",
            number=next(numbers),
            model=model,
            settings=settings,
            searched=settings if place else {},
            seed=seed + place,
            refit=refit,
        )
        for place, model, settings in sorted(wanted, key=lambda one: one[0] > 0)
        if (model, settings if place else {}) not in stored
    ]


def is_baseline(job: Job) -> bool:
    """Ridge at its other look-backs only joins blends."""
    return job.model in BASELINES and not job.searched


def is_wanted(job: Job, earlier: Sequence[Attempt], limits: Limits) -> bool:
    """A further configuration is not, if it repeats one, or its model has failed or used up its time."""
    own = [attempt for attempt in earlier if attempt.job.model == job.model]
    return not job.searched or (
        all(a.status == "finished" and not job.settings.items() <= a.job.settings.items() for a in own)
        and sum(attempt.seconds for attempt in own) < limits.seconds * _merit(own, earlier)
        and time.time() + min((a.seconds for a in own), default=0) / 2 < min(limits.end, limits.further_end)
    )


def _merit(own: Sequence[Attempt], everyone: Sequence[Attempt]) -> float:
    """The leading model may use the time of two configurations, and half as much for each tenth behind."""
    ours, best = (
        min((a.score for a in some if a.status == "finished" and a.score), default=0)
        for some in (own, everyone)
    )
    return max(_LEAST_MERIT, 2 * 0.5 ** ((ours / best - 1) / _HALVING_LAG)) if ours else 1.0


def fit_in_turn(
    trainer: Trainer, jobs: Sequence[Job], earlier: Sequence[Attempt], limits: Limits
) -> Iterator[Job | Outcome]:
    """Yields each job that is wanted as it starts, and then its outcome."""
    attempts = list(earlier)
    for job in jobs:
        if not is_wanted(job, attempts, limits):
            continue
        yield job
        if is_baseline(job):
            outcome = trainer.run(job)
        elif (now := time.time()) < limits.end:
            seconds = min(limits.seconds, limits.further_end - now if job.searched else math.inf)
            outcome = trainer.run(job, seconds=seconds, window_seconds=limits.window_seconds)
        else:
            outcome = Outcome(
                Attempt(job=job, status="pruned", reason="No time was left for it.", started=now)
            )
        attempts.append(outcome.attempt)
        yield outcome
