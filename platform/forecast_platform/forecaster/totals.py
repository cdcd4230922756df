"""Forecasting the totals as series of their own, with quick members, to reconcile the series' means with."""

import math
from dataclasses import replace

import numpy as np
import torch

from forecast_platform.data.ends import common_end, delays
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.history import continued, select
from forecast_platform.data.new_items import borrowers
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import TOTAL, DataSpec
from forecast_platform.data.split import Parts
from forecast_platform.data.totals import totals_of
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.reconciliation import reconciled
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted, Totals
from forecast_platform.forecaster.prediction import in_units
from forecast_platform.forecaster.sums import Cells
from forecast_platform.members.arrays import unpack
from forecast_platform.members.base import FitContext
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.notes import WarningNote
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job

_MODELS = ("ridge", "ets", "theta")
_SHARPNESS = 3
"""A member's weight falls with this power of its squared error on validation."""


def totals_problem(problem: Problem, hierarchy: Hierarchy) -> Problem:
    """The same task for the totals, split at the dates of a typical series."""
    panel, horizon = problem.panel, problem.horizon
    first, end = int(panel.starts.min()), common_end(panel, horizon)
    totals = totals_of(panel, hierarchy, live_series(panel, horizon), first, end, horizon)
    typical = live_series(panel, horizon) & (problem.parts.train > 0)
    train, validation = (
        np.full(len(totals), min(int(np.median((panel.starts + part)[typical])), end) - first)
        for part in (problem.parts.train, problem.parts.validation)
    )
    spec = DataSpec(target=(TOTAL,), time_col=problem.task.data.time_col)
    task = problem.task.model_copy(update={"data": spec, "metric": "scaled_mse", "season": problem.season})
    split = Problem.with_parts(totals, task, Parts(train, validation, totals.lengths))
    return replace(split, least_validated=problem.least_validated, whole_origins=False)


def fit_totals(problem: Problem) -> Fitted | None:
    """For a `totals_problem`. None where no member can be fitted."""
    trainer, bags, errors = Trainer(problem, CPU), [], []
    for model in (model for model in _MODELS if kind_of(model).settings_for(problem)):
        outcome = trainer.run(Job(kind="baseline", number=0, model=model, settings={}, seed=0))
        if outcome.attempt.status == "finished" and outcome.attempt.score is not None:
            recipe = recipe_of(model, outcome.attempt.job.settings)
            shape = kind_of(model).shape_for(recipe, problem)
            bags.append(Bag.restore(recipe, shape, [unpack(outcome.arrays, "weights")]))
            errors.append(outcome.attempt.score + 1e-12)
    if not bags:
        return None
    weights = (min(errors) / np.array(errors)) ** _SHARPNESS
    blend = Blend(
        tuple(Bag(bag.member, w) for bag, w in zip(bags, (weights / weights.sum()).tolist(), strict=True))
    )
    return Fitted.of(problem, blend, calibrate(blend, trainer.dataset))


def refitted(totals: Totals | None, problem: Problem) -> Totals | None:
    """On all the rows of `problem`, which is the series' own and has no split."""
    if totals is None:
        return None
    whole = totals_problem(problem, Hierarchy.of(problem.panel, problem.task.data))
    dataset, context = WindowDataset(whole), FitContext(lambda _: math.nan)
    bags = (Bag(bag.member.refit(dataset, context), bag.weight) for bag in totals.model.blend.bags)
    return replace(totals, model=Fitted.of(whole, Blend(tuple(bags)), totals.model.calibration))


@torch.no_grad()
def forecast_totals(blend: Blend, problem: Problem, positions: Ints) -> Floats:
    """[groups, positions, H] From these origins on the calendar."""
    dataset, groups = WindowDataset(problem), np.arange(len(problem.panel))
    windows = (WindowIndex(groups, position - problem.panel.starts) for position in positions)
    return np.stack(
        [in_units(dataset, groups, blend.forecast(blend.members(dataset, w))) for w in windows], 1
    )


def reconciled_means(
    fitted: Fitted, panel: Panel, hierarchy: Hierarchy, cells: Cells
) -> tuple[Floats, list[str]]:
    """[series, H] from the panel's common end on, and notes. A new series is added as it was forecast."""
    assert fitted.totals
    model, horizon, index = fitted.totals.model, fitted.task.horizon, fitted.index_of(panel)
    means = cells.mean.copy()
    known, end = np.flatnonzero((index >= 0) & ~borrowers(panel)), common_end(panel, horizon)
    if not len(known):
        return means, []
    members, hierarchy = select(panel, known), hierarchy.take(known)
    first = max(int(members.starts.min()), end - fitted.reach)
    recent = totals_of(members, hierarchy, live_series(panel, horizon)[known], first, end, horizon)
    recent = continued(model.history, recent, model.reach)
    if model.known_ahead(recent).withheld.any():
        return means, [WarningNote("the totals lack known covariates, so the means are not reconciled.")]
    totals = forecast_totals(model.blend, model.ahead_of(recent), np.array([end]))[:, 0]
    own = cells.take(known)
    means[known] = reconciled(hierarchy, own.mean, own.variance, own.floor, totals, fitted.totals.ratios)
    return means, []


def live_series(panel: Panel, horizon: int) -> np.ndarray:
    """Those that have not retired."""
    return panel.ends + delays(panel, horizon) >= common_end(panel, horizon)
