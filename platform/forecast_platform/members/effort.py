"""The settings with which a model spends more compute. An effort of 4 takes about four times as long."""

from collections.abc import Collection, Mapping
from typing import Any

Settings = Mapping[str, Any]

_CHECKS_TO_BEST = 8
_MOST_ROWS = 1_000_000
"""LightGBM's table takes about a gigabyte for so many."""


def lengthened(
    settings: Settings, effort: float, pinned: Collection[str] = (), best_step: int = 0
) -> dict[str, Any]:
    """A network's complete settings, with more steps and with patience in proportion.

    Checks grow rarer only as far as leaves several before the `best_step` of an earlier fit. What is
    `pinned` stays, and so does a length that is counted in epochs.
    """
    if effort <= 1 or settings["epochs"]:
        return dict(settings)
    rarer = min(effort, best_step / (_CHECKS_TO_BEST * settings["check_every"]))
    rarer = 1 if {"check_every", "patience"} & {*pinned} else max(1, int(rarer))
    changes = {
        "max_steps": round(settings["max_steps"] * effort),
        "check_every": settings["check_every"] * rarer,
        "patience": round(settings["patience"] * effort / rarer),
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
