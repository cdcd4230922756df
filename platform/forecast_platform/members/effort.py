"""The settings with which a model spends more compute. An effort of 4 takes about four times as long."""

from collections.abc import Collection, Mapping
from typing import Any

from forecast_platform.models.recipe import Recipe

Settings = Mapping[str, Any]

_CHECKS_TO_BEST = 8
_MOST_BATCH = 256
"""Up to so many windows, a larger batch gains more for its time than further steps do."""
_MOST_ROWS = 1_000_000
"""LightGBM's table takes about a gigabyte for so many."""


def lengthened(
    recipe: Recipe, effort: float, pinned: Collection[str] = (), best_step: int = 0, used: float = 1.0
) -> dict[str, Any]:
    """A suited network's settings, with a larger batch, more steps, and patience in proportion to those.

    The effort counts from an earlier fit, which took the `used` share of its steps. Checks grow rarer only as
    far as leaves several before its `best_step`. What is `pinned` stays, and so does a length in epochs.
    """
    settings = recipe.settings
    if effort <= 1 or settings["epochs"]:
        return settings
    batch = settings["batch_size"]
    # A joint model's batch holds all the series of each origin, and is large already.
    if settings["local"] and recipe.joint == "never" and not {"batch_size", "max_steps"} & {*pinned}:
        batch = max(batch, min(round(batch * effort), _MOST_BATCH))
    # Much of a step is overhead, so its time grows only as about the root of its batch.
    longer = max(1.0, used * effort * (settings["batch_size"] / batch) ** 0.5)
    rarer = min(longer, best_step / (_CHECKS_TO_BEST * settings["check_every"]))
    rarer = 1 if {"check_every", "patience"} & {*pinned} else max(1, int(rarer))
    changes = {
        "batch_size": batch,
        "max_steps": round(settings["max_steps"] * longer),
        "check_every": settings["check_every"] * rarer,
        "patience": round(settings["patience"] * longer / rarer),
    }
    return {**settings, **{key: value for key, value in changes.items() if key not in pinned}}


def enlarged(settings: Settings, effort: float, available_rows: int) -> dict[str, Any]:
    """LightGBM's complete settings, with more rows while there are any, and more trees at a lower rate."""
    most = max(settings["rows"], min(available_rows, _MOST_ROWS))
    rows = min(round(settings["rows"] * effort**0.6), most)
    trees = effort * settings["rows"] / rows
    # With more rows, more can be learnt before the trees overfit. So the rate falls less than they grow.
    return {
        **settings,
        "rows": rows,
        "trees": None,
        "max_trees": round(settings["max_trees"] * trees),
        "learning_rate": round(settings["learning_rate"] / trees**0.6, 5),
    }
