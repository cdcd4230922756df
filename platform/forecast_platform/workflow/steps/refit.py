"""A refit: the members of an earlier experiment, trained again on all the rows with no choices."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from forecast_platform.cluster import Cluster
from forecast_platform.data.problem import Part
from forecast_platform.errors import WorkError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.experiment.experiment import (
    BUNDLE,
    EARLIER_BUNDLE,
    SCORED_BUNDLE,
    Experiment,
)
from forecast_platform.experiment.plan import Carried
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.adaptation import through_the_end
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.totals import refitted
from forecast_platform.members.arrays import packed
from forecast_platform.members.base import FitContext
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.notes import WarningNote
from forecast_platform.training.continuing import AFRESH, refit_share, refit_steps
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.packing import pack_size
from forecast_platform.training.records import Attempt, Job, Outcome
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.session import Session, bag_of
from forecast_platform.workflow.sharded.delivery import deliver_shards
from forecast_platform.workflow.steps.delivery import write_forecast
from forecast_platform.workflow.steps.failures import reasons

_DRIVER_MEMORY = 2**31
_CARRIED_SCORES = ("validation", "test", "baselines", "by_replicas", "groups")


def open_networks(experiment: Experiment) -> list[Job]:
    return [job for job in _open_jobs(experiment) if job.steps is not None]


def _continued(experiment: Experiment) -> tuple[list[Job], dict[int, bytes]]:
    """The open networks with the steps that they need, and the scored weights that some go on from."""
    carried, scored = _carried(experiment), bundle.read(experiment.folder / SCORED_BUNDLE)
    members = (bag.member for bag in scored.blend.bags if bag.recipe.is_neural)
    networks = (bag for bag in carried.bags if bag.jobs[0].steps is not None)
    waiting, jobs = open_networks(experiment), []
    starts: dict[int, bytes] = {}
    for bag, member in zip(networks, members, strict=True):
        share = refit_share(member.recipe, member.shape, scored.encoding, carried.rows, experiment.problem)
        for job, state in zip(bag.jobs, member.save(), strict=True):
            if job in waiting:
                steps = max(refit_steps(job.steps or 0, share), bag.long_steps)
                jobs.append(job.model_copy(update={"steps": steps}))
                starts |= {} if share == AFRESH else {job.number: packed(state)}
    return jobs, starts


def seconds_to_refit(experiment: Experiment) -> float:
    """Of one core, for the networks that are left."""
    carried = _carried(experiment)
    best = sum(job.steps or 0 for bag in carried.bags for job in bag.jobs)
    return carried.seconds * sum(job.steps or 0 for job in _continued(experiment)[0]) / max(best, 1)


def refit_members(session: Session) -> None:
    experiment = session.experiment
    carried, jobs = _carried(experiment), _open_jobs(experiment)
    total = sum(len(bag.jobs) for bag in carried.bags)
    session.listener.stage(f"Refitting the members of {carried.experiment}", total, total - len(jobs))
    if others := [job for job in jobs if job.steps is None]:
        bags = bundle.read(experiment.folder / EARLIER_BUNDLE).blend.bags
        blend = Blend(tuple(bags[job.bag] for job in others))
        for job in others:
            session.started(job)
        for outcome in session.workers.once(blend, experiment.problem, partial(_refitted, others)):
            session.ended(outcome)
    waiting, starts = _continued(experiment)
    if session.cluster and waiting:
        _train_on_workers(session, session.cluster, waiting, starts)
    else:
        _train_here(session, waiting, starts)


def _carried(experiment: Experiment) -> Carried:
    assert experiment.plan.carried
    return experiment.plan.carried


def _open_jobs(experiment: Experiment) -> list[Job]:
    done = {attempt.job.number for attempt in experiment.attempts("replica") if attempt.status == "finished"}
    return [job for bag in _carried(experiment).bags for job in bag.jobs if job.number not in done]


def _refitted(jobs: Sequence[Job], blend: Blend, dataset: WindowDataset) -> list[Outcome]:
    """The members that are not trained by gradient, a bag for each job."""
    outcomes = []
    for job, bag in zip(jobs, blend.bags, strict=True):
        started = time.time()
        of_shards = dataset.problem.of_shards
        own = WindowDataset(of_shards(job.shards), dataset.device) if of_shards and job.shards else dataset
        (state,) = bag.member.refit(own, FitContext(lambda _: math.nan, job.seed, job.bootstrap)).save()
        state = {**bag.member.shared, **state}
        attempt = Attempt(job=job, status="finished", started=started, seconds=time.time() - started)
        outcomes.append(Outcome(attempt, packed({f"weights/{key}": value for key, value in state.items()})))
    return outcomes


def _next_pack(
    experiment: Experiment, waiting: Sequence[Job], workers: int, *, gpu: bool, memory: float
) -> tuple[Job, ...]:
    """Of the first job's bag, those with the most steps, so that a pack stays full. Sizes are even."""
    alike = (job for job in waiting if (job.bag, job.shards) == (waiting[0].bag, waiting[0].shards))
    bag = sorted(alike, key=lambda job: -(job.steps or 0))
    recipe = recipe_of(bag[0].model, bag[0].settings)
    most = experiment.plan.pack_size or pack_size(recipe, experiment.problem, gpu=gpu, memory=memory)
    total = sum(len(one.jobs) for one in _carried(experiment).bags)
    packs = math.ceil(len(bag) / min(most, math.ceil(total / workers)))
    return tuple(bag[: math.ceil(len(bag) / packs)])


