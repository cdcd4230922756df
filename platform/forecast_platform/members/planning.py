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


@dataclass(frozen=True)
class Limits:
    """What a time budget allows each model but the baselines, which are always fitted in full."""

    seconds: float = math.inf
    """To fit it. A further configuration starts only while its model has used less."""
    window_seconds: float = math.inf
    """To forecast one window."""
    end: float = math.inf
    """By `time.time`. None starts later."""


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
        sum(attempt.seconds for attempt in own) < limits.seconds
        and time.time() < limits.end
        and all(a.status == "finished" and not job.settings.items() <= a.job.settings.items() for a in own)
    )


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
            outcome = trainer.run(job, seconds=limits.seconds, window_seconds=limits.window_seconds)
        else:
            outcome = Outcome(
                Attempt(job=job, status="pruned", reason="No time was left for it.", started=now)
            )
        attempts.append(outcome.attempt)
        yield outcome
