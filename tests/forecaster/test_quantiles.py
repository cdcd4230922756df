"""The predictive distribution, on made-up data whose true distribution is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from forecast_platform import Forecaster, InputError
from forecast_platform.evaluation.distribution import DECILES, Heads
from forecast_platform.forecaster.backtest import backtest, calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.tuning.space import load_spaces
from made_up import bag_of, fitted_of, problem_of, trained, waves

LEVELS = (0.001, 0.025, *DECILES, 0.975, 0.9999)
COLUMNS = [f"p{100 * level:g}" for level in DECILES]


def table_of(freq="D", **series):
    """A long table of series that end on the same step."""
    stamps = pd.date_range("2021-01-04", periods=max(map(len, series.values())), freq=freq)
    parts = (pd.DataFrame({"unique_id": k, "ds": stamps[-len(y) :], "y": y}) for k, y in series.items())
    return pd.concat(parts, ignore_index=True)


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


def past(fitted, problem):
    """The scores of the test part, and every forecast of it."""
    dataset, tables = WindowDataset(problem), []

    def keep(prediction):
        tables.append(prediction.table(dataset, past=True))

    scored = backtest(fitted.blend, dataset, "test", fitted.calibration, [80.0], keep, DECILES)
    table = pd.concat(tables).sort_values(["unique_id", "cutoff", "ds"], ignore_index=True)
    inside = table["actual"].between(table["lo-80"], table["hi-80"])
    return scored, table.assign(inside=inside, width=table["hi-80"] - table["lo-80"])


def backtested(table, horizon=7, model="ridge", **task):
    problem = problem_of(table, horizon, **task)
    return past(fitted_of(problem, model), problem)


def half_widths(table):
    forecast = Forecaster(fitted_of(problem_of(table, 7))).predict().groupby("unique_id")[["lo-80", "hi-80"]]
    return forecast.mean().diff(axis=1)["hi-80"] / 2


@pytest.fixture(scope="module")
def stormy():
    """A random walk whose steps grow fourfold, soon after the rows that the model saw."""
    walk = np.cumsum(noise(2000) * np.where(np.arange(2000) < 1650, 1, 4))
    table = table_of(a=500 + walk)
    return table, fitted_of(problem_of(table[:1600], 7, split="rest,400,0"), "naive")


def test_every_level_covers_its_share_in_each_series_and_at_each_step():
    walks = {f"s{i}": 10.0**i * (300 + np.cumsum(noise(2500, i))) for i in range(4)}
    scored, table = backtested(table_of(**walks), model="naive")
    for level, share in scored.coverage.items():
        assert share == pytest.approx(level / 100, abs=0.06)
    for group in (table["unique_id"], table["ds"] - table["cutoff"]):
        assert table["inside"].groupby(group).mean().between(0.74, 0.89).all()


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_never_cross_stay_above_zero_and_bound_the_intervals(seed):
    random = np.random.default_rng(seed)
    rates = {f"s{i}": np.exp(random.normal(0, 2)) for i in range(4)}
    series = {k: random.poisson(rate, random.integers(1, 200)) for k, rate in rates.items()}
    table = table_of(long=random.gamma(0.3, 5, 200), **series)
    table.loc[random.choice(190, 20) + 1, "y"] = np.nan
    model, settings = [("ridge", {}), ("dlinear", {"loss": "quantile", "max_steps": 4})][seed % 2]
    fitted = fitted_of(problem_of(table, 5), model, **settings)
    fitted = replace(fitted, calibration=replace(fitted.calibration, heads_share=seed % 3 / 2))
    forecast = Forecaster(fitted).predict(level=[80, 95], quantiles=LEVELS[::-1])
    quantiles = forecast[[f"p{100 * level:g}" for level in LEVELS]].to_numpy()
    assert np.isfinite(quantiles).all() and (quantiles >= 0).all() and (np.diff(quantiles) >= 0).all()
    assert forecast["forecast"].between(forecast["lo-80"], forecast["hi-80"]).all()
    np.testing.assert_array_equal(forecast[["lo-80", "hi-80", "lo-95"]], forecast[["p10", "p90", "p2.5"]])


def test_each_series_is_skewed_as_its_data_is():
    spikes = np.random.default_rng(0).exponential(10, (2, 3000))
    _, table = backtested(table_of(up=100 + spikes[0], down=200 - spikes[1]))
    mean = table.groupby("unique_id")[COLUMNS].mean()
    skew = (mean["p90"] - mean["p50"]) / (mean["p50"] - mean["p10"])
    assert skew["up"] > 1.7 and skew["down"] < 1 / 1.7
    assert mean["p50"]["up"] == pytest.approx(100 + 10 * np.log(2), abs=1.5)


def test_intermittent_demand_has_its_mass_at_zero():
    random = np.random.default_rng(0)
    sales = {f"s{i}": (random.random(600) < 0.25) * random.uniform(4, 12, 600) for i in range(6)}
    _, table = backtested(table_of(**sales))
    assert (table[["p10", "p50", "p60"]] == 0).mean().min() > 0.97
    assert table["p90"].mean() == pytest.approx(8.8, abs=1.2)


def test_the_width_follows_the_time_of_day():
    hours = np.arange(24 * 70) % 24
    spread = np.where((hours >= 8) & (hours < 18), 10, 1)
    _, table = backtested(table_of("h", load=100 + spread * noise(len(hours))), horizon=24)
    by_hour = table.groupby(table["ds"].dt.hour)[["inside", "width"]].mean()
    assert by_hour["width"][12] > 5 * by_hour["width"][2]
    assert 0.7 < by_hour["inside"][10:16].mean() < 0.9 and 0.7 < by_hour["inside"][:6].mean() < 0.93


def test_the_width_follows_the_level():
    level = 100 * 1.003 ** np.arange(1500)
    _, table = backtested(table_of(a=level * (1 + 0.05 * noise(1500))), model="naive")
    relative = (table["width"] / table["forecast"]).to_numpy().reshape(3, -1).mean(1)
    assert table["actual"].iloc[-7:].mean() > 2 * table["actual"].iloc[:7].mean()
    np.testing.assert_allclose(relative, 2 * 1.28 * 0.05 * 2**0.5, rtol=0.25)


def test_only_constant_series_are_certain_and_idle_ones_leave_the_others_alone():
    live = {f"s{i}": 80 + 4 * noise(400, i) for i in range(3)}
    retired = np.append(30 + noise(250), np.zeros(150))
    idle = {f"z{i}": np.zeros(400) for i in range(9)} | {"fee": np.full(400, 0.002), "retired": retired}
    alone, beside = half_widths(table_of(**live)), half_widths(table_of(**live, **idle))
    np.testing.assert_allclose(beside[list(live)], alone, rtol=0.01)
    np.testing.assert_allclose(alone, 1.28 * 4, rtol=0.3)
    assert (beside[list(idle)].drop("retired") == 0).all() and 0 < beside["retired"] < 1


def test_a_late_launch_gets_the_interval_of_its_sales():
    launched = np.append(np.zeros(360), 900 + 40 * noise(40))
    assert 30 < half_widths(table_of(a=50 + 3 * noise(400, 1), new=launched))["new"] < 130


def test_a_series_with_few_rows_never_looks_the_most_certain():
    long = {f"s{i}": 200 + 20 * noise(300, i) for i in range(3)}
    widths = half_widths(table_of(**long, one=[200.0], three=[200.0, 200.1, 200.0], zero=[0.0]))
    assert widths[["one", "three"]].between(widths[list(long)].max(), 90).all() and widths["zero"] > 0


def test_newer_errors_widen_the_interval_beyond_what_the_look_back_shows():
    """The steps keep their size but stop cancelling, so only the errors can tell."""
    steps = np.append(np.tile([1.0, -1.0], 300) * (1 + 0.3 * noise(600)), np.ones(20) + 0.3 * noise(20))
    table = table_of(a=500 + np.cumsum(steps))
    fitted = fitted_of(problem_of(table[:600], 4, split="rest,200,0"), "naive")
    unadapted = replace(fitted, history=fitted.read(table, fitted.task.data)[0])
    adapted, fixed = (Forecaster(one).predict(table) for one in (fitted, unadapted))
    assert (adapted["hi-80"] - adapted["lo-80"] > 1.1 * (fixed["hi-80"] - fixed["lo-80"])).all()


def test_a_backtest_gives_what_predict_gave_at_each_origin(stormy, tmp_path):
    table, fitted = stormy
    _, forecasts = past(fitted, fitted.held_out(fitted.read(table, fitted.task.data)[0]))
    assert 0.7 < forecasts["inside"].mean() < 0.88
    Forecaster(fitted).save(tmp_path)
    for end in (1600, 1603, 1680, 1993):
        expected = forecasts[forecasts["cutoff"] == table["ds"][end - 1]][COLUMNS]
        for first in {0, min(1600, end - 1)}:
            forecast = Forecaster.load(tmp_path).predict(table[first:end], quantiles=DECILES)
            np.testing.assert_allclose(forecast[COLUMNS], expected, rtol=1e-4)


def test_later_rows_change_no_calibration_and_no_earlier_quantile():
    table = waves(600)
    changed = table.copy()
    changed.iloc[540:, 1:] *= 5
    problems = [problem_of(one, metric="sql") for one in (table, changed)]
    before, after = (past(fitted_of(problem), problem)[1] for problem in problems)
    earlier = before["cutoff"] < table["time"][540]
    assert earlier.sum() > 1000 and (before["p90"] != after["p90"])[~earlier].all()
    pd.testing.assert_frame_equal(before[COLUMNS][earlier], after[COLUMNS][earlier], rtol=2e-6)


def test_sql_and_wql_are_as_defined():
    series = {"a": 50 + 5 * noise(120), "b": 4000 + 90 * noise(90, 1), "flat": np.full(120, 3.0)}
    series["a"][[30, 110]] = np.nan
    data = table_of(**series)
    scored, table = backtested(data)
    table, levels = table.dropna(), np.array(DECILES)
    errors = table[["actual"]].to_numpy() - table[COLUMNS].to_numpy()
    loss = 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(1)
    data["scale"] = data.groupby("unique_id")["y"].transform(lambda y: y.diff(7).abs().expanding().mean())
    scale = table.merge(data.rename(columns={"ds": "cutoff"}), how="left")["scale"].to_numpy()
    assert scored.scores["sql"] == pytest.approx((loss[scale > 0] / scale[scale > 0]).mean(), rel=1e-3)
    assert scored.scores["sql_left_out"] == (table["unique_id"] == "flat").sum()
    assert scored.scores["wql"] == pytest.approx(loss.sum() / table["actual"].abs().sum(), rel=1e-3)


@pytest.mark.parametrize("metric", ["sql", "wql"])
def test_a_quantile_metric_scores_checks_and_baselines_and_puts_heads_in_the_search(metric):
    problem = problem_of(waves(), metric=metric)
    dataset, outcome = WindowDataset(problem), trained(problem, "ridge")
    final = backtest(Blend((bag_of(outcome, problem),)), dataset, "validation").scores[metric]
    assert outcome.attempt.score == pytest.approx(final, rel=0.1)

    outcome = trained(problem, "dlinear", loss="quantile", max_steps=20)
    blend = Blend((bag_of(outcome, problem),))
    heads = replace(calibrate(blend, dataset), heads_share=1.0)
    own = backtest(blend, dataset, "validation", heads).scores[metric]
    assert min(check.score for check in outcome.attempt.curve) == pytest.approx(own, rel=1e-3)

    (space,) = load_spaces(["weits"], [], problem, {})
    assert "quantile" in space.settings["loss"].choices and space.fixed["quantiles"] == [0.1, 0.5, 0.9]


@pytest.mark.parametrize(("width", "share"), [(1, 1.0), (6, 0.0)])
def test_validation_chooses_heads_where_they_know_better(width, share, monkeypatch):
    """These heads know each step's spread, which is drawn at random."""
    spread = np.random.default_rng(1).choice([0.2, 5.0], 3000)
    problem = problem_of(table_of(a=spread * noise(3000)), 1)
    bag, std = bag_of(trained(problem, "ridge"), problem), problem.encoding.series["std"][0]
    bag.member.shape = replace(bag.shape, quantiles=(0.1, 0.5, 0.9))

    def predict(dataset, indices):
        offsets = width * spread[indices.origins, None] * np.array([-1.28, 0, 1.28]) / std
        return torch.tensor(offsets, dtype=torch.float32)[None, :, :, None]

    monkeypatch.setattr(bag.member, "predict", predict)
    assert calibrate(Blend((bag,)), WindowDataset(problem)).heads_share == share


def test_heads_give_any_level_and_mirror_a_missing_side():
    heads = Heads((0.5, 0.9), torch.tensor([[[10.0], [12.0]]]))
    assert [float(heads.quantile(q)) for q in (0.1, 0.5, 0.75, 0.9)] == pytest.approx([8, 10, 11, 12])


@pytest.mark.parametrize("quantile", [0, 1, 90, float("nan")])
def test_a_quantile_outside_0_to_1_is_refused(quantile, stormy):
    with pytest.raises(InputError, match=r"give 0\.9"):
        Forecaster(stormy[1]).predict(quantiles=quantile)


def test_a_bundle_of_format_1_gives_quantiles_and_keeps_its_intervals_when_saved_again(tmp_path):
    old = Forecaster.load(Path(__file__).parents[1] / "promises/format-1/bundles/ridge")
    old.save(tmp_path)
    forecast = Forecaster.load(tmp_path).predict(quantiles=[0.1, 0.5])
    np.testing.assert_array_equal(forecast[["p10", "p50"]], old.predict()[["lo-80", "forecast"]])
