"""The part of a plan that says what to search."""

import time
from collections.abc import Sequence
from typing import Any

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.registry import config_of, presets_of, recipe_of
from forecast_platform.models import registry
from forecast_platform.models.recipe import fields_of
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt
from forecast_platform.training.shapes import suited, unsuitable
from forecast_platform.tuning.portfolio import with_portfolio, with_warm_start, without_members
from forecast_platform.tuning.space import is_searchable, load_spaces, models_in
from forecast_platform.workflow.allocation import finished
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.strategies import strategy_names
from forecast_platform.workflow.validation import listed

_MODELS = ("weits", "tide", "treedrnet", "lightgbm")
_BUDGET_MINUTES = 15
_SHARDS_WORK = 5
"""Storing and forecasting all the shards takes about so many times as long as storing them."""
_TRIALS_A_MODEL = {"by default": 20, "under a budget": 100}
"""Ceilings where no count is given, so that small data ends early; more would mostly fit noise."""


def model_name(model: str) -> str:
    return model.strip().lower()


def earlier_search(request: Request) -> Experiment | None:
    """The one that `--from` names, or else the latest."""

    def searched(experiment: Experiment) -> bool:
        return bool(experiment.plan.spaces and finished(experiment.attempts("trial")))

    name, workspace = request.options.get("from_"), request.workspace
    earlier = workspace.find(name, searched) if name else workspace.latest(searched)
    if earlier and not earlier.plan.spaces:
        raise InputError(f"{earlier.name!r} holds no search. Give --from the name of a 'search' or a 'run'.")
    return earlier


def read_for_search(request: Request, data: Table | None) -> list[Attempt]:
    """Read the data. With `--from`, returns that search's finished trials, best first."""
    earlier = earlier_search(request) if request.options.get("from_") else None
    if earlier is None:
        request.read(data)
        return []
    if not (trials := finished(earlier.attempts("trial"))):
        raise InputError(
            f"{earlier.name!r} has no finished trial to start from. Resume it, or leave out --from."
        )
    if data is None:
        request.inherit(earlier)
    else:
        request.read_like(earlier, data)
    models = _models_to_search(request, trials)
    if trials := [trial for trial in trials if trial.job.model in models]:
        best = trials[0].job
        request.note(f"It starts from the best of {earlier.name!r}: trial {best.number}, a {best.model}.")
    else:
        request.note(
            WarningNote(f"{earlier.name!r} has no finished trial of these models, so --from adds nothing.")
        )
    return trials


def plan_search(request: Request, earlier: Sequence[Attempt], *, for_blend: bool = False) -> dict[str, Any]:
    """`for_blend` says that the other members are fitted beside the search."""
    options, problem = request.options, request.problem
    models = _models_to_search(request, earlier)
    settings = {key for model in models for key in fields_of(config_of(model))}
    for key in request.settings.keys() - settings:
        raise InputError(f"No model in the search has a setting {key!r}. {suggest(key, sorted(settings))}")
    presets = {preset for model in models for preset in presets_of(model)}
    if "preset" in options and options["preset"] not in presets:
        raise InputError(f"No model in the search has a preset {options['preset']!r}. See 'platform models'.")
    fixed = _fixed(request, models)
    request.describe([suited(recipe_of(model, fixed[model]), problem) for model in models])
    spaces = [
        with_warm_start(with_portfolio(space, problem), problem, earlier)
        for space in load_spaces(models, options.get("space", ()), problem, fixed)
    ]
    spaces = [without_members(space, problem) for space in spaces] if for_blend else spaces

    trials = options.get("trials")
    if trials is None and request.budget is None:
        on_shards = _SHARDS_WORK * (time.time() - request.listener.began) / 60 if request.layout else 0
        minutes = round(_BUDGET_MINUTES + on_shards)
        request.budget, trials = 60.0 * minutes, _TRIALS_A_MODEL["by default"] * len(models)
        request.listener.say(
            f"This takes about {minutes} minutes at most. --time-budget or --trials changes that."
        )
    elif trials is None:
        trials = max(_TRIALS_A_MODEL["under a budget"] * len(models), int(request.budget or 0))
    elif 0 < trials < len(models):
        request.note(f"With --trials {trials}, only {', '.join(models[:trials])} will be tried.")
    return {
        "spaces": tuple(space.model_dump(mode="json") for space in spaces),
        "trials": trials,
        "workers_per_trial": options.get("workers_per_trial", 1),
        **strategy_names(options, problem.task.metric, models, options.get("workers_per_trial", 1)),
    }


def _fixed(request: Request, models: Sequence[str]) -> dict[str, dict[str, Any]]:
    """What the flags fix, by model. A name that networks share with another kind means the networks'."""
    networks = [model for model in models if recipe_of(model).is_neural]
    theirs = {key for model in networks for key in fields_of(config_of(model))}
    return {
        model: {
            key: value
            for key, value in request.settings_for(model, shared=True).items()
            if model in networks or key not in theirs
        }
        for model in models
    }


def _models_to_search(request: Request, earlier: Sequence[Attempt]) -> list[str]:
    """Those that have a space, an earlier search's best first. The baselines are fitted, named or not."""
    options = request.options
    named = [model_name(model) for model in listed([*options.get("models", ()), options.get("model", "")])]
    if "all" in named:
        named.remove("all")
        for model in (*registry.names(), f"{registry.WRAPPER}dlinear", "lightgbm"):
            if reason := unsuitable(recipe_of(model), request.problem):
                request.note(f"{reason} It is left out.")
            else:
                named.append(model)
    ranked = [trial.job.model for trial in earlier]
    named = named or models_in(options.get("space", ())) or ranked or list(_MODELS)
    ordered = dict.fromkeys([*(model for model in ranked if model in named), *named])
    models = [model for model in ordered if is_searchable(model, options.get("space", ()))]
    if options.get("workers_per_trial", 1) == 1:
        return models
    if others := [model for model in models if not recipe_of(model).is_neural]:
        request.note(f"Only networks train on several workers, so {', '.join(others)} is not searched.")
    return [model for model in models if model not in others]
