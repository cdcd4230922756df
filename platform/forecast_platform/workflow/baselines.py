"""The baselines that a model is compared with: ridge and the two naive forecasts, for every command."""

from dataclasses import dataclass
from functools import partial

from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import series_within, take
from forecast_platform.data.task import QUANTILE_METRICS
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.backtest import calibrate, with_validation
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.members.arrays import unpack
from forecast_platform.members.planning import is_baseline, planned_jobs
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Attempt


@dataclass(frozen=True)
class Baseline:
    blend: Blend
    calibration: Calibration | None
    """Where the task's metric scores quantiles."""


def baselines_of(experiment: Experiment) -> list[Attempt]:
    return [a for a in experiment.attempts("baseline") if a.status == "finished" and is_baseline(a.job)]


def baselines_for(problem: Problem, experiment: Experiment | None) -> dict[str, Baseline]:
    """Those that the experiment stores. Without any, they are fitted on the rows before the test part."""
    stored = baselines_of(experiment) if experiment else []
    weights, quantiles = partial(unpack, part="weights"), problem.task.metric in QUANTILE_METRICS
    if quantiles or not stored:
        problem = with_validation(problem)
        problem = take(problem, series_within(problem))
    if experiment and stored:
        states = [(attempt.job, experiment.arrays(attempt.job, weights)) for attempt in stored]
    else:
        outcomes = map(Trainer(problem, CPU).run, planned_jobs(problem, baselines_only=True))
        states = [(one.attempt.job, weights(one.arrays)) for one in outcomes if one.arrays]
    dataset = WindowDataset(problem) if quantiles and len(problem.windows("validation")) else None
    baselines = {}
    for job, state in states:
        recipe = recipe_of(job.model, job.settings)
        blend = Blend((Bag.restore(recipe, kind_of(job.model).shape_for(recipe, problem), [state]),))
        baselines[job.model] = Baseline(blend, calibrate(blend, dataset) if dataset else None)
    return baselines
