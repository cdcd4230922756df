"""The stages that train. Each does only what the experiment's folder does not yet hold."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from forecast_platform.errors import WorkError
from forecast_platform.members.trainer import Trainer, without_weights
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.records import Attempt, Check, Job, Outcome
from forecast_platform.workflow.allocation import allocation_of, bagged_replicas, finished, job_of
from forecast_platform.workflow.budget import Budget
from forecast_platform.workflow.session import Session

if TYPE_CHECKING:
    from forecast_platform.cluster import Cluster

_RIDGES_SHARE = 0.06


def fit_baselines(session: Session) -> None:
    experiment = session.experiment
    done = {attempt.job.model for attempt in experiment.attempts("baseline")}
    for number, model in enumerate(BASELINES):
        if model not in done:
            job = Job(
                kind="baseline", number=number, model=model, settings={}, seed=0, refit=experiment.plan.refit
            )
            session.ended(session.trainer.run(job))


def fit_other_ridges(session: Session, budget: Budget) -> None:
    """Ridge at the look-backs that validation did not choose. They cost little, and steady the blend."""
    experiment, until = session.experiment, time.time() + _RIDGES_SHARE * budget.left()
    done = {a.job.settings.get("lookback") for a in experiment.attempts("baseline") if a.job.model == "ridge"}
    problem = experiment.problem
    nearest_first = sorted(problem.lookbacks, key=lambda steps: abs(math.log(steps / problem.lookback)))
    for number, lookback in enumerate(nearest_first, len(BASELINES)):
        if lookback not in done and time.time() < until:
            point, refit = {"lookback": lookback}, experiment.plan.refit
            job = Job(
                kind="baseline",
                number=number,
                model="ridge",
                settings=point,
                searched=point,
                seed=0,
                refit=refit,
            )
            session.ended(session.trainer.run(job))


def wants_trials(session: Session) -> bool:
    experiment = session.experiment
    plan, allocation = experiment.plan, experiment.allocation()
    if not plan.spaces or (allocation and allocation.round == plan.round):
        return False
    return plan.trials is None or len(experiment.attempts("trial")) < plan.trials


def run_trials(session: Session, cluster: "Cluster", budget: Budget) -> None:
    from forecast_platform.cluster.manners import handlers_kept
    from forecast_platform.stages.search.space import Space

    with handlers_kept():
        from forecast_platform.stages.search.tuning import search

    experiment = session.experiment
    plan, done = experiment.plan, experiment.attempts("trial")
    best = finished(done)[:1]

    def keep(outcome: Outcome) -> None:
        """Only the best trial so far needs its weights."""
        if outcome.attempt.status == "finished":
            best[:] = finished([*best, outcome.attempt])[:1]
            outcome = outcome if best[0] is outcome.attempt else without_weights(outcome)
        session.ended(outcome)

    spaces = [Space.model_validate(space) for space in plan.spaces]
    spent = sum(attempt.seconds for attempt in done) / cluster.slots
    title = f"Searching {', '.join(space.model for space in spaces)}"
    session.listener.stage(title, None if budget.limited else plan.trials, len(done))
    search(
        cluster,
        experiment.problem,
        spaces,
        trials=plan.trials,
        deadline=budget.search_deadline(alone=plan.command == "search", spent=spent),
        seed=plan.seed,
        done=done,
        on_start=session.started,
        on_check=session.checked,
        on_outcome=keep,
    )


def refuse_failed_search(session: Session) -> None:
    trials = session.experiment.attempts("trial")
    if trials and all(trial.status == "failed" for trial in trials):
        raise WorkError(
            f"All {len(trials)} trials failed. {_reasons(trials)} "
            f"A resume needs --trials above {len(trials)}, as failed trials are not repeated."
        )


def open_jobs(session: Session) -> list[Job]:
    """For each empty slot, the next replica to try."""
    experiment, allocation = session.experiment, allocation_of(session)
    statuses = {attempt.job.number: attempt.status for attempt in experiment.attempts("replica")}
    return [
        job_of(experiment.plan, allocation, slot, untried[0])
        for slot in allocation.seats
        if "finished" not in map(statuses.get, slot.numbers)
        and (untried := [number for number in slot.numbers if number not in statuses])
    ]


def run_replicas(session: Session, cluster: "Cluster", budget: Budget, jobs: list[Job]) -> None:
    from forecast_platform.stages.ensemble.replicas import train_replicas

    experiment, allocation = session.experiment, allocation_of(session)
    plan = experiment.plan
    for trial in experiment.attempts("trial"):
        budget.expect(trial.job.number, trial, plan.refit)
    for replicas in bagged_replicas(allocation, experiment.attempts("replica")).values():
        for replica in replicas:
            budget.observe(replica)
    replacements = {
        number: job_of(plan, allocation, slot, following)
        for slot in allocation.seats
        for number, following in zip(slot.numbers, slot.numbers[1:], strict=False)
    }

    def keep(outcome: Outcome) -> Job | None:
        session.ended(outcome)
        budget.observe(outcome.attempt)
        return None if outcome.attempt.status == "finished" else replacements.get(outcome.attempt.job.number)

    shares = Counter(slot.bag for slot in allocation.seats)
    bags = ", ".join(
        f"{count} {allocation.bags[bag].model}" + ("" if plan.configuration else f" (trial {bag})")
        for bag, count in shares.items()
    )
    session.listener.stage(f"Bagging {bags}", len(allocation.seats), len(allocation.seats) - len(jobs))
    train_replicas(
        cluster,
        experiment.problem,
        jobs,
        admit=budget.admit,
        on_start=session.started,
        on_check=session.checked,
        on_outcome=keep,
    )


def run_fit(session: Session, cluster: "Cluster | None", budget: Budget) -> None:
    """One model: in this process, or on the cluster's workers together."""
    experiment, allocation = session.experiment, allocation_of(session)
    if finished(experiment.attempts("replica")):
        return
    job = job_of(experiment.plan, allocation, allocation.seats[0], 0)
    seconds = max(0.8 * budget.left(), 1.0) if budget.limited else None

    def checked(check: Check) -> bool:
        session.checked(job, check)
        return True

    session.listener.stage(f"Fitting {job.model}", 1)
    session.started(job)
    if cluster:
        from forecast_platform.cluster.parallel import train_parallel

        outcome = train_parallel(cluster, experiment.problem, job, on_check=checked, seconds=seconds)
    else:
        on_gpu = torch.cuda.is_available() and experiment.plan.gpus_per_worker != 0
        trainer = Trainer(experiment.problem, torch.device("cuda", 0)) if on_gpu else session.trainer
        outcome = trainer.run(job, on_check=checked, seconds=seconds)
    session.ended(outcome)


def refuse_failed_replicas(session: Session) -> None:
    """`run` can fall back on its best trial and the baselines; `fit` and `ensemble` cannot."""
    plan, replicas = session.experiment.plan, session.experiment.attempts("replica")
    if plan.configuration and replicas and not finished(replicas):
        subject = plan.configuration.model if plan.command == "fit" else "Every replica"
        raise WorkError(f"{subject} failed. {_reasons(replicas)}")


def _reasons(attempts: Sequence[Attempt]) -> str:
    """One reason of each kind, the commonest first."""
    kinds = Counter(attempt.reason[:12] for attempt in attempts)
    examples = {attempt.reason[:12]: attempt.reason for attempt in reversed(attempts)}
    return " ".join(
        examples[kind] if len(kinds) == 1 else f"{count} like this: {examples[kind]}"
        for kind, count in kinds.most_common(3)
    )
