"""What the data decides of a network's local forecast, and of the training that goes with it."""

from typing import Any

import numpy as np

from forecast_platform.data.problem import Problem
from forecast_platform.data.seasons import seasons_of
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.sampling import every_origin

_DAY = 86_400
_MOST_CONTEXT = 2400
_BATCH_STEPS = 4096
"""The steps ahead in one batch. Eight steps of look-back cost about as much as one."""
_LEAST_BATCH, _LEAST_CHECK = 16, 5
_LEARNING_RATE, _ENOUGH_HORIZONS = 5e-3, 1000
"""With fewer horizons of training values, the rate falls as their root."""


def local_settings(recipe: Recipe, problem: Problem, lookback: int) -> dict[str, Any]:
    """Whether it has a local forecast and, if so, the settings that the recipe leaves open."""
    if not recipe.is_neural:
        return {}
    config = recipe.training
    by_default = recipe.network.local_by_default and problem.task.preprocessing >= 3
    if not (by_default and not config.sets_normalisation if config.local is None else config.local):
        return {"local": False}
    seasons = seasons_of(problem) if config.local_seasons is None else config.local_seasons
    batch = min(config.batch_size, max(_BATCH_STEPS // (problem.horizon + lookback // 8), _LEAST_BATCH))
    windows = len(every_origin(problem))
    between_checks = max(config.check_every, 10 * (len(problem.sample) // batch // 10))
    # The forecast starts near its best, and few windows are soon overfitted: so smaller steps, more checks.
    defaults = {
        "sampling": "recent",
        "learning_rate": round(
            _LEARNING_RATE * min(1.0, windows / problem.horizon / _ENOUGH_HORIZONS) ** 0.5, 6
        )
        or 1e-6,
        "batch_size": batch,
        "check_every": min(between_checks, max(windows // batch, _LEAST_CHECK)),
    }
    return {
        "local": True,
        "local_seasons": seasons,
        "local_context": config.local_context or _context(problem, max(seasons, default=1)),
        "local_drift": _drift(problem) if config.local_drift is None else config.local_drift,
        **{key: value for key, value in defaults.items() if key not in config.model_fields_set},
    }


def _context(problem: Problem, longest_season: int) -> int:
    """Far more than training saw would give the levels and lags values that their weights never met."""
    wanted = max(8 * longest_season, 64) if longest_season <= 24 else 10 * longest_season // 3
    return max(1, min(wanted, 2 * int(np.quantile(problem.parts.train, 0.9)), _MOST_CONTEXT))


def _drift(problem: Problem) -> float:
    """In under two years, a drift cannot be told from the time of year. For finer data, read weeks."""
    panel, step = problem.panel, problem.panel.calendar.step_seconds
    if step is None:
        return 1.0
    cycles = int(panel.ends.max() - panel.starts.min()) * step / ((365 if step >= _DAY else 7) * _DAY)
    return round(float(np.clip(cycles - 1, 0, 1)), 2)
