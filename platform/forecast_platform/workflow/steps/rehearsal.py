"""Measuring what the end of a command will cost on large data, beside the members' own forecasts."""

import time
from dataclasses import replace

from forecast_platform.budget.workers import TASK_START_SECONDS
from forecast_platform.data.export import csv_bytes
from forecast_platform.data.selection import series_within, take
from forecast_platform.forecaster.adaptation import through_the_end
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.group_scores import score_groups
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.scope import Scope
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.ridge import RidgeMember
from forecast_platform.models.registry import BASELINES
from forecast_platform.workflow.baselines import Baseline
from forecast_platform.workflow.scoring import Scoring, scope_of
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.sharded.delivery import seconds_to_deliver
from forecast_platform.workflow.workers import is_large, one_thread

_VALUES = 2**18
_WINDOWS = 2048
_SMALL_FORECASTS = 2**23
"""Of single steps. The time that is always kept for the end covers so many."""


def rehearse(session: Session) -> None:
    """Scores and delivers an untrained ridge on a few series, and reserves that time for all of them."""
    experiment, budget = session.experiment, session.budget
    if not budget.limited:
        return
    whole, scope = experiment.problem, scope_of(experiment)
    windows = scope.forecasts(whole)
    if not (is_large(whole) or experiment.shards) and windows * whole.horizon < _SMALL_FORECASTS:
        return
    problem, runner = take(whole, series_within(whole, _VALUES)), Runner()
    recipe = recipe_of("ridge", {"lookback": problem.lookback, "covariates": True})
    blend = Blend((Bag(RidgeMember(recipe, [recipe.build(RidgeMember.shape_for(recipe, problem)).eval()])),))
    few, baselines = Scope.of(problem, scope.parts, _WINDOWS), dict.fromkeys(BASELINES, Baseline(blend, None))
    asked = Asked(mean=experiment.plan.mean, cumulative=experiment.plan.cumulative, total=True)
    # Noise here is multiplied by the size of the panel. One thread's processor time has the least.
    with one_thread():
        calibration, began = runner.once(blend, problem, calibrate), time.thread_time()
        Scoring(few, calibration, baselines, experiment.plan.levels).run(blend, problem, runner)
        scoring, began = time.thread_time() - began, time.thread_time()
        if problem.task.data.group:
            dependence = score_groups(blend, problem, calibration, few.parts[:1], (), runner).dependence
        else:
            dependence = learn_dependence(blend, problem, calibration, few.parts[:1], runner)
        calibration = replace(calibration, dependence=dependence)
        learning, began = time.thread_time() - began, time.thread_time()
        logged = through_the_end(calibration, blend, problem, problem.start("test"), runner)
        if not (fitted := Fitted.of(problem, blend, logged)).lacking(fitted.history):
            csv_bytes(forecast_tables(fitted, asked).asked)
        delivering = time.thread_time() - began
    if experiment.shards:
        session.listener.quiet_stage("Timing a shard's forecast")
        budget.reserve(
            seconds_to_deliver(session, replace(fitted, layout=experiment.shards.layout, refitted=True))
        )
    seconds = scoring * windows / few.forecasts(problem)
    seconds += delivering * len(whole.panel.values) / len(problem.panel.values)
    budget.reserve(
        learning * len(scope.parts)
        + seconds / session.speed
        + TASK_START_SECONDS * bool(session.cluster and is_large(whole))
    )
