"""The last of a `run`'s training: the networks that have weight go on learning from all the rows."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

from forecast_platform.budget.bags import BagCost, long_refit_pack, seconds_for_bags
from forecast_platform.cluster import Cluster
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.members.arrays import packed, unpack, with_refit
from forecast_platform.members.registry import recipe_of
from forecast_platform.notes import WarningNote
from forecast_platform.training.continuing import LEAST_STEPS, further_steps
from forecast_platform.training.packing import pack_size
from forecast_platform.training.records import Attempt, Job, Observer, Outcome
from forecast_platform.workflow.allocation import is_network, other_members, trained_networks
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.spaces import spaces_of
from forecast_platform.workflow.weighing import Bags, weights_of

if TYPE_CHECKING:
    from forecast_platform.cluster.train.train_loop import Pack, Ready
    from forecast_platform.cluster.train.worker_group import Running

_MOST_LENGTH, _MOST_WITHOUT_BUDGET = 8.0, 2.0
"""Of a whole refit, as a multiple of the best step."""
_PACKS_A_WORKER = 2
"""Bags are parted until there are about so many packs of equal weight, so that the workers end together."""


@dataclass(frozen=True)
class _Refit:
    fit: Attempt
    job: Job
    weight: float
    """In the blend."""
    seconds: float


def is_open(experiment: Experiment) -> bool:
    plan = experiment.plan
    return plan.long_refit and plan.round not in experiment.history().refitted


def reserve_for_first_bags(session: Session, trials: Sequence[Attempt], costs: Sequence[BagCost]) -> None:
    """Before any replica is trained, by the networks among the `trials` that have weight."""
    if not (session.cluster and is_open(session.experiment)):
        return
    replicas, workers, budget = session.experiment.plan.replicas, session.cluster.workers, session.budget
    each = [
        _steps(session, [trial])
        * _step_seconds(session, [trial])
        * cost.in_variants(replicas)
        / cost.of_pack(1)
        for trial, cost in zip(trials, costs, strict=True)
    ]
    wanted = replicas * statistics.mean(each or [math.inf]) / workers
    budget.reserve_for_long_refit(wanted, seconds_for_bags(costs, replicas, workers, budget.left_in_all()))


def reserve_for_long_refit(session: Session, bags: Bags, weights: Sequence[float]) -> None:
    if session.cluster and is_open(session.experiment):
        seconds = sum(refit.seconds for refit in _refits(session, bags, weights))
        session.budget.reserve_for_long_refit(seconds / session.cluster.with_whole_gpus().workers)


def refit_longer(session: Session) -> None:
    """With the time that was reserved, and any that the rounds left. What fails keeps its short refit."""
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    budget.reserve_for_long_refit(0.0)
    if not is_open(experiment):
        return
    has_time = budget.allows_a_pack() if session.workers.held_group else budget.allows_a_stage()
    if cluster and has_time and (networks := trained_networks(experiment)):
        bags = networks + other_members(experiment)
        if refits := _refits(session, bags, weights_of(session, bags)):
            _train(session, cluster.with_whole_gpus(), refits)
    history = experiment.history()
    experiment.record_history(
        history.model_copy(update={"refitted": (*history.refitted, experiment.plan.round)})
    )


def _train(session: Session, cluster: Cluster, refits: Sequence[_Refit]) -> None:
    """Those that need least time for their weight go first, and leave the rest to the others."""
    jobs = [one.job for one in sorted(refits, key=lambda one: one.seconds / one.weight)]
    session.listener.stage(f"Training {len(jobs)} of the blend's networks further, on all the rows")
    # The last round may have had few workers. They are replaced only if there is time for that.
    if (group := session.workers.held_group) is None or session.budget.repays_a_search():
        config = cluster.worker_config(session.experiment.training, {job.model for job in jobs})
        group = session.workers.group(cluster, config, min(cluster.workers, len(jobs)))
    training = _Training(session, refits)
    group.train(jobs, training.next_pack, training, cluster.watch())


def _refits(session: Session, bags: Bags, weights: Sequence[float]) -> list[_Refit]:
    """A job's number is its place here, since trials and replicas each count from 0."""
    refits: list[_Refit] = []
    for place, (bag, weight) in enumerate(zip(bags, weights, strict=True)):
        if not (weight and bag and is_network(bag[0].job.model)):
            continue
        steps, seconds = _steps(session, bag), _step_seconds(session, bag)
        for fit in bag:
            if (left := steps - fit.further_steps) >= LEAST_STEPS:
                job = Job(
                    kind="replica",
                    number=len(refits),
                    model=fit.job.model,
                    settings=bag[0].job.settings,
                    seed=fit.job.seed + 2**20 + fit.further_steps,
                    bag=place,
                    refit=True,
                    steps=left,
                )
                refits.append(_Refit(fit, job, weight / len(bag), left * seconds))
    return refits


