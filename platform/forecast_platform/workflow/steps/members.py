"""The members that are neither searched nor bagged. They are fitted on the workers, beside the search."""

from collections.abc import Sequence

from forecast_platform.data.selection import SHARD_VALUES
from forecast_platform.members.planning import fit_in_turn, is_wanted, planned_jobs
from forecast_platform.models.registry import BASELINES
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Job
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.search import refuse_failed_search, trials_wanted


def start_members(session: Session) -> None:
    """Every member that suits the data. Once the bags are chosen, none is added."""
    _start(session, baselines_only=session.experiment.bags_chosen)


def start_baselines(session: Session) -> None:
    _start(session, baselines_only=True)


def await_members(session: Session) -> None:
    """Then says which are left out, and reserves the time to score the others."""
    if session.tasks:
        session.tasks.wait()
    refuse_failed_search(session.experiment)
    attempts = [a for a in session.experiment.attempts("baseline") if a.job.model != "pretrained"]
    fitted = [attempt for attempt in attempts if attempt.status == "finished"]
    for attempt in attempts:
        if attempt.job.model not in {one.job.model for one in fitted}:
            note = f"{attempt.job.model} is left out. {attempt.reason}"
            session.note(WarningNote(note) if attempt.status == "failed" else note)
    session.budget.reserve(session.workload.by_member * sum(attempt.window_seconds for attempt in fitted))


def _start(session: Session, *, baselines_only: bool) -> None:
    experiment, cluster = session.experiment, session.cluster
    plan, problem, done = experiment.plan, experiment.training, experiment.attempts("baseline")
    jobs = planned_jobs(problem, seed=plan.seed, refit=plan.refit, baselines_only=baselines_only, done=done)
    # On small data, the baselines alone take less time than a worker's start.
    if baselines_only and len(problem.panel.values) < SHARD_VALUES / 2:
        cluster = None
    others = {job.model for job in jobs} - {*BASELINES}
    limits = session.budget.member_limits(
        len(others) or 1, cluster.workers if cluster else 0, session.workload
    )
    if not (jobs := [job for job in jobs if is_wanted(job, done, limits)]):
        return
    session.listener.stage(f"Fitting {', '.join(dict.fromkeys(job.model for job in jobs))}")
    if cluster is None:
        for event in fit_in_turn(session.trainer, jobs, done, limits):
            if isinstance(event, Job):
                session.started(event)
            else:
                session.ended(event)
        return
    from forecast_platform.cluster.tasks import JobTasks

    workers = max(1, cluster.workers // 2) if trials_wanted(experiment) else cluster.workers
    lists = _divided(jobs, workers)
    session.tasks = JobTasks(cluster, cluster.worker_config(problem, []), lists, limits, session, done)
    cluster.meanwhile = session.tasks.collect


def _divided(jobs: Sequence[Job], workers: int) -> list[list[Job]]:
    """A model's jobs stay together, as later ones depend on the first. So do the baselines'."""
    lists: list[list[Job]] = [[] for _ in range(workers)]
    others = list(dict.fromkeys(job.model for job in jobs if job.model not in BASELINES))
    for job in jobs:
        lists[0 if job.model in BASELINES else (1 + others.index(job.model)) % workers].append(job)
    return lists