def _train_here(session: Session, waiting: list[Job], starts: dict[int, bytes]) -> None:
    experiment = session.experiment
    trainer, gpu = Trainer(experiment.problem, session.workers.device), session.workers.device.type == "cuda"
    while waiting:
        pack = _next_pack(experiment, waiting, 1, gpu=gpu, memory=_DRIVER_MEMORY)
        for job in pack:
            waiting.remove(job)
            session.started(job)
        for outcome in trainer.run_pack(pack, starts=starts):
            session.ended(outcome)


def _train_on_workers(
    session: Session, cluster: Cluster, waiting: list[Job], starts: dict[int, bytes]
) -> None:
    from forecast_platform.cluster.train.torch_trainer import worker_group
    from forecast_platform.cluster.train.train_loop import Pack, Ready

    experiment, cluster = session.experiment, cluster.with_whole_gpus()

    def packer(waiting: list[Job], running: object, ready: Ready) -> Pack:
        gpu = cluster.gpus_per_worker > 0
        jobs = _next_pack(experiment, waiting, ready.workers, gpu=gpu, memory=ready.memory)
        return Pack(jobs, starts={job.number: starts[job.number] for job in jobs if job.number in starts})

    config = cluster.worker_config(experiment.problem, {job.model for job in waiting})
    with worker_group(cluster, config, min(cluster.workers, len(waiting))) as group:
        group.train(waiting, packer, session, cluster.watch())


def deliver_refit(session: Session) -> None:
    experiment = session.experiment
    session.listener.stage("Forecasting")
    earlier = bundle.read(experiment.folder / EARLIER_BUNDLE)
    plan, carried, attempts = experiment.plan, _carried(experiment), experiment.attempts("replica")
    bags = [
        [attempt for attempt in attempts if attempt.job.bag == number and attempt.status == "finished"]
        for number in range(len(carried.bags))
    ]
    if failed := [attempt for attempt in attempts if attempt.status != "finished"]:
        if not all(bags):
            model = carried.bags[bags.index([])].jobs[0].model
            raise WorkError(f"No replica of {model} could be refitted. {reasons(failed)}")
        session.note(WarningNote(f"{len(failed)} replicas failed, and are left out. {reasons(failed)}"))
    members = tuple(bag_of(experiment, bag, own.weight) for bag, own in zip(bags, carried.bags, strict=True))
    blend = Blend(members, plan.combine)
    if experiment.shards:
        scored = bundle.read(experiment.folder / SCORED_BUNDLE)
        fitted = Fitted.of(experiment.problem, blend, earlier.calibration)
        deliver_shards(
            session, experiment.problem, fitted, replace(scored, blend=_one_each(scored.blend)), attempts
        )
    else:
        fitted = Fitted.of(experiment.problem, blend, _calibration(session, earlier))
        fitted = replace(fitted, totals=refitted(earlier.totals, experiment.problem))
        bundle.write(fitted, experiment.folder / BUNDLE)
        write_forecast(session, fitted)

    before = Result.model_validate(carried.result)
    scores_from = before.scores_from or carried.experiment
    session.note(
        f"Nothing was scored anew. All the scores are carried over from {scores_from!r}, as are the members' "
        "settings and weights, and the calibration."
    )
    session.result = Result(
        name=experiment.name,
        command=plan.command,
        directory=str(experiment.folder),
        bundle=str(experiment.folder / BUNDLE),
        scored_bundle=str(experiment.folder / SCORED_BUNDLE),
        forecast_file=experiment.forecast_file,
        refit=True,
        refit_of=carried.experiment,
        shards=len(plan.shards.filled) if plan.shards else None,
        scores_from=scores_from,
        carried_over=tuple(key for key in _CARRIED_SCORES if getattr(before, key)),
        **{
            key: getattr(before, key)
            for key in (*_CARRIED_SCORES, "metric", "windows", "sampled", "reconciliation")
        },
        quantiles=plan.quantiles or None,
        mean=plan.mean or None,
        cumulative=plan.cumulative or None,
        seconds=session.elapsed,
        replicas=fitted.blend.replicas,
        steps=sum(attempt.steps for attempt in attempts),
        members=tuple(
            member.model_copy(update={"replicas": len(bag)})
            for member, bag in zip(before.members, bags, strict=True)
        ),
        notes=tuple(session.notes),
    )


def _one_each(blend: Blend) -> Blend:
    """With one replica of each bag, which errs much as they all do."""
    bags = (Bag.restore(b.recipe, b.shape, [next(b.member.states())], b.weight) for b in blend.cheap.bags)
    return blend if blend.cheap.costly else Blend(tuple(bags), blend.combine)


def _calibration(session: Session, earlier: Fitted) -> Calibration | SymmetricCalibration:
    """The earlier one. It adapts to the earlier blend's errors on the newer rows, which that never saw."""
    panel, calibration = session.experiment.panel, earlier.calibration
    index = earlier.index_of(panel)
    if isinstance(calibration, SymmetricCalibration):
        return replace(calibration, factors=np.append(calibration.factors, np.float32(1))[index])
    if (index < 0).any() and any(bag.recipe.joint == "required" for bag in earlier.blend.bags):
        return calibration
    if calibration.dependence is None:
        calibration = _with_dependence(session, calibration)
    ahead = earlier.ahead_of(panel)
    since = earlier.unlogged_from(panel) - ahead.panel.starts
    return through_the_end(calibration, earlier.blend, ahead, since, session.workers)


def _with_dependence(session: Session, calibration: Calibration) -> Calibration:
    """Format 2 stored none. It is learnt from the rows that the scored model was not trained on."""
    panel, scored = session.experiment.panel, bundle.read(session.experiment.folder / SCORED_BUNDLE)
    problem = scored.own_split(panel) or scored.unseen(panel)
    if not (parts := [part for part in get_args(Part) if len(problem.windows(part))]):
        return calibration
    dependence = learn_dependence(scored.blend.cheap, problem, calibration, parts, session.workers)
    return replace(calibration, dependence=dependence)
