"""Replaying searches with the product's own studies, schedulers and budget, on a made-up clock.

A study may propose any point, and the table has only some. The nearest untried one stands in for it.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from types import SimpleNamespace

import optuna
from optuna.samplers import TPESampler
from pool import DEFAULTS, MODELS, POOL, RANDOM
from ray.tune.schedulers import TrialScheduler
from selection import select
from table import REPLICAS, Entry, Row

from forecast_platform.training.records import Attempt
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.dimensions import Range
from forecast_platform.tuning.portfolio import PortfolioEntry, with_portfolio
from forecast_platform.tuning.scheduler import scheduler_of
from forecast_platform.tuning.space import Point, Space
from forecast_platform.tuning.study import Study
from forecast_platform.workflow.allocation import shortlist

SEEDS = 5
SECONDS = (20, 30, 45, 60, 100, 200)
RANDOM_TRIALS = 60


@dataclass(frozen=True)
class Strategy:
    sampler: str
    """`tpe` redraws a few hyperparameters of the best trial, and `plain tpe` all of them."""
    scheduler: str
    portfolio: bool = False

    def __str__(self) -> str:
        return f"{'portfolio, ' * self.portfolio}{self.sampler}, scheduler {self.scheduler}"


STRATEGIES = [
    Strategy("random", "none"),
    Strategy("random", "median"),
    Strategy("random", "asha"),
    Strategy("plain tpe", "median"),
    Strategy("tpe", "median"),
    Strategy("tpe", "none", portfolio=True),
    Strategy("tpe", "median", portfolio=True),
    Strategy("tpe", "asha", portfolio=True),
]


@dataclass(frozen=True, eq=False)
class _Trial:
    trial_id: str
    config: dict[str, object]


def replayed(
    row: Row, strategy: Strategy, portfolio: Sequence[PortfolioEntry], seed: int
) -> Iterator[tuple[Attempt, Entry]]:
    """One worker's trials, until the table has no more."""
    pool = [*DEFAULTS, *RANDOM] if strategy.sampler == "random" else POOL
    untried, studies, now = {model: {} for model in MODELS}, {}, 0.0
    for candidate in pool:
        if entry := row.trial(candidate):
            untried[candidate.model][id(entry)] = (
                candidate.point_in(row.spaces[candidate.model], row.problem),
                entry,
            )
    for model, space in row.spaces.items():
        sampler = (
            TPESampler(n_startup_trials=4, seed=seed) if strategy.sampler == "plain tpe" else strategy.sampler
        )
        space = with_portfolio(space, row.problem, portfolio if strategy.portfolio else ())
        studies[model] = Study(space, sampler, seed, lambda *_: True)
    budget, scheduler = (
        SearchBudget(MODELS, None, 1e6, 1, clock=lambda: now),
        scheduler_of(strategy.scheduler),
    )

    scores = {model: {} for model in MODELS}
    for number in range(sum(map(len, untried.values()))):
        model = next(model for model in budget.ranked() if untried[model])
        space, wanted, left = row.spaces[model], studies[model].ask(), untried[model]
        point, entry = left.pop(min(left, key=lambda key: _distance(space, wanted, left[key][0])))
        job = entry.attempt.job.model_copy(update={"number": number, "searched": space.searched_at(point)})
        attempt = _scheduled(entry.attempt.model_copy(update={"job": job}), scheduler, space)
        budget.start(model, number)
        now += attempt.seconds
        budget.end(model, number, attempt.seconds, finished=attempt.status == "finished")
        studies[model].tell(attempt)
        if attempt.status == "finished":
            scores[model][number] = attempt.score
            studies[model].revalue(scores[model])
            budget.rank(model, min(scores[model].values()))
        yield attempt, entry


def _distance(space: Space, wanted: Point, point: Point) -> float:
    total = 0.0
    for key, dimension in space.settings.items():
        if isinstance(dimension, Range):
            scale = math.log if dimension.log else float
            total += abs(scale(wanted[key]) - scale(point[key])) / (
                scale(dimension.high) - scale(dimension.low)
            )
        else:
            total += wanted[key] != point[key]
    return total


