"""The statistical and boosted members of a `run`, which are neither searched nor bagged."""

import contextlib
from collections.abc import Callable, Iterator

from forecast_platform.cluster import Cluster
from forecast_platform.cluster.process_state import replaced
from forecast_platform.members.planning import NUMBERS, planned_jobs
from forecast_platform.training.records import Job
from forecast_platform.workflow.session import Session


@contextlib.contextmanager
def members_fitting(session: Session, cluster: Cluster | None) -> Iterator[Callable[[], object]]:
    """They train on the workers during the block. It is given a function that waits for a free worker."""
    experiment, budget, jobs = session.experiment, session.budget, _open_jobs(session)
    if cluster and jobs:
        from forecast_platform.cluster.tasks import JobTasks

        seconds = budget.member_seconds(len({job.model for job in jobs}), cluster.slots)
        tasks = JobTasks(cluster, cluster.worker_config(experiment.problem, []), jobs, seconds, session)
        try:
            with replaced(cluster, "meanwhile", tasks.collect):
                yield lambda: tasks.wait(cluster.slots - cluster.workers_per_trial)
            tasks.wait()
        finally:
            tasks.cancel()
    else:
        yield lambda: None
        # The budget is too short to start Ray.
        for place, job in enumerate(jobs):
            if budget.left() > 0:
                session.ended(session.trainer.run(job, seconds=budget.fit_seconds() / (len(jobs) - place)))
    members = [attempt for attempt in experiment.attempts("baseline") if attempt.job.model in NUMBERS]
    budget.reserve(session.scoring_windows * sum(attempt.window_seconds for attempt in members))


def _open_jobs(session: Session) -> list[Job]:
    experiment, plan = session.experiment, session.experiment.plan
    if plan.command != "run" or experiment.bags_chosen:
        return []
    done = {attempt.job.number for attempt in experiment.attempts("baseline")}
    jobs = planned_jobs(experiment.problem, seed=plan.seed, refit=plan.refit, budget=plan.budget)
    return [job for job in jobs if job.number not in done]
