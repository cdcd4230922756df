"""Which settings mattered in a search."""

import json
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from forecast_platform.training.records import Attempt
from forecast_platform.tuning.dimensions import is_number

_FEWEST_TRIALS = 5


def importances(attempts: Iterable[Attempt]) -> dict[str, dict[str, float]]:
    """For each model that was searched, its settings' shares of Optuna's importance, largest first.

    A model with fewer than five finished trials has none.
    """
    finished: dict[str, list[Attempt]] = {}
    for attempt in attempts:
        if attempt.job.kind == "trial":
            group = finished.setdefault(attempt.job.model, [])
            if attempt.status == "finished" and attempt.score is not None and math.isfinite(attempt.score):
                group.append(attempt)
    return {model: _importances(group) for model, group in finished.items()}


def _importances(attempts: Sequence[Attempt]) -> dict[str, float]:
    if len(attempts) < _FEWEST_TRIALS or len({attempt.score for attempt in attempts}) < 2:
        return {}
    distributions: dict[str, BaseDistribution] = {}
    params: list[dict[str, Any]] = [{} for _ in attempts]
    for key in sorted({key for attempt in attempts for key in attempt.job.searched}):
        values: list[Any] = [a.job.searched.get(key, a.job.settings.get(key)) for a in attempts]
        labels = [json.dumps(value) for value in values]
        if len(set(labels)) < 2:
            continue
        if all(map(is_number, values)):
            low, high = min(values), max(values)
            distributions[key] = FloatDistribution(low, high, log=low > 0 and high > 10 * low)
        else:
            distributions[key], values = CategoricalDistribution(sorted(set(labels))), labels
        for row, value in zip(params, values, strict=True):
            row[key] = value
    if not distributions:
        return {}
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            study = optuna.create_study()
            for attempt, row in zip(attempts, params, strict=True):
                study.add_trial(
                    optuna.create_trial(params=row, distributions=distributions, value=attempt.score)
                )
            # The default compares the best tenth with the rest, which in a short search is one trial.
            evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.3)
            shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    finally:
        optuna.logging.set_verbosity(verbosity)
    return {key: float(share) for key, share in shares.items()}
