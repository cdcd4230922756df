"""Connecting to Ray, where a command has work for it."""

import os
from concurrent.futures import ThreadPoolExecutor

import torch

from forecast_platform.budget.workers import refit_repays_ray
from forecast_platform.cluster.submitted import is_submitted_job
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.workflow.allocation import trained_networks
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps import long_refit
from forecast_platform.workflow.steps.bagging import replicas_wanted
from forecast_platform.workflow.steps.refit import open_networks, seconds_to_refit
from forecast_platform.workflow.steps.search import trials_wanted


def connect(session: Session) -> None:
    """Unless no network is left to train, or the budget is too short for Ray's start."""
    experiment = session.experiment
    refits = sum(map(len, trained_networks(experiment))) * long_refit.is_open(experiment)
    wanted = max(trials_wanted(experiment), replicas_wanted(experiment), refits)
    _connect(session, max(wanted * session.budget.allows_a_stage(), _shards(session)))


def connect_for_fit(session: Session) -> None:
    """One worker's fit stays in the driver, except on a cluster, whose head has no GPU."""
    plan = session.experiment.plan
    assert plan.configuration
    model = plan.configuration.model
    needs_node = _is_on_cluster() and (recipe_of(model).is_neural or kind_of(model).costly)
    asked = plan.workers_per_trial > 1 or "address" in session.options or needs_node
    _connect(session, max(replicas_wanted(session.experiment) * asked, _shards(session)))


def connect_for_refit(session: Session) -> None:
    experiment, workers = session.experiment, session.experiment.plan.workers
    jobs = len(open_networks(experiment))
    asked = _is_on_cluster() or "address" in session.options or (workers or 1) > 1
    repaid = not (asked or workers) and refit_repays_ray(
        seconds_to_refit(experiment), jobs, torch.get_num_threads()
    )
    _connect(session, max(jobs * (asked or repaid), _shards(session)))


def disconnect(session: Session) -> None:
    session.workers.disconnect()


def _shards(session: Session) -> int:
    """Whatever is trained, the workers deliver them."""
    layout = session.experiment.plan.shards
    return len(layout.filled) if layout else 0


def _is_on_cluster() -> bool:
    return is_submitted_job() or "RAY_ADDRESS" in os.environ


def _connect(session: Session, wanted: int) -> None:
    experiment = session.experiment
    if not wanted:
        if torch.cuda.is_available() and experiment.plan.gpus_per_worker != 0:
            session.workers.device = torch.device("cuda", 0)
        return
    # While Ray starts, the driver only waits.
    with ThreadPoolExecutor(1) as pool:
        prepared = pool.submit(lambda: experiment.training)
        waited = session.workers.connect(wanted, experiment.plan.workers_per_trial)
        prepared.result()
    session.budget.postpone(waited)
    if waited >= 5:
        uncharged = ", which the time budget does not count" * session.budget.limited
        session.note(f"The cluster's first worker came after {waited:.0f} s{uncharged}.")
