"""Train one model on several workers at once."""

import math
from collections.abc import Callable

from forecast_platform.cluster.plan import Queue
from forecast_platform.cluster.session import Cluster
from forecast_platform.data.problem import Problem
from forecast_platform.training.records import Check, Job, Outcome


def train_parallel(
    cluster: Cluster,
    problem: Problem,
    job: Job,
    *,
    on_check: Callable[[Check], object] | None = None,
    seconds: float | None = None,
) -> Outcome:
    """Data-parallel on `cluster.workers_per_trial` Ray Train workers. `seconds` runs from the first step."""
    from forecast_platform.cluster.dispatch import dispatch
    from forecast_platform.cluster.train_crew import TrainCrew

    outcomes: list[Outcome] = []
    plan = Queue(
        [job],
        admit=lambda _: math.inf if seconds is None else seconds,
        on_start=lambda _: None,
        on_check=lambda _, check: on_check and on_check(check),
        on_outcome=outcomes.append,
    )
    dispatch(cluster, problem, [job.model], plan, lambda kit: TrainCrew.parallel(cluster, kit, groups=1))
    return outcomes[0]
