"""Fitting a recipe to a problem: its look-back, its sizes, and what it cannot use."""

from forecast_platform.data.encoding import ROLES
from forecast_platform.data.problem import Problem
from forecast_platform.errors import InputError
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.local_defaults import local_settings

_READ_CYCLES, _LEAST_READ = 16, 128
"""A local forecast reads every step of so many short seasons, or so many steps; before that, only lags."""


def suited(recipe: Recipe, problem: Problem) -> Recipe:
    """The recipe with its look-back filled in. Refuses one that cannot work on this data."""
    if reason := unsuitable(recipe, problem):
        raise InputError(
            f"{reason} Choose another model, or keep only series that share their steps and fit."
        )
    if "lookback" not in recipe.settings:
        return recipe
    lookback = recipe.settings["lookback"] or problem.task.lookback
    if lookback is None and not recipe.is_neural:
        return recipe
    if lookback is None:
        shorten = getattr(recipe.config, "default_lookback", None)
        lookback = problem.lookback
        lookback = min(lookback, shorten(lookback, problem.horizon)) if shorten else lookback
    problem.check_lookback(lookback)
    return recipe.with_settings(lookback=lookback, **local_settings(recipe, problem, lookback))


def unsuitable(recipe: Recipe, problem: Problem) -> str | None:
    if problem.panel.common_end is not None and (reason := unsuitable_for_shards(recipe)):
        return reason
    if recipe.joint == "required" and not problem.panel.aligned:
        return f"{recipe.model} forecasts aligned series jointly, and these start or end at different times."
    return None


def unsuitable_for_shards(recipe: Recipe) -> str | None:
    if recipe.joint == "never":
        return None
    return f"{recipe.model} forecasts all the series jointly, and these are too many for one machine."


def shape_of(recipe: Recipe, problem: Problem) -> Shape:
    """The sizes of a suited recipe's network."""
    panel, inputs = problem.panel, recipe.inputs
    known, past, static = (problem.width(role) if role in inputs else 0 for role in ROLES)
    config = recipe.training
    context = (config.local_context or 1) if config.local else 0
    cycles = _READ_CYCLES * min(config.local_seasons or (1,))
    dated = "calendar" in inputs or (context and known)
    calendar = problem.encoding.calendar(panel, panel.starts[:1]).shape[1] if dated else 0
    lookback = recipe.settings.get("lookback") or (problem.season if recipe.model == "seasonal_naive" else 1)
    return Shape(
        lookback=max(lookback, min(context, max(cycles, _LEAST_READ))),
        context=context,
        horizon=problem.horizon,
        # No series has a place of its own where the members learn from different shards.
        series=len(panel) if (problem.encoding.series["index"] >= 0).any() else 1,
        group=len(panel) if recipe.joint != "never" and panel.aligned else 1,
        season=problem.season,
        calendar=calendar,
        known=calendar + known,
        past=past,
        static=static,
        quantiles=recipe.quantiles,
    )


def notes_on(recipe: Recipe, problem: Problem) -> list[str]:
    """What of the data a model will leave aside."""
    unused = [
        f"{role} covariates ({', '.join(column.name for column in columns)})"
        for role, columns in problem.encoding.columns.items()
        if columns and role not in recipe.inputs
    ]
    unused += ["holidays"] * bool(problem.task.holidays and "known" not in recipe.inputs)
    notes = [f"{recipe.model} cannot use the {' or the '.join(unused)}."] if unused else []
    if problem.task.adjusts and "known" not in recipe.inputs and problem.width("known"):
        notes[0] += " What is known ahead may still act through the pre-adjustment."
    if recipe.joint == "optional" and not problem.panel.aligned:
        notes.append(f"The series are not aligned, so {recipe.model} treats each one alone.")
    return notes
