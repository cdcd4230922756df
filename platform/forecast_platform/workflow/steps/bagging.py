"""The replicas: a bag's on Ray Train's workers, and the single one of a `fit`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from forecast_platform.cluster import Cluster
from forecast_platform.errors import WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Allocation, PlannedBag
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.packing import pack_size
from forecast_platform.training.records import Attempt, Forwarding, Job, Outcome
from forecast_platform.training.shapes import suited
from forecast_platform.workflow.allocation import (
    allocate,
    bagged_replicas,
    finished,
    is_network,
    job_of,
    other_members,
    shortlist,
)
from forecast_platform.workflow.scoring_time import reserve_for_blend
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.failures import reasons
from forecast_platform.workflow.steps.long_refit import reserve_for_first_bags
from forecast_platform.workflow.variants import latest_fits, planned_bags
from forecast_platform.workflow.weighing import weights_of

if TYPE_CHECKING:
    from forecast_platform.cluster.train.train_loop import Pack, Ready
    from forecast_platform.cluster.train.worker_group import Running
    from forecast_platform.ensembling.trainer import PackPlanner


def replicas_wanted(experiment: Experiment) -> int:
    plan, allocation = experiment.plan, experiment.allocation()
    ended = experiment.history().ending_of(plan)
    if allocation is None or not experiment.bags_chosen or (plan.in_rounds and not ended):
        return plan.replicas
    return 0 if ended else len(open_jobs(experiment, allocation))


def train_bags(session: Session) -> None:
    """With no cluster or no time, the replicas are only allocated, for a resume to train."""
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    if cluster is None:
        allocation_of(session)
        return
    from forecast_platform.ensembling.trainer import PackPlanner

    gpu = cluster.gpus_per_worker > 0
    planner = PackPlanner(
        experiment.training, gpu, budget.left, session.workload.by_all, experiment.plan.pack_size
    )
    allocation = allocation_of(session, planner)
    if (jobs := open_jobs(experiment, allocation)) and (
        budget.allows_a_stage() or session.workers.held_group
    ):
        _train(session, cluster, allocation, planner, jobs)
    _refuse_failure(experiment, "Every replica")


def allocation_of(session: Session, planner: "PackPlanner | None" = None) -> Allocation:
    """The stored one or, if there is none for this round, a new one."""
    experiment, plan = session.experiment, session.experiment.plan
    weighted = _weighted_trials(session)
    if planner and session.round.number == 1:
        trials = [trial for trial, _ in weighted if is_network(trial.job.model)]
        reserve_for_first_bags(session, trials, [planner.cost_of([trial]) for trial in trials])
    if experiment.bags_chosen and (allocation := experiment.allocation()):
        return allocation
    if plan.configuration:
        return allocate(experiment, [(PlannedBag(**dict(plan.configuration)), plan.replicas)])
    return allocate(experiment, planned_bags(session, weighted, planner))


def _weighted_trials(session: Session) -> list[tuple[Attempt, float]]:
    """Those that get weight in a blend with each other and the other members, weightiest first."""
    experiment = session.experiment
    if not (trials := shortlist(experiment.attempts("trial"))):
        return []
    members = [[trial] for trial in trials]
    members += [bag for bag in other_members(experiment) if bag[0].job.kind != "trial"]
    weights = weights_of(session, members)
    session.searched = members, weights
    chosen = [(trial, weight) for trial, weight in zip(trials, weights, strict=False) if weight]
    # These trials serve in the blend beside the replicas, and so are scored too.
    reserve_for_blend(session, members, weights)
    return sorted(chosen, key=lambda pair: -pair[1])


def open_jobs(experiment: Experiment, allocation: Allocation) -> list[Job]:
    """For each empty seat, the next replica to try."""
    statuses = {attempt.job.number: attempt.status for attempt in experiment.attempts("replica")}
    return [
        job_of(experiment.plan, allocation, seat, untried[0])
        for seat in allocation.seats
        if "finished" not in map(statuses.get, seat.numbers)
        and (untried := [number for number in seat.numbers if number not in statuses])
    ]


def _train(
    session: Session, cluster: Cluster, allocation: Allocation, planner: "PackPlanner", jobs: list[Job]
) -> None:
    experiment = session.experiment
    plan, problem, gpu = experiment.plan, experiment.training, planner.gpu
    bags = {seat.bag: allocation.bags[seat.bag] for seat in allocation.seats}
    recipes = [suited(recipe_of(bag.model, bag.settings), problem) for bag in bags.values()]
    if gpu and any((plan.pack_size or pack_size(r, problem, gpu=True, memory=2**33)) > 1 for r in recipes):
        cluster = cluster.with_whole_gpus()
    planner.earlier = len(allocation.kept)
    for number, bag in bags.items():
        effort, fits = latest_fits(experiment, allocation.origin_of(number), bag.effort)
        if fits and plan.spaces:
            planner.expect(number, fits, bag.effort / effort)
    for replicas in bagged_replicas(allocation.seats, experiment.attempts("replica")).values():
        for replica in replicas:
            planner.observe(replica)
    replacements = {
        number: job_of(plan, allocation, seat, following)
        for seat in allocation.seats
        for number, following in zip(seat.numbers, seat.numbers[1:], strict=False)
    }

    def follow(outcome: Outcome) -> None:
        attempt = outcome.attempt
        planner.observe(attempt)
        if attempt.status != "finished" and attempt.job.number in replacements:
            jobs.append(replacements[attempt.job.number])

    total = len(allocation.seats)
    session.listener.stage(f"Bagging {_described(allocation, bool(plan.spaces))}", total, total - len(jobs))
    models = [space["model"] for space in plan.spaces] or [jobs[0].model]
    group = session.workers.group(
        cluster, cluster.worker_config(problem, models), min(cluster.workers, len(jobs))
    )

    def packer(waiting: list[Job], running: "list[Running]", ready: "Ready") -> "Pack | None":
        if (pack := planner(waiting, running, ready)) is None:
            return None
        return replace(
            pack, jobs=session.dealer.deal(pack.jobs, len(pack.jobs) / plan.replicas, pack.seconds)
        )

    group.train(jobs, packer, _Following(session, follow), cluster.watch())


def _described(allocation: Allocation, searched: bool) -> str:
    """Such as `24 weits (trial 3, 4 variants, 2.5 times as long)`."""
    families: dict[int, list[int]] = {}
    for seat in allocation.seats:
        families.setdefault(allocation.origin_of(seat.bag), []).append(seat.bag)
    parts = []
    for origin, seats in families.items():
        bag, variants = allocation.bags[seats[0]], len(set(seats))
        facts = [f"trial {origin}"] * (searched and origin >= 0) + [f"{variants} variants"] * (variants > 1)
        facts += [f"{bag.effort:g} times as long"] * (bag.effort > 1)
        parts.append(f"{len(seats)} {bag.model}" + f" ({', '.join(facts)})" * bool(facts))
    return ", ".join(parts)


def release_workers(session: Session) -> None:
    session.workers.release_group()


@dataclass
class _Following(Forwarding):
    follow: Callable[[Outcome], None]

    def ended(self, outcome: Outcome) -> None:
        super().ended(outcome)
        self.follow(outcome)


def train_one(session: Session) -> None:
    """One model: in this process, or on the cluster's workers together."""
    experiment, cluster, allocation = session.experiment, session.cluster, allocation_of(session)
    if finished(experiment.attempts("replica")):
        return
    job = job_of(experiment.plan, allocation, allocation.seats[0], 0)
    session.listener.stage(f"Fitting {job.model}", 1)

    def seconds() -> float | None:
        return None if math.isinf(limit := session.budget.fit_seconds()) else limit

    if cluster:
        from forecast_platform.cluster.train.torch_trainer import worker_group
        from forecast_platform.cluster.train.train_loop import Pack

        config, ranks = cluster.worker_config(experiment.training, [job.model]), cluster.workers_per_trial
        with worker_group(cluster, config, ranks, data_parallel=ranks > 1) as group:
            group.train([job], lambda *_: Pack((job,), seconds()), session, cluster.watch())
    else:
        device = session.workers.device
        trainer = session.trainer if device.type == "cpu" else Trainer(experiment.training, device)
        session.started(job)
        session.ended(trainer.run(job, on_check=lambda check: session.checked(job, check), seconds=seconds()))
    _refuse_failure(experiment, job.model)


def _refuse_failure(experiment: Experiment, subject: str) -> None:
    """A search has its best trial and the other members to fall back on. One configuration has nothing."""
    replicas = experiment.attempts("replica")
    if experiment.plan.configuration and replicas and not finished(replicas):
        raise WorkError(f"{subject} failed. {reasons(replicas)}")
