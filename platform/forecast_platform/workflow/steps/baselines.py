"""The members that are neither searched nor bagged."""

import contextlib
import math
import time
from collections.abc import Iterator

from forecast_platform.cluster import Cluster
from forecast_platform.evaluation.scores import Scores
from forecast_platform.members.planning import planned_jobs
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.records import Job
from forecast_platform.workflow.scoring import baseline_scores
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.search import trials_wanted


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
    if experiment.plan.command == "run":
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


@contextlib.contextmanager
def members_fitting(session: Session, cluster: Cluster | None) -> Iterator[None]:
    """The statistical, boosted and pretrained members of a `run` train on the workers during the block."""
    experiment, jobs = session.experiment, _open_members(session)
    if cluster is None or not jobs:
        yield
        return
    from forecast_platform.cluster.tasks import JobTasks

    seconds = session.budget.member_seconds(len(jobs), cluster.slots)
    tasks = JobTasks(cluster, cluster.worker_config(experiment.problem, []), jobs, seconds, session)
    try:
        yield
        tasks.wait()
    finally:
        tasks.cancel()
    members = [attempt for attempt in experiment.attempts("baseline") if attempt.job.model not in BASELINES]
    session.budget.reserve(session.scoring_windows * sum(attempt.window_seconds for attempt in members))


def _open_members(session: Session) -> list[Job]:
    """They are fitted before the search, so an experiment that is past it goes on without."""
    experiment = session.experiment
    plan, done = experiment.plan, {attempt.job.number for attempt in experiment.attempts("baseline")}
    if plan.command != "run" or not trials_wanted(experiment):
        return []
    jobs = planned_jobs(experiment.problem, seed=plan.seed, refit=plan.refit, budget=plan.budget)
    return [job for job in jobs if job.number not in done]
