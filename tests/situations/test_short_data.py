"""Data that is short beside its horizon, its season or the look-back."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import forecast_platform as fp
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of, ragged, trained

YEAR = np.array([3, 4, 9, 5, 5, 6, 12, 14, 6, 4, 8, 20.0])


def months(count):
    values = np.resize(YEAR, count) + np.random.default_rng(0).normal(0, 0.2, count)
    return pd.DataFrame({"ds": pd.date_range("2015-01-01", periods=count, freq="MS"), "y": values})


@pytest.mark.parametrize("count", [30, 36, 37, 41, 48])
def test_three_years_of_months_show_their_season(count):
    forecast = fp.Forecaster(fitted_of(problem_of(months(count), 12))).predict()
    np.testing.assert_allclose(forecast["forecast"], np.roll(YEAR, -count), atol=1.2)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(3, 70), st.lists(st.integers(1, 70), max_size=3), st.integers(1, 40))
def test_any_panel_with_a_few_values_gets_a_forecast(first, others, horizon):
    problem = problem_of(ragged([first, *others]), horizon)
    forecast = fp.Forecaster(fitted_of(problem)).predict()
    rows = forecast.groupby("unique_id").size()
    assert len(rows) == 1 + len(others) and rows.min() == horizon
    assert np.isfinite(forecast[["forecast", "lo-80", "hi-80"]]).all(axis=None)
    for one in (problem, problem.whole()):
        assert all(len(one.training_windows(steps, alone=True)) for steps in problem.lookbacks)


@pytest.mark.parametrize("model", ["weits", "tide", "treedrnet"])
@pytest.mark.parametrize("length", [3, 20])
def test_networks_train_on_less_than_a_horizon(model, length):
    attempt = trained(problem_of(ragged([length]), 28), model, max_steps=2, refit=True).attempt
    assert attempt.status == "finished", attempt.reason


def test_what_was_shrunk_is_said_and_validation_has_several_origins():
    problem = problem_of(ragged([20]), 10)
    assert (len(problem.windows("validation")), len(problem.windows("test"))) == (5, 0)
    for words in ("no test part", "training part is short", "several origins", "only 8 of 10 steps"):
        assert words in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("length", "task", "cause"),
    [(2, {}, "need 3"), (40, {"split": "0.7,0.1,0.2"}, "too long for"), (40, {"lookback": 35}, "too long")],
)
def test_what_cannot_be_met_is_refused(length, task, cause):
    with pytest.raises(fp.InputError, match=cause):
        problem_of(ragged([length]), 20, data={"freq": "D"}, **task)


def test_a_window_that_is_cut_off_sees_nothing_of_the_next_part():
    problem = problem_of(months(37), 12)
    values = problem.panel.values.copy()
    values[problem.parts.train[0] :] += 100

    def seen(one, windows):
        dataset, indices = WindowDataset(one), windows.thinned(100)
        history = dataset.history(indices, 12)
        return history, dataset.target(indices, history, "equal").values, dataset.actuals(indices).raw

    changed = Problem.of(replace(problem.panel, values=values), problem.task)
    torch.testing.assert_close(*(seen(one, one.training_windows(12)) for one in (problem, changed)))
    values[: problem.parts.validation[0]] = problem.panel.values[: problem.parts.validation[0]]
    torch.testing.assert_close(*(seen(one, one.windows("validation")) for one in (problem, changed)))


def test_a_short_lookback_is_padded_with_the_first_season_once_that_is_known():
    dataset = WindowDataset(problem_of(months(80), 6))
    early, late = dataset.history(WindowIndex(np.array([0, 0]), np.array([5, 14])), 26)
    assert len(early[:22].unique()) == 1
    torch.testing.assert_close(late[:12], late[12:24])


def test_series_shorter_than_the_lookback_are_learnt_from():
    problem = problem_of(ragged([400, 400, 400, 50]), 6)
    assert problem.lookback > 2 * 50
    assert problem.training_windows(problem.lookback).count[3] > 15
