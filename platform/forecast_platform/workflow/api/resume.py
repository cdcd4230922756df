"""Finish an interrupted experiment, or give it more trials or more time."""

import os
from pkgutil import resolve_name
from typing import Unpack

from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.lock import locked
from forecast_platform.experiment.pending import Pending
from forecast_platform.experiment.plan import Plan
from forecast_platform.experiment.progress import listener
from forecast_platform.members import registry
from forecast_platform.tracking import experiment_name, tracking_uri
from forecast_platform.workflow.options import ResumeOptions
from forecast_platform.workflow.pipeline import execute
from forecast_platform.workflow.request import check_lasting, has_changed
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.strategies import strategy_names
from forecast_platform.workflow.validation import Options, checked, seconds
from forecast_platform.workflow.workers import worker_timeout
from forecast_platform.workflow.workspace import Workspace


def resume(name: str | os.PathLike[str] | None = None, **options: Unpack[ResumeOptions]) -> Result:
    """Finish an interrupted experiment, by default the latest, or extend one with `trials` or a
    `time_budget`."""
    given, heard = checked(ResumeOptions, options), listener()
    workspace = Workspace.of(given)
    trials, budget = given.get("trials"), seconds(given.get("time_budget"))

    def suits(one: Experiment) -> bool:
        return bool(one.plan.spaces) if trials else not one.finished or bool(budget and one.plan.spaces)

    if pending := workspace.pending(name):
        latest = workspace.latest(suits) if name is None else None
        if latest is None or latest.plan.created < pending[1].created:
            return _begun_again(*pending, given)
    folder = workspace.find(name, suits).folder
    with locked(folder):
        experiment = Experiment(folder)
        plan = experiment.plan
        uri = _uri_to_resume(plan, given, workspace)
        for note in check_lasting(workspace, uri):
            heard.note(note)
        models = [space["model"] for space in plan.spaces] + [c.model for c in [plan.configuration] if c]
        models += [bag.jobs[0].model for bag in plan.carried.bags] if plan.carried else []
        for model in models:
            registry.definition_of(model)

        worker_timeout(given)
        changes: Options = {"mlflow_experiment": experiment_name(dict(plan) | given, uri)}
        changes |= {key: given[key] for key in ("workers", "gpus_per_worker", "pack_size") if key in given}
        models = [space["model"] for space in plan.spaces]
        changes |= strategy_names(given, plan.task.metric, models, plan.workers_per_trial)
        plan = plan.model_copy(update=changes)
        plan = _with_trials(experiment, plan, trials) if trials else plan
        plan = _with_budget(experiment, plan, budget) if budget else plan
        if not given.get("stored_data") and has_changed(experiment):
            raise InputError(
                f"The data has changed: {plan.source.location} no longer holds what {experiment.name!r} "
                "began with. Start a new experiment, or pass --stored-data to go on with its own copy."
            )
        if plan != experiment.plan:
            experiment.revise(plan)
        state = "is finished; MLflow's records are brought up to date" if experiment.finished else "goes on"
        heard.say(f"Experiment {experiment.name}, in {folder}, {state}.")
        return execute(experiment, workspace, uri, given, heard)


def _begun_again(name: str, pending: Pending, given: Options) -> Result:
    """Its command finds the shards that it had stored."""
    if pending.keywords is None:
        raise InputError(
            f"{name!r} was still reading its data, and was given objects that cannot be stored. Call "
            f"{pending.command} again with name={name!r}."
        )
    verb = resolve_name(f"forecast_platform:{pending.command}")
    options = {key: value for key, value in given.items() if key != "stored_data"}
    result: Result = verb(**pending.keywords | options | {"name": name})
    return result


def _uri_to_resume(plan: Plan, given: Options, workspace: Workspace) -> str:
    """The flag, else where the experiment was tracked. A password is not stored, and is asked for."""
    stored = plan.tracking_uri
    if stored and "***" in stored:
        if not ("tracking_uri" in given or os.environ.get("MLFLOW_TRACKING_URI")):
            raise InputError(
                f"This experiment was tracked at {stored}. Give --tracking-uri again, with its password."
            )
        stored = None
    return tracking_uri(given.get("tracking_uri", stored), workspace.path)


def _with_trials(experiment: Experiment, plan: Plan, trials: int) -> Plan:
    done = len(experiment.attempts("trial"))
    if not plan.spaces:
        raise InputError(f"{experiment.name!r} holds no search to extend. Leave out --trials.")
    if trials < done:
        raise InputError(
            f"--trials is the total, and {experiment.name!r} has {done} already. Give more than that."
        )
    plan = plan.model_copy(update={"trials": trials, "trials_given": True})
    if trials == done and experiment.finished:
        return plan
    return plan.model_copy(update={"budget": None, "in_rounds": False, "round": plan.round + 1})


def _with_budget(experiment: Experiment, plan: Plan, budget: float) -> Plan:
    """A count of trials that the user gave stays a ceiling. One that followed from a budget is lifted."""
    if plan.command == "refit" or (plan.command == "fit" and experiment.finished):
        raise InputError(
            f"{experiment.name!r} is a {plan.command}, which has no use for more time. Leave out "
            "--time-budget, or start a 'platform run'."
        )
    trials = plan.trials if plan.trials_given or plan.budget is None or plan.trials == 0 else None
    done = len(experiment.attempts("trial"))
    if plan.command == "search" and experiment.finished and trials is not None and trials <= done:
        raise InputError(f"{experiment.name!r} has all its {done} trials. Give --trials a higher total too.")
    changes = {"trials": trials, "budget": budget, "in_rounds": plan.command == "run"}
    return plan.model_copy(update=changes | {"round": experiment.plan.round + 1})
