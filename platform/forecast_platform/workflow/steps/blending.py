"""Choosing what is delivered, from the saved forecasts of the validation sample."""

from forecast_platform.errors import WorkError
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import (
    can_serve,
    finished,
    is_network,
    other_members,
    stored_bags,
    trained_networks,
)
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.weighing import weights_of


def blend_members(session: Session) -> None:
    """The bags, the trials and the other members, by their weights."""
    networks = trained_networks(session.experiment)
    candidates = _candidates(session, networks)
    weights = weights_of(session, candidates)
    weighted = ((bag, weight) for bag, weight in zip(candidates, weights, strict=True) if weight)
    session.members = sorted(weighted, key=lambda pair: -pair[1])
    if networks and not any(weights[: len(networks)]):
        names = " and ".join(dict.fromkeys(bag[0].job.model for bag, _ in session.members))
        session.note(f"No network improved the blend on validation: the forecast is {names} alone.")


def take_best(session: Session) -> None:
    """The one bag, or else the best trial, or else the best baseline."""
    experiment = session.experiment
    best = [[trial] for trial in finished(experiment.attempts("trial"))[:1] if can_serve(experiment, trial)]
    session.members = [(_candidates(session, stored_bags(experiment) or best)[0], 1.0)]


def _candidates(session: Session, networks: list[list[Attempt]]) -> list[list[Attempt]]:
    """The networks and then the other members, with notes on what is missing."""
    experiment, plan = session.experiment, session.experiment.plan
    others = other_members(experiment)
    planned = bool(plan.configuration) or any(is_network(space["model"]) for space in plan.spaces)
    if planned and networks and (trained := sum(map(len, stored_bags(experiment)))) < plan.replicas:
        failed = sum(attempt.status == "failed" for attempt in experiment.attempts("replica"))
        cause = f"{failed} failed" if failed and not plan.budget else "the time budget allowed no more"
        session.note(f"{trained} of {plan.replicas} replicas were trained: {cause}.")
    if planned and not networks:
        session.note(
            WarningNote("the time budget left no room to train a network, so simpler models stand in.")
        )
    if not networks + others:
        raise WorkError(
            "No model could be fitted, not even a baseline. Look in the experiment's baselines folder."
        )
    return networks + others