def _steps(session: Session, bag: Sequence[Attempt]) -> int:
    """A length of training that the user chose does not grow."""
    job = bag[0].job
    pinned = spaces_of(session.experiment)[job.model].pinned
    if "max_steps" in pinned or recipe_of(job.model, job.settings).training.epochs:
        return further_steps(bag, 1.0)
    return further_steps(bag, _MOST_LENGTH if session.budget.limited else _MOST_WITHOUT_BUDGET)


def _step_seconds(session: Session, bag: Sequence[Attempt]) -> float:
    """Without the checks and the scoring, which a refit has none of."""
    sample = len(session.experiment.training.sample)
    return statistics.mean(
        max(fit.seconds - (len(fit.curve) + 2) * sample * fit.window_seconds, fit.seconds / 3) / fit.all_steps
        for fit in bag
    )


@dataclass
class _Training(Observer):
    """These jobs are no new models: each only replaces the refit of a stored one."""

    session: Session
    refits: Sequence[_Refit]

    def next_pack(self, waiting: list[Job], running: "list[Running]", ready: "Ready") -> "Pack | None":
        from forecast_platform.cluster.train.train_loop import Pack

        packs = self._packs(waiting, ready)
        busy = [
            min(self._seconds(r.pack.jobs), r.pack.seconds or math.inf) + r.since - time.time()
            for r in running
        ]
        weights = [sum(self.refits[job.number].weight for job in pack) for pack in packs]
        if (seconds := long_refit_pack(weights, busy, ready.workers, self.session.budget.left())) is None:
            return None
        starts = {job.number: self._start(job) for job in packs[0]}
        limit = None if math.isinf(seconds) else seconds
        return Pack(self.session.dealer.deal(packs[0], weights[0], limit), limit, starts)

    def lost(self, jobs: Sequence[Job], reason: str) -> None:
        self.session.lost([self.refits[job.number].fit.job for job in jobs], reason)

    def ended(self, outcome: Outcome) -> None:
        experiment, done = self.session.experiment, outcome.attempt
        fit = self.refits[done.job.number].fit
        if done.status != "finished":
            name = f"{fit.job.kind} {fit.job.number}"
            self.session.note(
                WarningNote(f"{name} keeps its short refit, as the long one failed. {done.reason}")
            )
        # The weights are averaged over a share of these steps, so a few would leave them noisier.
        elif done.steps >= min(done.job.steps or 0, max(LEAST_STEPS, fit.refit_steps or 0)):
            arrays = with_refit(experiment.arrays(fit.job, bytes), unpack(outcome.arrays, "weights"))
            further = {
                "further_steps": fit.further_steps + done.steps,
                "further_seconds": fit.further_seconds + done.seconds,
                "further_shards": (*fit.further_shards, *done.job.shards),
            }
            experiment.record(Outcome(fit.model_copy(update=further), arrays))

    def _packs(self, waiting: Sequence[Job], ready: "Ready") -> list[tuple[Job, ...]]:
        experiment, cluster = self.session.experiment, self.session.cluster
        assert cluster
        heaviest = sum(one.weight for one in self.refits) / (_PACKS_A_WORKER * ready.workers)
        packs: list[tuple[Job, ...]] = []
        for _, alike in groupby(waiting, lambda job: job.bag):
            first, *_ = jobs = tuple(alike)
            recipe, gpu = recipe_of(first.model, first.settings), cluster.gpus_per_worker > 0
            most = experiment.plan.pack_size or pack_size(
                recipe, experiment.training, gpu=gpu, memory=ready.memory
            )
            count = math.ceil(len(jobs) / min(most, math.ceil(heaviest / self.refits[first.number].weight)))
            packs += [jobs[place::count] for place in range(count)]
        return packs

    def _seconds(self, jobs: Sequence[Job]) -> float:
        return sum(self.refits[job.number].seconds for job in jobs)

    def _start(self, job: Job) -> bytes:
        stored = self.refits[job.number].fit.job
        return self.session.experiment.arrays(stored, lambda arrays: packed(unpack(arrays, "refit")))
