"""The pretrained members: their weights, their jobs, and the time that is kept for their forecasts."""

import time
from functools import partial

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.known_ahead import KnownAhead
from forecast_platform.members.arrays import packed
from forecast_platform.members.planning import fit_in_turn
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from forecast_platform.members.pretrained.member import source_in
from forecast_platform.members.trainer import Trainer
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt, Job
from forecast_platform.workflow.allocation import pretrained_members
from forecast_platform.workflow.session import Session

_FIRST_NUMBER = 9000
"""Of their jobs, which are under way when the other members get their numbers."""
_COPIES = 6
"""The bundles, the report and MLflow take about as long as reading and storing the weights so many times."""


def load_pretrained(session: Session) -> None:
    """The experiment keeps a copy of each, so a resume needs neither its folder nor the network."""
    experiment, plan, began = session.experiment, session.experiment.plan, time.thread_time()
    own = plan.configuration
    sources = [source_in(own.settings)] if own and own.model == "pretrained" else plan.pretrained
    for place, source in enumerate(sources):
        session.listener.quiet_stage(f"Reading {source}")
        if (checkpoint := experiment.pretrained(place, partial(Checkpoint.unpacked, source))) is None:
            experiment.record_pretrained(place, packed(checkpoint := Checkpoint.read(source)))
        session.workers.checkpoints[source] = checkpoint.hold()
        session.note(
            f"{source} ({checkpoint.licence}) may have seen public data sets in pretraining, which flatters "
            "it on those."
        )
    # Processor time leaves out the wait for a cold disk, which does not come again.
    session.budget.reserve_for_storing(_COPIES * (time.thread_time() - began))


def start_pretrained(session: Session) -> None:
    """Each on a worker of its own. The other members start once these hold half of the workers at most."""
    experiment, cluster, budget = session.experiment, session.cluster, session.budget
    plan, problem = experiment.plan, experiment.training
    tried = _attempts(experiment)
    # With no budget to say how many windows there is time for, the sample's size does.
    windows = {} if budget.limited else {"windows": len(problem.sample)}
    jobs = [
        Job(
            kind="baseline",
            number=number,
            model="pretrained",
            settings={"source": source, **windows},
            seed=plan.seed,
            refit=plan.refit,
        )
        for number, source in enumerate(plan.pretrained, _FIRST_NUMBER)
        # One that an earlier budget had no time for gets another turn.
        if number not in tried or (plan.round and tried[number].status != "finished")
    ]
    if not jobs:
        return
    latest = _latest(experiment)
    speed = session.workers.costly_speed(len(experiment.problem.panel), plan.joint)
    limits = budget.pretrained_limits(len(jobs), cluster.workers if cluster else 1, latest / speed)
    session.listener.stage(f"Forecasting with {', '.join(job.settings['source'] for job in jobs)}")
    if cluster is None:
        for event in fit_in_turn(Trainer(problem, session.workers.device), jobs, [], limits):
            if isinstance(event, Job):
                session.started(event)
            else:
                session.ended(event)
        return
    from forecast_platform.cluster.tasks import JobTasks

    config, lists = cluster.worker_config(problem, []), [[job] for job in jobs]
    session.pretrained_tasks = JobTasks(cluster, config, lists, limits, session, gpu=True)
    session.pretrained_tasks.wait(cluster.workers // 2)
    if budget.limited:
        # One that is still at work may use all that it is allowed. The test part takes half at most.
        most = (limits.seconds / 2 + limits.window_seconds * latest) / speed
        budget.reserve(_seconds_ahead(session) + session.pretrained_tasks.running * most, "pretrained")


def await_pretrained(session: Session) -> None:
    """Then says which are left out, and reserves the time that the others were measured to need."""
    if session.pretrained_tasks:
        session.pretrained_tasks.wait()
    for attempt in _attempts(session.experiment).values():
        if attempt.status != "finished":
            reason = attempt.reason.removeprefix("InputError: ")
            session.note(WarningNote(f"{attempt.job.settings['source']} is left out. {reason}"))
    session.budget.reserve(_seconds_ahead(session), "pretrained")


def _attempts(experiment: Experiment) -> dict[int, Attempt]:
    return {
        a.job.number: a
        for a in experiment.attempts("baseline")
        if a.job.number >= _FIRST_NUMBER and a.job.model == "pretrained"
    }


def _latest(experiment: Experiment) -> int:
    """The windows of the delivered forecast. A run that lacks the known covariates ahead makes none."""
    series = len(experiment.problem.panel) + (experiment.plan.shards.series if experiment.plan.shards else 0)
    return 0 if KnownAhead.in_training(experiment.problem).refusal else series


def _seconds_ahead(session: Session) -> float:
    """To score the pretrained members, less what their fits have forecast already, and to deliver."""
    experiment, speed = session.experiment, session.workers.costly_speed
    if not (members := pretrained_members(experiment)):
        return 0.0
    plan, problem, latest = experiment.plan, experiment.problem, _latest(experiment)
    most = max(min(member.job.settings["windows"] for member in members), len(problem.panel) * plan.joint)
    validation, test = (min(most, len(problem.windows(part))) for part in ("validation", "test"))
    same_groups = experiment.training.neighbours and not plan.training_series
    scored = test + max(0, validation - len(experiment.training.sample) * same_groups)
    windows = scored / speed(min(scored, len(problem.panel)), plan.joint) + latest / speed(latest, plan.joint)
    return float(windows) * sum(member.window_seconds for member in members)
