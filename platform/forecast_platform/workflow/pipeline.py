"""The pipeline: baselines, search, bags, blend, scores, forecast and report."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from forecast_platform.cluster import Cluster, connect
from forecast_platform.cluster.process_state import release_memory
from forecast_platform.cluster.submitted import is_submitted_job
from forecast_platform.members.registry import recipe_of
from forecast_platform.workflow.finalize import conclude
from forecast_platform.workflow.pretrained import fit_pretrained
from forecast_platform.workflow.reporting import write_report
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.bagging import (
    refuse_failed_replicas,
    replicas_wanted,
    run_bags,
    run_fit,
)
from forecast_platform.workflow.steps.baselines import fit_baselines
from forecast_platform.workflow.steps.members import members_fitting
from forecast_platform.workflow.steps.refit import open_networks, repays_ray, run_refit
from forecast_platform.workflow.steps.search import refuse_failed_search, run_search, trials_wanted


def run_pipeline(session: Session, logs: Path) -> Result:
    """Each step does what the experiment's folder does not yet hold, so this also resumes."""
    experiment, plan, budget = session.experiment, session.experiment.plan, session.budget
    with contextlib.ExitStack() as connection:
        cluster = connection.enter_context(_connect(session, logs))
        if plan.carried:
            result = run_refit(session, cluster)
            experiment.record_result(result)
            return result
        # On its own: it takes every core, and Ray's workers give way to the driver.
        fit_pretrained(session)
        with members_fitting(session, cluster) as await_free_worker:
            baselines = fit_baselines(session)
            release_memory()
            await_free_worker()
            if cluster and trials_wanted(experiment) and budget.allows_a_stage():
                run_search(session, cluster)
        refuse_failed_search(experiment)
        release_memory()

        if plan.command == "fit":
            run_fit(session, cluster)
        elif plan.replicas:
            run_bags(session, cluster)
        refuse_failed_replicas(experiment)

        if cluster and not cluster.gpus_per_worker:
            # Scoring then runs here, and can use the workers' memory.
            connection.close()
            cluster = None
        result, backtests, forecast = conclude(session, cluster, baselines)

    if plan.command in ("run", "ensemble"):
        release_memory()
        result = write_report(experiment, result, backtests, forecast)
    experiment.record_result(result)
    return result


@contextlib.contextmanager
def _connect(session: Session, logs: Path) -> Iterator[Cluster | None]:
    """Ray with its first worker there, or None where nothing would run on it."""
    plan, invocation, listener = session.experiment.plan, session.invocation, session.listener
    if not (wanted := _workers_wanted(session)):
        yield None
        return
    listener.stage("Connecting to Ray")
    with connect(
        invocation.address,
        log=logs / "ray.log",
        gpus_per_worker=plan.gpus_per_worker,
        workers=plan.workers,
        workers_per_trial=plan.workers_per_trial,
    ) as cluster:
        cluster.say, cluster.worker_timeout = listener.say, invocation.worker_timeout
        listener.say(cluster.describe())
        waited = cluster.await_first_worker(wanted)
        session.budget.postpone(waited)
        if waited >= 5:
            uncharged = ", which the time budget does not count" * session.budget.limited
            session.note(f"The cluster's first worker came after {waited:.0f} s{uncharged}.")
        yield cluster


def _workers_wanted(session: Session) -> int:
    experiment, plan = session.experiment, session.experiment.plan
    on_cluster = is_submitted_job() or "RAY_ADDRESS" in os.environ
    if plan.carried:
        asked = on_cluster or session.invocation.address or (plan.workers or 1) > 1
        return len(open_networks(experiment)) * bool(asked or (not plan.workers and repays_ray(experiment)))
    wanted = trials_wanted(experiment) or replicas_wanted(experiment)
    if plan.command != "fit":
        return wanted * session.budget.allows_a_stage()
    # The head of a cluster has no GPU, so there even one worker's fit leaves the driver.
    if plan.configuration and recipe_of(plan.configuration.model).is_baseline:
        on_cluster = False
    return wanted * bool(plan.workers_per_trial > 1 or session.invocation.address or on_cluster)
