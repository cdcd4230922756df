"""The pretrained member of a `run`. It is too slow to forecast every window, so it is judged on samples.

It works in the driver, which spares the workers its weights and its folder.
"""

import math
import time

from forecast_platform.data.task import point_metric
from forecast_platform.evaluation.scores import ScoreSums
from forecast_platform.forecaster.bags import Blend
from forecast_platform.members.planning import pretrained_job
from forecast_platform.members.sampling import forecast_until
from forecast_platform.workflow.session import Session

_VALIDATION_SHARE = 0.14
_TEST_SHARE = 0.04
_UNLIMITED = 1800.0
"""The budget whose shares are taken where there is none."""
_COPIES = 12
"""Storing, logging and loading its weights takes about as long as writing them to the disk so many times."""


def fit_pretrained(session: Session) -> None:
    experiment, plan = session.experiment, session.experiment.plan
    if plan.pretrained is None:
        return
    budget, storing = plan.budget or _UNLIMITED, 0.0
    if all(attempt.job.model != "pretrained" for attempt in experiment.attempts("baseline")):
        job = pretrained_job(experiment.problem, plan.pretrained, refit=plan.refit, budget=plan.budget)
        session.started(job)
        outcome = session.trainer.run(job, seconds=_VALIDATION_SHARE * budget)
        began = time.time()
        session.ended(outcome)
        storing = _COPIES * (time.time() - began)
    (attempt,) = (attempt for attempt in experiment.attempts("baseline") if attempt.job.model == "pretrained")
    if attempt.status != "finished":
        session.note(f"Warning: the pretrained model failed, and is left out. {attempt.reason}")
        return
    session.note(
        f"{plan.pretrained} may have seen public data sets in pretraining, which flatters it on those."
    )
    forecasting = len(experiment.problem.panel) * attempt.window_seconds
    session.budget.reserve(forecasting + _TEST_SHARE * budget + min(storing, 0.1 * budget))


def note_on_scores(session: Session, blend: Blend) -> str:
    """Says that the scores lack the slow member, and what it adds on as many windows as there is time for."""
    problem, dataset = session.experiment.problem, session.trainer.dataset
    slow = next(bag for bag in blend.bags if bag.member.slow)
    note = (
        f"The pretrained model makes {slow.weight:.0%} of the forecast. It is too slow to forecast every "
        "window, so the scores are of the blend without it."
    )
    if not len(problem.windows("test")):
        return note
    end = time.monotonic() + _TEST_SHARE * (session.experiment.plan.budget or _UNLIMITED)
    indices, metric = problem.windows("test").thinned(2**13), point_metric(problem.task.metric)
    indices = indices[forecast_until(slow.member, dataset, indices, end)[0]]
    scores = []
    for one in (blend, blend.quick):
        sums = ScoreSums(dataset.error_scales("test"), [metric])
        sums.add(dataset.actuals(indices), one.forecast(one.members(dataset, indices)))
        scores.append(sums.score(metric))
    if math.isnan(scores[0]):
        return note
    comparison = f"{metric} is {scores[0]:.4g} with it and {scores[1]:.4g} without"
    return f"{note} On {len(indices):,} test windows, {comparison}."
