"""The local forecast that a network's own is added to."""

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.models.recipe import Recipe, presets_of
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of, suited
from made_up import bag_of, fitted_of, problem_of, ragged, trained, waves


def table_of(values, freq, **covariates):
    """`values` and each covariate are [series, steps]."""
    series, steps = values.shape
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"s{i}" for i in range(series)], steps),
            "ds": np.tile(pd.date_range("2015-01-04", periods=steps, freq=freq), series),
            "y": values.ravel(),
            **{name: column.ravel() for name, column in covariates.items()},
        }
    )


def scores(problem, model="weits", **settings):
    """With the local forecast, and without."""
    return [trained(problem, model, local=local, **settings).attempt.score for local in (True, False)]


@pytest.mark.parametrize("model", ["weits", "tide", "treedrnet"])
def test_it_is_on_by_default_and_off_in_the_papers_presets(model):
    problem = problem_of(waves())
    assert suited(Recipe.of(model), problem).training.local
    for preset in presets_of(model):
        assert not suited(Recipe.of(model, {"lookback": 24}, preset), problem).training.local


def test_a_chosen_normalisation_or_an_older_task_keeps_it_off():
    problem = problem_of(waves())
    for settings in ({"revin": False}, {"normalisation": "last"}):
        assert not suited(Recipe.of("tide", settings), problem).training.local
        with pytest.raises(InputError, match="leave out revin and normalisation"):
            Recipe.of("tide", settings | {"local": True})
    assert not suited(Recipe.of("tide"), problem_of(waves(), preprocessing=2)).training.local


def test_settings_that_were_given_stay_and_suiting_twice_changes_nothing():
    problem = problem_of(waves(), 48)
    recipe = suited(Recipe.of("weits", {"batch_size": 500, "sampling": "even"}), problem)
    assert (recipe.training.batch_size, recipe.training.sampling) == (500, "even")
    assert suited(recipe, problem).settings == recipe.settings


def test_a_short_lookback_still_sees_last_year():
    random = np.random.default_rng(0)
    values = 20 + np.tile(random.normal(0, 3, (12, 52)), 6) + random.normal(0, 0.3, (12, 312))
    problem = problem_of(table_of(values, "W"), 8, metric="scaled_mae", adjust=False)
    local, plain = scores(problem, lookback=8, max_steps=20)
    assert local < 0.15 < 0.6 < plain


def test_it_learns_an_effect_that_is_not_a_line():
    temperature = np.random.default_rng(0).uniform(-10, 30, (3, 700))
    table = table_of(50 + np.abs(temperature - 10), "D", temperature=temperature)
    problem = problem_of(table, 7, {"known": ("temperature",)}, metric="scaled_mae", adjust=False)
    local, plain = scores(problem, lookback=14, max_steps=120, batch_size=16, learning_rate=0.01)
    assert local < 0.25 < 0.6 < plain


def test_on_the_log_scale_a_season_grows_with_the_level():
    random, steps = np.random.default_rng(0), np.arange(120)
    levels = np.exp(random.normal(0, 0.12, (40, 120)).cumsum(1) + 0.03 * steps)
    values = levels * np.tile(np.exp(random.normal(0, 0.8, (40, 4))), 30)
    problem = problem_of(table_of(values, "QS"), 2, metric="smape", adjust=False)
    log, linear = (
        trained(problem, "weits", local_scale=s, max_steps=1).attempt.score for s in ("log", "linear")
    )
    assert log < 0.9 * linear


