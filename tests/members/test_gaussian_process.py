"""The Gaussian process against the textbook's formula, and on what ets and theta cannot do."""

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members import gaussian_process
from forecast_platform.members.gaussian_process import GaussianProcessMember, Kernel
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of

HORIZON = 7


def daily(values, **covariates):
    stamps = pd.date_range("2020-01-01", periods=len(values))
    return pd.DataFrame({"unique_id": "a", "ds": stamps, "y": values, **covariates})


def reverting(steps, seed=0):
    noise, values = np.random.default_rng(seed).normal(size=steps), np.zeros(steps)
    for step in range(1, steps):
        values[step] = 0.6 * values[step - 1] + noise[step]
    return values


@pytest.mark.parametrize("origin", [3, 25, 100])
def test_one_kernel_gives_the_kriging_forecast_at_any_age(origin):
    problem, kernel = problem_of(daily(reverting(120)), HORIZON), Kernel(4.0, 0.3, 2.0, 5.0, 0.5)
    recipe, dataset = recipe_of("gaussian_process", {"history": 40, "warp": False}), WindowDataset(problem)
    member = GaussianProcessMember(recipe, GaussianProcessMember.shape_for(recipe, problem), [kernel])
    windows = WindowIndex(np.zeros(2, int), np.array([origin, 110]))

    age = min(origin, 40)
    history, steps = dataset.history(windows, age)[0].double().numpy(), torch.arange(age + HORIZON).double()
    covariance = kernel.at((steps[:, None] - steps).abs(), problem.season).numpy()
    inverse = np.linalg.inv(covariance[:age, :age])
    mean = inverse.sum(0) @ history / inverse.sum()
    expected = mean + covariance[age:, :age] @ inverse @ (history - mean)
    np.testing.assert_allclose(member.predict(dataset, windows)[0, 0, 0], expected, atol=1e-3)


@pytest.mark.parametrize("warp", [False, True])
def test_a_shock_dies_away(warp):
    table = daily(50 + np.append(reverting(300), [4, 5, 5]))
    fitted = fitted_of(problem_of(table, 28), "gaussian_process", warp=warp)
    forecast = fp.Forecaster(fitted).predict()["forecast"].to_numpy()
    assert forecast[0] > 52 and abs(forecast[-7:].mean() - 50) < 0.8


@pytest.mark.parametrize("effect", [lambda x: -4 * x, lambda x: 3 * x**2], ids=["line", "curve"])
def test_a_covariate_whose_effect_begins_after_training_is_learnt_from_the_history(effect):
    random = np.random.default_rng(1)
    x, noise = random.uniform(-2, 2, 700), random.normal(0, 0.3, 700)
    table = daily(100 + noise + effect(x) * (np.arange(700) >= 200), x=x)
    fitted = fitted_of(problem_of(table[:200], HORIZON, {"known": ("x",)}), "gaussian_process", warp=False)
    forecast = fp.Forecaster(fitted).predict(table[:-HORIZON], future=table[-HORIZON:].drop(columns="y"))
    np.testing.assert_allclose(forecast["forecast"], 100 + effect(x[-HORIZON:]), atol=0.7)


def test_where_scoring_would_be_slow_it_keeps_the_kernels_that_explain_the_training_part(monkeypatch):
    monkeypatch.setattr(gaussian_process, "_MOST_PRODUCTS", 0)
    steps = np.arange(400)
    table = daily(50 + 10 * (steps % 7 == 0) + 0.2 * reverting(400))
    fitted = fitted_of(problem_of(table[:-HORIZON], HORIZON), "gaussian_process", warp=False)
    (bag,) = fitted.blend.bags
    assert len(bag.member.kernels) == 3 and any(kernel.seasonal > 1 for kernel in bag.member.kernels)
    np.testing.assert_allclose(fp.Forecaster(fitted).predict()["forecast"], table["y"][-HORIZON:], atol=1)


def test_a_weekly_season_of_fine_data_keeps_its_days():
    steps = np.arange(2000)
    days = np.maximum(np.sin(2 * np.pi * steps / 48), -0.3) * np.where(steps // 48 % 7 < 5, 10, 6)
    values = 50 + days + 0.1 * reverting(2000)
    table = pd.DataFrame({"ds": pd.date_range("2020-01-06", periods=2000, freq="30min"), "y": values})
    problem, windows = problem_of(table, 48, season=336), WindowIndex(np.zeros(4, int), steps[1500:1900:100])
    recipe, dataset = recipe_of("gaussian_process", {"history": 400}), WindowDataset(problem)
    member = GaussianProcessMember.fit(recipe, dataset, None)
    loaded = GaussianProcessMember.load(member.recipe, member.shape, member.save())
    errors = loaded.predict(dataset, windows)[0, :, 0] - dataset.to_learn(windows)[0]
    assert errors.square().mean() < 0.02


def test_a_history_past_its_limit_is_refused():
    with pytest.raises(fp.InputError, match=r"history=1025.*1024"):
        recipe_of("gaussian_process", {"history": 1025})
