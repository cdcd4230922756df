"""Which of the members that are not networks are worth fitting to a problem."""

import math
from functools import partial

import numpy as np

from forecast_platform.data.panel import ranges
from forecast_platform.data.problem import Problem
from forecast_platform.members.gaussian_process import least_seconds
from forecast_platform.members.lookbacks import is_squared, scored_windows
from forecast_platform.members.pretrained import affordable_history
from forecast_platform.models import registry as networks
from forecast_platform.training.records import Job

NUMBERS = {"lightgbm": 20, "ets": 21, "theta": 22, "croston": 23, "gaussian_process": 25}
"""Each one's number among an experiment's baselines, by which a resume knows it."""
_PRETRAINED = 24
_SQUARED_LIGHTGBM = 26

_SCORING_SHARE = 0.12
"""The most of a time budget that scoring one member may take."""
_SECONDS_A_STEP = 1.3e-6
"""For lightgbm to forecast one step of one window, with its fewest trees."""
_TWO_LIGHTGBMS = 120
"""The least budget for both, in seconds. The rows and trees are capped, and so is the time of a fit."""
_SECONDS_A_WINDOW = 3e-5
"""For ets, the slowest of the others, to forecast one window."""
_INTERMITTENT = 0.25
"""A series is intermittent if this share of its values is 0: Syntetos and Boylan's interval of 1.32."""
_DAY = 86_400


def planned_jobs(
    problem: Problem, *, seed: int = 0, refit: bool = False, budget: float | None = None
) -> list[Job]:
    """Most valuable first. `budget`, the whole command's seconds, leaves out what is too slow to score.

    Only the training part is looked at.
    """
    windows, allowed = scored_windows(problem), _SCORING_SHARE * (budget or math.inf)
    intermittent, step = _intermittent_share(problem), problem.panel.calendar.step_seconds
    quick = windows * _SECONDS_A_WINDOW <= allowed
    # Weeks of hourly data hold a second season, and enough windows for the models that learn it.
    smoothing = (
        quick
        and intermittent < 0.75
        and not (step and step < _DAY and np.median(problem.parts.train) > 14 * problem.season)
    )
    sparse = intermittent >= 0.25
    boosted_scoring = windows * problem.horizon * _SECONDS_A_STEP
    wanted = {
        "lightgbm": boosted_scoring <= allowed,
        "ets": smoothing,
        "theta": smoothing,
        "croston": quick and sparse,
        "gaussian_process": (smoothing or (problem.width("known") > 0 and intermittent < 0.75))
        and least_seconds(problem) <= allowed,
    }
    baseline = partial(Job, kind="baseline", settings={}, seed=seed, refit=refit)
    jobs = [baseline(number=number, model=model) for model, number in NUMBERS.items() if wanted[model]]
    # Trees that fit the mean make other errors than those that fit the median, which sparse data needs.
    affordable = (budget or math.inf) >= _TWO_LIGHTGBMS and 2 * boosted_scoring <= allowed
    if affordable and not is_squared(problem) and not sparse:
        squared = {"loss": "mse"}
        jobs.append(
            baseline(
                number=_SQUARED_LIGHTGBM, model="lightgbm", settings=squared, searched=squared, seed=seed + 1
            )
        )
    return [job for job in jobs if job.model not in networks.added()]


def pretrained_job(problem: Problem, source: str, *, refit: bool, budget: float | None) -> Job:
    settings = {"source": source, "history": affordable_history(problem, source, budget)}
    return Job(
        kind="baseline", number=_PRETRAINED, model="pretrained", settings=settings, seed=0, refit=refit
    )


def _intermittent_share(problem: Problem) -> float:
    panel, ends = problem.panel, problem.parts.train
    values, series = panel.values[ranges(panel.offsets[:-1], ends)], np.repeat(np.arange(len(panel)), ends)
    zeros, seen = (np.bincount(series, counted, len(panel)) for counted in (values == 0, ~np.isnan(values)))
    return float(np.mean(zeros >= _INTERMITTENT * np.maximum(seen, 1)))
