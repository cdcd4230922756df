"""The baselines that a model is compared with: ridge and the two naive forecasts, for every command."""

from functools import partial

from forecast_platform.data.problem import Problem
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.backtest import with_validation
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer, unpack
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Attempt, Job


def baselines_of(experiment: Experiment) -> list[Attempt]:
    """Ridge as `fit` gives it, and not at its other look-backs."""
    fitted = (attempt for attempt in experiment.attempts("baseline") if attempt.status == "finished")
    return [attempt for attempt in fitted if attempt.job.model in BASELINES and not attempt.job.searched]


def baselines_for(problem: Problem, experiment: Experiment | None) -> dict[str, Blend]:
    """Those that the experiment stores. Without any, they are fitted on the rows before the test part."""
    weights = partial(unpack, part="weights")
    if experiment and (attempts := baselines_of(experiment)):
        states = [(attempt.job, experiment.arrays(attempt.job, weights)) for attempt in attempts]
    else:
        trainer = Trainer(with_validation(problem), CPU)
        jobs = (Job(kind="baseline", number=0, model=model, settings={}, seed=0) for model in BASELINES)
        outcomes = map(trainer.run, jobs)
        states = [(one.attempt.job, weights(one.arrays)) for one in outcomes if one.arrays]
    blends = {}
    for job, state in states:
        recipe = recipe_of(job.model, job.settings)
        blends[job.model] = Blend(
            (Bag.restore(recipe, kind_of(job.model).shape_for(recipe, problem), [state]),)
        )
    return blends
