"""The verbs that train."""

import os
from typing import Any, Unpack

from forecast_platform.errors import InputError, suggest
from forecast_platform.forecaster.fitted import Table
from forecast_platform.models import registry
from forecast_platform.models.recipe import Recipe, config_of, fields_of, presets_of
from forecast_platform.stages.search.space import load_spaces, models_in
from forecast_platform.tracking import tracking_uri
from forecast_platform.training.fitting import suited, unsuitable
from forecast_platform.workflow.checking import Options, checked, listed
from forecast_platform.workflow.execution import execute
from forecast_platform.workflow.experiment import Experiment
from forecast_platform.workflow.lock import locked
from forecast_platform.workflow.options import (
    EnsembleOptions,
    FitOptions,
    ResumeOptions,
    RunOptions,
    SearchOptions,
)
from forecast_platform.workflow.place import Place
from forecast_platform.workflow.plan import Configuration, Plan
from forecast_platform.workflow.progress import listener
from forecast_platform.workflow.request import Request, check_lasting, has_changed
from forecast_platform.workflow.result import Result
from forecast_platform.workflow.roster import finished

_MODELS = ("weits", "tide", "treedrnet")
_REPLICAS = 40
_BUDGET_MINUTES = 15
_TRIALS_A_MODEL = {"by default": 20, "under a budget": 100}
"""Ceilings where no count is given, so that small data ends early; more would mostly fit noise."""


def run(data: Table | None = None, **options: Unpack[RunOptions]) -> Result:
    """Search, bag the most promising trials, blend them with the baselines, score, refit and forecast."""
    request = Request("run", checked(RunOptions, options))
    request.read(data)
    return request.start(**_searching(request), **_bagging(request), refit=request.options.get("refit", True))


def search(data: Table | None = None, **options: Unpack[SearchOptions]) -> Result:
    """Search the models' ranges, and rank the trials on validation. The test part is not scored."""
    request = Request("search", checked(SearchOptions, options))
    request.read(data)
    return request.start(**_searching(request))


def ensemble(data: Table | None = None, **options: Unpack[EnsembleOptions]) -> Result:
    """Bag one configuration: with no data, the best trial of the latest search; else the defaults."""
    request = Request("ensemble", checked(EnsembleOptions, options))
    model, name = _name(request.options.get("model", "weits")), request.options.get("from_")
    if Recipe.of(model).is_baseline:
        raise InputError(
            f"{model} comes out the same every time, so there is nothing to bag. Use 'platform fit'."
        )

    def searched(experiment: Experiment) -> bool:
        return bool(experiment.plan.spaces and finished(experiment.attempts("trial")))

    earlier = request.place.find(name, searched) if name else None
    if not name and data is None:
        earlier = request.place.latest(searched)
    if earlier and not earlier.plan.spaces:
        raise InputError(f"{earlier.name!r} holds no search. Give --from the name of a 'search' or a 'run'.")
    if earlier and data is None:
        request.inherit(earlier)
    else:
        request.read(data)

    settings: dict[str, Any] = {}
    if earlier:
        if best := [t for t in finished(earlier.attempts("trial")) if t.job.model == model]:
            settings = best[0].job.settings
            request.note(
                f"It bags that search's best {model}: trial {best[0].job.number} of {earlier.name!r}."
            )
        else:
            request.note(f"{earlier.name!r} has no finished trial of {model}, so this takes its defaults.")
    return request.start(configuration=_configuration(request, model, settings), **_bagging(request))


def fit(data: Table, **options: Unpack[FitOptions]) -> Result:
    """Train one configuration, score it and forecast. On one device this starts no Ray."""
    request = Request("fit", checked(FitOptions, options))
    if "model" not in request.options:
        raise InputError(f"Say which model to fit, with --model. {suggest('', registry.names())}")
    model = _name(request.options["model"])
    together = 1 if Recipe.of(model).is_baseline else request.options.get("workers", 1)
    request.read(data)
    return request.start(
        configuration=_configuration(request, model, {}), replicas=1, workers_per_trial=together
    )


