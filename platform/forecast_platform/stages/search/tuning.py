"""Run a search on a cluster."""

from collections.abc import Callable, Sequence

from forecast_platform.cluster import Cluster
from forecast_platform.data.problem import Problem
from forecast_platform.stages.search.schedule import Schedule
from forecast_platform.stages.search.sizes import size_limit
from forecast_platform.stages.search.space import Space
from forecast_platform.training.records import Attempt, Check, Job, Outcome


def search(
    cluster: Cluster,
    problem: Problem,
    spaces: Sequence[Space],
    *,
    trials: int | None,
    deadline: float | None,
    seed: int,
    done: Sequence[Attempt],
    on_start: Callable[[Job], None],
    on_check: Callable[[Job, Check], None],
    on_outcome: Callable[[Outcome], None],
) -> None:
    """Search until there are `trials` in all, `done` included, or until the `deadline`, a time.time().

    The callbacks run in this thread, and what they raise ends the search. A trial whose worker is lost is
    trained again, with no second `on_start`.
    """
    from forecast_platform.cluster.dispatch import Crew, dispatch
    from forecast_platform.cluster.worker import Kit
    from forecast_platform.stages.search.tune_crew import TuneCrew

    lanes = cluster.slots // cluster.workers_per_trial
    affordable = size_limit(problem, gpu=cluster.gpus_per_worker > 0)
    schedule = Schedule(
        spaces, trials, deadline, lanes, seed, done, on_start, on_check, on_outcome, affordable
    )

    def hire(kit: Kit) -> Crew:
        needed = min(lanes, schedule.left())
        if cluster.workers_per_trial == 1:
            return TuneCrew(cluster, kit, needed)
        from forecast_platform.cluster.train_crew import TrainCrew

        return TrainCrew.parallel(cluster, kit, needed)

    dispatch(cluster, problem, [space.model for space in spaces], schedule, hire)
