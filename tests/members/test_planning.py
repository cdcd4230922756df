"""Fitting the members that are not networks in turn, within what a budget allows."""

import time

import pytest
import torch

from forecast_platform.members.planning import Limits, fit_in_turn, is_wanted, planned_jobs
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.records import Attempt, Job, Outcome
from made_up import problem_of, waves

PROBLEM = problem_of(waves(200))
BASELINES = ["ridge", "seasonal_naive", "naive"]


def fitted(limits, models):
    jobs = [job for job in planned_jobs(PROBLEM) if job.model in models]
    events = fit_in_turn(Trainer(PROBLEM, torch.device("cpu")), jobs, [], limits)
    return [event.attempt for event in events if isinstance(event, Outcome)]


def test_ridge_is_fitted_once_at_each_lookback_and_a_resume_plans_only_the_rest():
    attempts = fitted(Limits(), ["ridge"])
    assert sorted(attempt.job.settings["lookback"] for attempt in attempts) == list(PROBLEM.lookbacks)
    rest = planned_jobs(PROBLEM, done=attempts)
    assert [job.settings for job in rest if job.model == "ridge"] == [
        {"lookback": attempts[0].job.settings["lookback"]}
    ]
    assert not {job.number for job in rest} & {attempt.job.number for attempt in attempts}


def test_a_further_configuration_goes_to_the_model_that_leads_while_the_next_stage_can_wait():
    def first(model, score):
        job = Job(kind="baseline", number=0, model=model, settings={}, seed=0)
        return Attempt(job=job, status="finished", score=score, seconds=12)

    def wanted(model, **limits):
        job = Job(kind="baseline", number=2, model=model, settings={"a": 1}, searched={"a": 1}, seed=0)
        return is_wanted(job, [first("lightgbm", 1.0), first("ridge", 1.4)], Limits(10, **limits))

    assert wanted("lightgbm") and not wanted("ridge")
    assert not wanted("lightgbm", further_end=time.time() + 5)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [(Limits(0, window_seconds=1e-12), "the time budget allows"), (Limits(0, end=time.time()), "No time")],
)
def test_a_member_that_does_not_fit_the_budget_says_why_and_the_baselines_are_spared(limits, reason):
    *baselines, ets = fitted(limits, [*BASELINES, "ets"])
    assert [(attempt.job.model, attempt.status) for attempt in baselines] == [
        (m, "finished") for m in BASELINES
    ]
    assert ets.status == "pruned" and reason in ets.reason