def _scheduled(attempt: Attempt, scheduler: TrialScheduler, space: Space) -> Attempt:
    """The attempt as it would have ended under this scheduler."""
    job, controller = attempt.job, SimpleNamespace(get_live_trials=list)
    trial = _Trial(
        str(job.number), {"model": job.model, "defaults": space.is_start(job.searched), "continues": None}
    )
    scheduler.on_trial_add(controller, trial)
    for count, check in enumerate(attempt.curve, 1):
        result = {"training_iteration": count, "score": check.score}
        if scheduler.on_trial_result(controller, trial, result) == scheduler.STOP:
            curve, seconds = attempt.curve[:count], attempt.seconds * check.step / attempt.steps
            score = min(one.score for one in curve)
            return attempt.model_copy(
                update={"status": "pruned", "curve": curve, "seconds": seconds, "score": score}
            )
    return attempt


def _error(row: Row, done: Sequence[tuple[Attempt, Entry]]) -> float:
    """Of the blend that a run would make of these, before it bags any."""
    return row.blend_error([[done[a.job.number][1]] for a in shortlist([attempt for attempt, _ in done])])


def _errors(row: Row, trials: Iterator[tuple[Attempt, Entry]]) -> list[float]:
    """At each of `SECONDS`."""
    done, spent, errors = [], 0.0, []
    for attempt, entry in trials:
        spent += attempt.seconds
        errors += [_error(row, done) for seconds in SECONDS[len(errors) :] if seconds < spent]
        if len(errors) == len(SECONDS):
            return errors
        done.append((attempt, entry))
    return errors + [_error(row, done)] * (len(SECONDS) - len(errors))


def compare(rows: list[Row]) -> None:
    """Each figure is a geometric mean of errors on later rows, against that with the defaults alone."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    defaults = [row.blend_error([[row.trial(one)] for one in DEFAULTS]) for row in rows]

    def against_defaults(errors: Sequence[float]) -> str:
        return f"{statistics.geometric_mean(e / d for e, d in zip(errors, defaults, strict=True)):.4f}"

    print(f"no networks: {against_defaults([row.blend_error([]) for row in rows])}")
    for replicas in (1, REPLICAS + 1):
        bags = [[[row.trial(one, seed) for seed in range(replicas)] for one in DEFAULTS] for row in rows]
        errors = [row.blend_error(own) for row, own in zip(rows, bags, strict=True)]
        seconds = statistics.mean(sum(e.attempt.seconds for bag in own for e in bag) for own in bags)
        print(f"the defaults, in bags of {replicas}: {against_defaults(errors)} in {seconds:.0f} s")
    errors, searches = [], []
    for row in rows:
        own = [list(islice(replayed(row, STRATEGIES[0], (), seed), RANDOM_TRIALS)) for seed in range(SEEDS)]
        errors.append(statistics.geometric_mean(_error(row, trials) for trials in own))
        searches += own
    seconds = statistics.mean(sum(attempt.seconds for attempt, _ in trials) for trials in searches)
    counts = f"{min(map(len, searches))} to {max(map(len, searches))}"
    print(f"random search, {counts} trials: {against_defaults(errors)} in {seconds:.0f} s\n")

    # A problem is judged with a portfolio that was chosen on the others.
    portfolios = [select([other for other in rows if other is not row]) for row in rows]
    print(
        "| strategy |",
        " | ".join(f"{limit} s" for limit in SECONDS),
        "|\n" + "|---" * (len(SECONDS) + 1) + "|",
    )
    for strategy in STRATEGIES:
        means = []
        for row, portfolio in zip(rows, portfolios, strict=True):
            curves = [_errors(row, replayed(row, strategy, portfolio, seed)) for seed in range(SEEDS)]
            means.append([statistics.geometric_mean(at) for at in zip(*curves, strict=True)])
        print(
            f"| {strategy} |",
            " | ".join(against_defaults(at) for at in zip(*means, strict=True)),
            "|",
            flush=True,
        )
