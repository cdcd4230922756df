"""The baselines, which the driver fits."""

import math
import time

from forecast_platform.evaluation.scores import Scores
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.records import Job
from forecast_platform.workflow.scoring import baseline_scores
from forecast_platform.workflow.session import Session


def fit_baselines(session: Session) -> dict[str, Scores]:
    """In the driver. Returns their scores on validation."""
    experiment = session.experiment
    session.listener.stage("Fitting the baselines")
    done = {attempt.job.model for attempt in experiment.attempts("baseline")}
    for number, model in enumerate(BASELINES):
        if model not in done:
            session.ended(session.trainer.run(_job(session, number, model, {})))
    began = time.time()
    scores = baseline_scores(experiment, session.trainer.dataset, "validation")
    # The blend's own sums cost about as much, and both are taken again on the test part.
    session.budget.reserve((time.time() - began) * (1 + 2 * session.test_share))
    if experiment.plan.command == "run" and not experiment.bags_chosen:
        _fit_other_ridges(session)
    return scores


def _fit_other_ridges(session: Session) -> None:
    """Ridge at the look-backs that validation did not choose. They cost little, and steady the blend."""
    experiment, until = session.experiment, session.budget.ridges_deadline()
    done = {a.job.settings.get("lookback") for a in experiment.attempts("baseline") if a.job.model == "ridge"}
    problem = experiment.problem
    nearest_first = sorted(problem.lookbacks, key=lambda steps: abs(math.log(steps / problem.lookback)))
    for number, lookback in enumerate(nearest_first, len(BASELINES)):
        if lookback not in done and time.time() < until:
            session.ended(session.trainer.run(_job(session, number, "ridge", {"lookback": lookback})))


def _job(session: Session, number: int, model: str, settings: dict[str, int]) -> Job:
    refit = session.experiment.plan.refit
    return Job(
        kind="baseline", number=number, model=model, settings=settings, searched=settings, seed=0, refit=refit
    )
