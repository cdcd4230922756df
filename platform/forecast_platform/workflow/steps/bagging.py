"""The replicas: a bag's on Ray Train's workers, and the single one of a `fit`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import torch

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


def run_bags(session: Session, cluster: Cluster | None) -> None:
    """With no cluster or no time, the replicas are only allocated, for a resume to train."""
    experiment, budget, weighted = session.experiment, session.budget, weighted_trials(session)
    # These trials serve in the blend beside the replicas, and so are scored too.
    budget.reserve(session.scoring_windows * sum(trial.window_seconds for trial, _ in weighted))
    if cluster is None:
        allocation_of(session, weighted)
        return
    from forecast_platform.ensembling.trainer import PackPlanner

    trials, gpu = {t.job.number: t for t in experiment.attempts("trial")}, cluster.gpus_per_worker > 0
    planner = PackPlanner(
        experiment.problem, gpu, budget.left, session.scoring_windows, experiment.plan.pack_size, trials
    )
    allocation = allocation_of(session, weighted, partial(planner.shares, workers=cluster.slots))
    if (jobs := _open_jobs(experiment, allocation)) and budget.allows_a_stage():
        _train(session, cluster, allocation, planner, jobs)


def _open_jobs(experiment: Experiment, allocation: Allocation) -> list[Job]:
    """For each empty slot, the next replica to try."""
    statuses = {attempt.job.number: attempt.status for attempt in experiment.attempts("replica")}
    return [
        job_of(experiment.plan, allocation, slot, untried[0])
        for slot in allocation.seats
        if "finished" not in map(statuses.get, slot.numbers)
        and (untried := [number for number in slot.numbers if number not in statuses])
    ]


def _train(
    session: Session, cluster: Cluster, allocation: Allocation, planner: "PackPlanner", jobs: list[Job]
) -> None:
    from forecast_platform.cluster.train.torch_trainer import worker_group

    experiment = session.experiment
    plan, problem, gpu = experiment.plan, experiment.problem, planner.gpu
    recipes = [suited(recipe_of(bag.model, bag.settings), problem) for bag in allocation.bags.values()]
    if gpu and any((plan.pack_size or pack_size(r, problem, gpu=True, memory=2**33)) > 1 for r in recipes):
        cluster = cluster.with_whole_gpus()
    for replicas in bagged_replicas(allocation, experiment.attempts("replica")).values():
        for replica in replicas:
            planner.observe(replica)
    replacements = {
        number: job_of(plan, allocation, slot, following)
        for slot in allocation.seats
        for number, following in zip(slot.numbers, slot.numbers[1:], strict=False)
    }

    def follow(outcome: Outcome) -> None:
        attempt = outcome.attempt
        planner.observe(attempt)
        if attempt.status != "finished" and attempt.job.number in replacements:
            jobs.append(replacements[attempt.job.number])

    bags = ", ".join(
        f"{count} {allocation.bags[bag].model}" + ("" if plan.configuration or bag < 0 else f" (trial {bag})")
        for bag, count in Counter(slot.bag for slot in allocation.seats).items()
    )
    session.listener.stage(f"Bagging {bags}", len(allocation.seats), len(allocation.seats) - len(jobs))
    config = cluster.worker_config(problem, {job.model for job in jobs})
    with worker_group(cluster, config, min(cluster.slots, len(jobs))) as group:
        group.train(jobs, planner, _Following(session, follow), cluster.watch())


@dataclass
class _Following(Forwarding):
    follow: Callable[[Outcome], None]

    def ended(self, outcome: Outcome) -> None:
        super().ended(outcome)
        self.follow(outcome)


def run_fit(session: Session, cluster: Cluster | None) -> None:
    """One model: in this process, or on the cluster's workers together."""
    experiment, allocation = session.experiment, allocation_of(session)
    if finished(experiment.attempts("replica")):
        return
    job = job_of(experiment.plan, allocation, allocation.seats[0], 0)
    session.listener.stage(f"Fitting {job.model}", 1)

    def seconds() -> float | None:
        return None if math.isinf(limit := session.budget.fit_seconds()) else limit

    if cluster:
        from forecast_platform.cluster.train.torch_trainer import worker_group
        from forecast_platform.cluster.train.train_loop import Pack

        config, ranks = cluster.worker_config(experiment.problem, [job.model]), cluster.workers_per_trial
        with worker_group(cluster, config, ranks, data_parallel=ranks > 1) as group:
            group.train([job], lambda *_: Pack((job,), seconds()), session, cluster.watch())
        return
    on_gpu = torch.cuda.is_available() and experiment.plan.gpus_per_worker != 0
    trainer = Trainer(experiment.problem, torch.device("cuda", 0)) if on_gpu else session.trainer
    session.started(job)
    session.ended(trainer.run(job, on_check=lambda check: session.checked(job, check), seconds=seconds()))


def refuse_failed_replicas(experiment: Experiment) -> None:
    """`run` can fall back on its best trial and the baselines; `fit` and `ensemble` cannot."""
    plan, replicas = experiment.plan, experiment.attempts("replica")
    if plan.configuration and replicas and not finished(replicas):
        subject = plan.configuration.model if plan.command == "fit" else "Every replica"
        raise WorkError(f"{subject} failed. {reasons(replicas)}")
