"""The replicas: a bag's on Ray Train's workers, and the single one of a `fit`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from forecast_platform.cluster import Cluster
from forecast_platform.errors import WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Allocation
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.packing import pack_size
from forecast_platform.training.records import Forwarding, Job, Outcome
from forecast_platform.training.shapes import suited
from forecast_platform.workflow.allocation import (
    allocation_of,
    bagged_replicas,
    finished,
    job_of,
    weighted_trials,
)
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.failures import reasons

if TYPE_CHECKING:
    from forecast_platform.ensembling.trainer import PackPlanner


def replicas_wanted(experiment: Experiment) -> int:
    plan, allocation = experiment.plan, experiment.allocation()
    if allocation is None or allocation.round != plan.round:
        return plan.replicas
    return len(allocation.seats) - sum(
        map(len, bagged_replicas(allocation, experiment.attempts("replica")).values())
    )


def train_bags(session: Session) -> None:
    """With no cluster or no time, the replicas are only allocated, for a resume to train."""
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    weighted, workload = weighted_trials(session), session.workload
    # These trials serve in the blend beside the replicas, and so are scored too.
    budget.reserve(workload.by_member * sum(trial.window_seconds for trial, _ in weighted))
    if cluster is None:
        allocation_of(session, weighted)
        return
    from forecast_platform.ensembling.trainer import PackPlanner

    trials, gpu = {t.job.number: t for t in experiment.attempts("trial")}, cluster.gpus_per_worker > 0
    planner = PackPlanner(
        experiment.training, gpu, budget.left, workload.by_all, experiment.plan.pack_size, trials
    )
    allocation = allocation_of(session, weighted, partial(planner.shares, workers=cluster.workers))
    if (jobs := _open_jobs(experiment, allocation)) and budget.allows_a_stage():
        _train(session, cluster, allocation, planner, jobs)
    _refuse_failure(experiment, "Every replica")


def _open_jobs(experiment: Experiment, allocation: Allocation) -> list[Job]:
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
    from forecast_platform.cluster.train.torch_trainer import worker_group

    experiment = session.experiment
    plan, problem, gpu = experiment.plan, experiment.training, planner.gpu
    recipes = [suited(recipe_of(bag.model, bag.settings), problem) for bag in allocation.bags.values()]
    if gpu and any((plan.pack_size or pack_size(r, problem, gpu=True, memory=2**33)) > 1 for r in recipes):
        cluster = cluster.with_whole_gpus()
    for replicas in bagged_replicas(allocation, experiment.attempts("replica")).values():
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

    bags = ", ".join(
        f"{count} {allocation.bags[bag].model}" + ("" if plan.configuration or bag < 0 else f" (trial {bag})")
        for bag, count in Counter(seat.bag for seat in allocation.seats).items()
    )
    session.listener.stage(f"Bagging {bags}", len(allocation.seats), len(allocation.seats) - len(jobs))
    config = cluster.worker_config(problem, {job.model for job in jobs})
    with worker_group(cluster, config, min(cluster.workers, len(jobs))) as group:
        group.train(jobs, planner, _Following(session, follow), cluster.watch())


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