def resume(name: str | os.PathLike[str] | None = None, **options: Unpack[ResumeOptions]) -> Result:
    """Finish an interrupted experiment, by default the latest, or extend its search with `trials`."""
    given, heard = checked(ResumeOptions, options), listener()
    place = Place.of(given)
    wanted = "trials" in given
    folder = place.find(name, lambda one: bool(one.plan.spaces) if wanted else not one.finished).folder
    with locked(folder):
        experiment = Experiment(folder)
        plan = experiment.plan
        uri = _uri_to_resume(plan, given, place)
        for note in check_lasting(place, uri):
            heard.note(note)
        models = [space["model"] for space in plan.spaces] + [c.model for c in [plan.configuration] if c]
        for model in models:
            registry.network_of(model)

        plan = plan.model_copy(update={k: given[k] for k in ("workers", "gpus_per_worker") if k in given})
        plan = _extended(experiment, plan, given["trials"]) if wanted else plan
        if not given.get("stored_data") and has_changed(plan.source):
            raise InputError(
                f"The data has changed: {plan.source.location} no longer holds what {experiment.name!r} "
                "began with. Start a new experiment, or pass --stored-data to go on with its own copy."
            )
        if plan != experiment.plan:
            experiment.revise(plan)
        state = "is finished; MLflow's records are brought up to date" if experiment.finished else "goes on"
        heard.say(f"Experiment {experiment.name}, in {folder}, {state}.")
        return execute(experiment, place, uri, given.get("address"), heard)


def _name(model: str) -> str:
    return model.strip().lower()


def _configuration(request: Request, model: str, base: dict[str, Any]) -> Configuration:
    recipe = suited(Recipe.of(model, base | request.settings_for(model)), request.problem)
    request.describe([recipe])
    return Configuration(model=model, settings=recipe.settings)


def _bagging(request: Request) -> dict[str, Any]:
    options = request.options
    return {
        "replicas": options.get("n", _REPLICAS),
        "combine": options.get("combine", "mean"),
        "bootstrap": options.get("bootstrap", "block"),
    }


def _searching(request: Request) -> dict[str, Any]:
    options, problem = request.options, request.problem
    models = _models_to_search(request)
    settings = {key for model in models for key in fields_of(config_of(model))}
    for key in request.settings.keys() - settings:
        raise InputError(f"No model in the search has a setting {key!r}. {suggest(key, sorted(settings))}")
    presets = {preset for model in models for preset in presets_of(model)}
    if "preset" in options and options["preset"] not in presets:
        raise InputError(f"No model in the search has a preset {options['preset']!r}. See 'platform models'.")
    fixed = {model: request.settings_for(model, shared=True) for model in models}
    request.describe([suited(Recipe.of(model, fixed[model]), problem) for model in models])
    spaces = load_spaces(models, options.get("space", ()), problem, fixed)

    trials = options.get("trials")
    if trials is None and request.budget is None:
        request.budget, trials = 60.0 * _BUDGET_MINUTES, _TRIALS_A_MODEL["by default"] * len(models)
        request.listener.say(
            f"This takes about {_BUDGET_MINUTES} minutes at most. --time-budget or --trials changes that."
        )
    elif trials is None:
        trials = max(_TRIALS_A_MODEL["under a budget"] * len(models), int(request.budget or 0))
    elif trials < len(models):
        request.note(f"With --trials {trials}, only {', '.join(models[:trials])} will be tried.")
    return {
        "spaces": tuple(space.model_dump(mode="json") for space in spaces),
        "trials": trials,
        "workers_per_trial": options.get("workers_per_trial", 1),
    }


def _models_to_search(request: Request) -> list[str]:
    """The networks. The baselines are always fitted, so naming one adds nothing."""
    options = request.options
    named = [_name(model) for model in listed([*options.get("models", ()), options.get("model", "")])]
    if "all" in named:
        named.remove("all")
        for model in (*registry.names(), f"{registry.WRAPPER}dlinear"):
            if reason := unsuitable(Recipe.of(model), request.problem):
                request.note(f"{reason} It is left out.")
            else:
                named.append(model)
    named = named or models_in(options.get("space", ())) or list(_MODELS)
    return [model for model in dict.fromkeys(named) if not Recipe.of(model).is_baseline]


def _uri_to_resume(plan: Plan, given: Options, place: Place) -> str:
    """The flag, else where the experiment was tracked. A password is not stored, and is asked for."""
    stored = plan.tracking_uri
    if stored and "***" in stored:
        if not ("tracking_uri" in given or os.environ.get("MLFLOW_TRACKING_URI")):
            raise InputError(
                f"This experiment was tracked at {stored}. Give --tracking-uri again, with its password."
            )
        stored = None
    return tracking_uri(given.get("tracking_uri", stored), place.workspace)


def _extended(experiment: Experiment, plan: Plan, trials: int) -> Plan:
    done = len(experiment.attempts("trial"))
    if not plan.spaces:
        raise InputError(f"{experiment.name!r} holds no search to extend. Leave out --trials.")
    if trials < done:
        raise InputError(
            f"--trials is the total, and {experiment.name!r} has {done} already. Give more than that."
        )
    if trials == done and experiment.finished:
        return plan
    return plan.model_copy(update={"trials": trials, "budget": None, "round": plan.round + 1})
