"""The pretrained member of a `run`. It is too slow to forecast every window, so it is judged on samples.

It works in the driver, which spares the workers its weights and its folder.
"""

import math
import time

from forecast_platform.data.task import point_metric
from forecast_platform.evaluation.scores import ScoreSums
from forecast_platform.forecaster.bags import Blend
from forecast_platform.members.pretrained import affordable_history
from forecast_platform.members.sampling import forecast_until
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Job
from forecast_platform.workflow.session import Session

_COPIES = 12
"""Storing, logging and loading its weights takes about as long as writing them to the disk so many times."""


def fit_pretrained(session: Session) -> None:
    experiment, plan = session.experiment, session.experiment.plan
    if plan.pretrained is None:
        return
    budget, storing, done = session.budget, 0.0, experiment.attempts("baseline")
    if all(attempt.job.model != "pretrained" for attempt in done):
        settings = {
            "source": plan.pretrained,
            "history": affordable_history(experiment.problem, plan.pretrained, plan.budget),
        }
        number = 1 + max((attempt.job.number for attempt in done), default=-1)
        job = Job(
            kind="baseline", number=number, model="pretrained", settings=settings, seed=0, refit=plan.refit
        )
        session.started(job)
        outcome = session.trainer.run(job, seconds=budget.pretrained_seconds("validation"))
        began = time.time()
        session.ended(outcome)
        storing = _COPIES * (time.time() - began)
    (attempt,) = (attempt for attempt in experiment.attempts("baseline") if attempt.job.model == "pretrained")
    if attempt.status != "finished":
        session.note(WarningNote(f"the pretrained model failed, and is left out. {attempt.reason}"))
        return
    session.note(
        f"{plan.pretrained} may have seen public data sets in pretraining, which flatters it on those."
    )
    forecasting = len(experiment.problem.panel) * attempt.window_seconds
    budget.reserve(
        forecasting + budget.pretrained_seconds("test") + min(storing, budget.pretrained_seconds("storing"))
    )


def note_on_scores(session: Session, blend: Blend) -> str:
    """Says that the scores lack the slow member, and what it adds on as many windows as there is time for."""
    problem, dataset = session.experiment.training, session.trainer.dataset
    slow = next(bag for bag in blend.bags if bag.member.slow)
    note = (
        f"The pretrained model makes {slow.weight:.0%} of the forecast. It is too slow to forecast every "
        "window, so the scores are of the blend without it."
    )
    if not len(problem.windows("test")):
        return note
    end = time.monotonic() + session.budget.pretrained_seconds("test")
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