@pytest.mark.parametrize("seed", range(4))
def test_a_forecast_reads_nothing_beyond_its_reach_nor_after_its_origin(seed):
    random = np.random.default_rng(seed)
    freq, steps = [("D", 900), ("W", 260), ("h", 800), ("MS", 150)][seed]
    values, horizon = 9 + random.normal(size=(2, steps)), int(random.integers(1, 30))
    problem = problem_of(table_of(values, freq), horizon, adjust=False)
    context = int(random.integers(steps // 2, steps * 3 // 4))
    member = bag_of(trained(problem, "weits", max_steps=2, local_context=context), problem).member
    dataset, windows = WindowDataset(problem), problem.windows("test")
    window = windows.by_series(windows.count[:1] - 1)
    before, origin = member.predict(dataset, window), int(window.origins[0])
    dataset._scaled[: origin - member.shape.reach] += 5
    dataset._scaled[origin:] += 5
    assert torch.equal(member.predict(dataset, window), before)
    dataset._scaled[origin - 1] += 5
    assert not torch.equal(member.predict(dataset, window), before)


@pytest.mark.parametrize(
    ("unit", "seasons", "lookback"), [(1, None, 14), (1e18, (5, 7, 11), 12), (0.1, (2, 3), 1)]
)
def test_odd_series_stay_near_their_level_and_a_bundle_keeps_all_that_they_read(
    unit, seasons, lookback, tmp_path
):
    random, steps = np.random.default_rng(0), np.arange(400)
    usual = 10 + np.sin(2 * np.pi * steps / 7) + random.normal(0, 0.3, 400)
    series_and_levels = [
        (np.full(400, 3.0), 3),
        (np.zeros(400), 0),
        (random.poisson(0.05, 400), 0),
        (usual * (steps < 340), 0),
        (usual * (steps >= 360), 10),
        (usual - 20, -10),
    ]
    values, levels = zip(*series_and_levels, strict=True)
    table = table_of(unit * np.stack(values), "D")
    settings = {"local_seasons": seasons, "lookback": lookback, "max_steps": 2, "hidden_size": 8}
    problem = problem_of(table, 7)
    fitted = fitted_of(problem, "tide", **settings)
    fp.Forecaster(fitted).save(tmp_path)
    kept = fp.Forecaster.load(tmp_path).predict()["forecast"].to_numpy().reshape(-1, 7) / unit
    np.testing.assert_allclose(kept.mean(1), levels, atol=1)

    ends = WindowIndex(np.arange(len(levels)), problem.panel.lengths)
    whole = fitted.blend.bags[0].member.predict(WindowDataset(problem), ends)[0, :, 0].numpy()
    mean, std = (problem.encoding.series[key][:, None] for key in ("mean", "std"))
    assert fitted.history.lengths[-1] < 400
    np.testing.assert_allclose(kept, (whole * std + mean) / unit, atol=1e-3)


def test_a_series_that_starts_after_training_may_be_of_any_unit():
    steps = np.arange(400)
    usual = 10 + np.sin(2 * np.pi * steps / 7) + np.random.default_rng(0).normal(0, 0.1, 400)
    problem = problem_of(table_of(1e-12 * np.stack([usual, usual * (steps >= 360)]), "D"), 7)
    member = bag_of(trained(problem, "tide", lookback=14, max_steps=2, hidden_size=8), problem).member
    forecast = member.predict(WindowDataset(problem), WindowIndex(np.array([1]), np.array([400])))
    np.testing.assert_allclose(1e12 * forecast.flatten().numpy(), usual[-7:], atol=0.5)


def test_recent_sampling_counts_every_series_alike_and_learns_nothing_from_validation():
    problem = problem_of(ragged([900, 300, 100]), split="rest,20,20")
    recipe = suited(Recipe.of("weits", {"span": 0.5}), problem)
    shape, dataset = shape_of(recipe, problem), WindowDataset(problem)
    sampler = Sampler(problem, shape, recipe.training, "none", 0)
    windows = sampler.windows(np.arange(sampler.examples))
    assert np.ptp(np.bincount(windows.series)) <= 1
    back = 1 - windows.origins / problem.parts.train[windows.series]
    assert back.min() > 0 and back.max() <= 0.5 and np.median(back) < 0.2
    target = dataset.target(windows, dataset.batch(windows, shape).history, "equal")
    inside = np.minimum(problem.parts.train[windows.series] - windows.origins, problem.horizon)
    assert target.observed.sum((1, 2)).tolist() == inside.tolist()
