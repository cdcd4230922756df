"""The members that are neither searched nor bagged. They are fitted on the workers, beside the search."""

from collections.abc import Sequence
from typing import Any

from forecast_platform.data.selection import SHARD_VALUES
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.members.effort import enlarged
from forecast_platform.members.planning import Limits, fit_in_turn, is_wanted, planned_jobs
from forecast_platform.models.registry import BASELINES
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import CUT_SHORT, Attempt, Job
from forecast_platform.workflow.allocation import finished
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.search import refuse_failed_search, trials_wanted

_MOST_GROWTH = 8.0
_SAFE_SHARE = 0.8


def start_members(session: Session) -> None:
    """Every member that suits the data. Once a round's bags are chosen, none is added."""
    _start(session, baselines_only=session.experiment.bags_chosen)


def start_baselines(session: Session) -> None:
    _start(session, baselines_only=True)


def await_members(session: Session) -> None:
    """Then says which are left out, and reserves the time to score the others until they are weighed."""
    if session.tasks:
        session.tasks.wait()
    refuse_failed_search(session.experiment)
    attempts = _attempts(session.experiment)
    fitted = [attempt for attempt in attempts if attempt.status == "finished"]
    for attempt in attempts:
        if attempt.job.model not in {one.job.model for one in fitted}:
            note = f"{attempt.job.model} is left out. {attempt.reason}"
            session.note(WarningNote(note) if attempt.status == "failed" else note)
    if session.round.number == 1:
        seconds = sum(attempt.window_seconds for attempt in fitted)
        session.budget.reserve(session.workload.by_member * seconds, "members")


def _attempts(experiment: Experiment) -> list[Attempt]:
    """The pretrained members have steps of their own, and scores of fewer windows."""
    return [attempt for attempt in experiment.attempts("baseline") if attempt.job.model != "pretrained"]


def _start(session: Session, *, baselines_only: bool) -> None:
    experiment, cluster = session.experiment, session.cluster
    plan, problem, done = experiment.plan, experiment.training, _attempts(experiment)
    if plan.round and not baselines_only:
        # Those that an earlier budget had no time for get another turn.
        done = [a for a in done if a.status != "pruned" or a.started > session.listener.began]
    jobs = planned_jobs(problem, seed=plan.seed, refit=plan.refit, baselines_only=baselines_only, done=done)
    # On small data, the baselines alone take less time than a worker's start.
    if baselines_only and len(problem.panel.values) < SHARD_VALUES / 2:
        cluster = None
    others = {job.model for job in jobs} - {*BASELINES}
    limits = session.budget.member_limits(
        len(others) or 1, cluster.workers if cluster else 0, session.workload
    )
    jobs = [job for job in jobs if is_wanted(job, done, limits)]
    # A search trains its good trials larger by itself.
    if session.round.number > 1 and not (baselines_only or trials_wanted(experiment)):
        jobs += [job for job in _larger_trees(session, jobs, limits) if is_wanted(job, done, limits)]
    if not jobs:
        return
    # The other kinds have few weights to learn, which the sample settles.
    jobs = [
        session.dealer.deal([job], 1, limits.seconds)[0] if job.model == "lightgbm" else job for job in jobs
    ]
    session.listener.stage(f"Fitting {', '.join(dict.fromkeys(job.model for job in jobs))}")
    if cluster is None:
        for event in fit_in_turn(session.trainer, jobs, done, limits):
            if isinstance(event, Job):
                session.started(event)
            else:
                session.ended(event)
        return
    from forecast_platform.cluster.tasks import JobTasks

    session.workers.release_group()
    workers = max(1, cluster.workers // 2) if trials_wanted(experiment) else cluster.workers
    lists = _divided(jobs, workers)
    session.tasks = JobTasks(cluster, cluster.worker_config(problem, []), lists, limits, session, done)
    cluster.meanwhile = session.tasks.collect


def _larger_trees(session: Session, planned: Sequence[Job], limits: Limits) -> list[Job]:
    """The best LightGBM of each loss again, with a new seed, and as much larger as the round has time for."""
    experiment, number, problem = session.experiment, session.round.number, session.experiment.training
    members = _attempts(experiment)
    fits = [a for a in finished(members + experiment.attempts("trial")) if a.job.model == "lightgbm"]
    best = {fit.job.settings["loss"]: fit for fit in reversed(fits)}
    for fit in fits:
        # This round has had its turn, or a larger one was no better.
        loss, made_in = fit.job.settings["loss"], fit.job.searched.get("round", 0)
        if loss in best and (made_in == number or made_in > best[loss].job.searched.get("round", 0)):
            del best[loss]
    first = 1 + max(job.number for job in [*planned, *(member.job for member in members)])
    jobs, rows = [], int(problem.parts.train.sum()) * problem.horizon
    fixed = {space["model"]: space["fixed"] for space in experiment.plan.spaces}.get("lightgbm", {})
    for place, (loss, fit) in enumerate(best.items()):
        # One that was cut short needs its further time to finish.
        effort = _SAFE_SHARE * limits.seconds / fit.seconds / (2 if fit.reason == CUT_SHORT else 1)
        changes: dict[str, Any] = {
            "kind": "baseline",
            "number": first + place,
            "settings": enlarged(fit.job.settings, min(max(effort, 1.0), _MOST_GROWTH), rows) | fixed,
            "searched": {"round": number, "loss": loss},
            "seed": experiment.plan.seed + first + place,
        }
        jobs.append(Job(model=fit.job.model, refit=experiment.plan.refit, **changes))
    return jobs


def _divided(jobs: Sequence[Job], workers: int) -> list[list[Job]]:
    """A model's jobs stay together where later ones depend on the first. So do the baselines'."""
    turns: dict[object, int] = dict.fromkeys(BASELINES, 0)
    lists: list[list[Job]] = [[] for _ in range(workers)]
    for job in jobs:
        key = job.number if "round" in job.searched else job.model
        lists[turns.setdefault(key, 1 + max(turns.values())) % workers].append(job)
    return lists
