"""Outages and clock changes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import forecast_platform as fp
from forecast_platform.data.history import recent
from forecast_platform.data.problem import Problem
from forecast_platform.data.split import Parts
from forecast_platform.data.windows import WindowIndex
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of, waves

ZONE = "America/New_York"
MODELS = {
    "ridge": {},
    "seasonal_naive": {},
    "ets": {},
    "lightgbm": {"trees": 5},
    "dlinear": {"max_steps": 150, "learning_rate": 0.02},
}


def forecast_of(table, horizon, model, **task):
    return fp.Forecaster(fitted_of(problem_of(table, horizon, **task), model, **MODELS[model])).predict()


@pytest.mark.parametrize("model", MODELS)
def test_the_daily_pattern_survives_an_outage(model):
    truth = waves(924, series=1, noise=0.02)
    table = truth[:900].drop(range(750, 898))
    forecast = forecast_of(table, 24, model, lookback=48)["forecast"]
    np.testing.assert_allclose(forecast, truth["s0"][900:], atol=0.2)


def test_a_gap_in_a_series_with_no_season_takes_the_last_value():
    table = waves(600, series=1).assign(s0=np.random.default_rng(0).standard_normal(600).cumsum())
    table.loc[500:560, "s0"] = np.nan
    problem = problem_of(table)
    assert np.ptp(problem.encoding.targets(problem.panel)[499:561]) == 0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 290), st.integers(1, 150), st.sampled_from([0, np.nan])), max_size=4)
)
def test_a_lookback_is_the_same_from_the_whole_series_its_past_alone_or_its_stored_end(stretches):
    clean = problem_of(waves(300, series=1))
    values = clean.panel.values.copy()
    for start, length, value in stretches:
        values[start : start + length] = value
    values[[0, 259]] = np.nan_to_num(values[[0, 259]])

    def lookback(panel, origin):
        ends = panel.lengths
        dataset = WindowDataset(Problem(panel, clean.task, Parts(ends, ends, ends), clean.encoding))
        indices = WindowIndex(np.array([0]), np.array([origin]))
        return dataset.history(indices, 40), dataset.idle(indices)

    whole = replace(clean.panel, values=values)
    past = replace(whole, values=values[:260], lengths=np.array([260]))
    stored = recent(past, clean.encoding.adjusted(past, clean.task).steps_to_keep(40, 24))
    for other in (lookback(past, 260), lookback(stored, stored.lengths[0])):
        torch.testing.assert_close(other, lookback(whole, 260))


def rush_hour(end, days=30, hour=lambda times: times.hour):
    times = pd.date_range(end=pd.Timestamp(end, tz=ZONE), periods=24 * days, freq="h")
    noise = np.random.default_rng(0).normal(0, 0.3, len(times))
    return pd.DataFrame({"time": times, "cars": 5 + 60.0 * (hour(times) == 17) + noise})


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "end", ["2023-03-11 09:00", "2023-03-12 09:00", "2023-11-04 09:00", "2023-11-05 09:00"]
)
def test_a_peak_keeps_to_the_local_clock(model, end):
    table = forecast_of(rush_hour(end), 36, model, lookback=48, data={"timezone": ZONE})
    assert list(table["ds"].dt.hour[table["forecast"] > 30]) == [17, 17]


def test_a_series_that_kept_to_utc_at_the_last_change_does_so_at_the_next():
    table = rush_hour("2023-11-04 09:00", days=260, hour=lambda times: times.tz_convert("UTC").hour)
    table = forecast_of(table, 36, "seasonal_naive", data={"timezone": ZONE})
    assert list(table["ds"].dt.tz_convert("UTC").dt.hour[table["forecast"] > 30]) == [17, 17]
