"""Train an ensemble's replicas as one Ray Train job."""

from collections.abc import Callable, Sequence

from forecast_platform.cluster import Cluster
from forecast_platform.cluster.plan import Queue
from forecast_platform.data.problem import Problem
from forecast_platform.training.records import Check, Job, Outcome


def train_replicas(
    cluster: Cluster,
    problem: Problem,
    jobs: Sequence[Job],
    *,
    admit: Callable[[Job], float | None],
    on_start: Callable[[Job], None],
    on_check: Callable[[Job, Check], None],
    on_outcome: Callable[[Outcome], Job | None],
) -> None:
    """Hand out the jobs in order, each to the first worker that is free.

    `admit` gives the seconds that a job may take (`math.inf` for no limit), or None to drop it.
    `on_outcome` may return a job to train in its place. A job whose worker is lost is admitted and trained
    again, with no second `on_start`.
    """
    from forecast_platform.cluster.dispatch import dispatch
    from forecast_platform.cluster.train_crew import TrainCrew

    plan = Queue(jobs, admit, on_start, on_check, on_outcome)
    models, workers = {job.model for job in jobs}, min(cluster.slots, len(jobs))
    dispatch(cluster, problem, models, plan, lambda kit: TrainCrew.independent(cluster, kit, workers))
