import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from forecast_platform import Forecaster, InputError
from forecast_platform.forecaster.backtest import backtest, scores_of
from forecast_platform.forecaster.bags import Bag, Blend, combined
from forecast_platform.training.dataset import WindowDataset
from made_up import COVARIATES, bag_of, fitted_of, problem_of, ragged, shops, trained, waves

QUICK = {"max_steps": 20, "batch_size": 16}


@pytest.fixture(scope="module")
def ridge():
    return Forecaster(fitted_of(problem_of(waves()), lookback=48))


@pytest.fixture(scope="module")
def tide():
    return Forecaster(fitted_of(problem_of(shops(), data=COVARIATES), "tide", **QUICK))


def test_the_table_is_in_the_datas_units_and_continues_its_calendar():
    table = waves().round({"s1": 2}).assign(time=lambda t: t["time"].dt.tz_localize("Asia/Tokyo"))
    forecast = Forecaster(fitted_of(problem_of(table, horizon=30), "seasonal_naive")).predict(level=[95, 80])
    assert list(forecast) == ["unique_id", "ds", "forecast", "lo-80", "hi-80", "lo-95", "hi-95"]
    one = forecast[forecast["unique_id"] == "s1"]
    assert list(one["forecast"]) == [*table["s1"][-24:], *table["s1"][-24:-18]]
    assert list(one["ds"]) == list(pd.date_range(table["time"].iloc[-1], periods=31, freq="h")[1:])
    assert (np.diff(forecast[["lo-95", "lo-80", "forecast", "hi-80", "hi-95"]]) > 0).all()


@pytest.mark.parametrize("size", [1e-12, 1e-3, 1e15])
def test_very_small_and_very_large_values_keep_their_digits(size):
    table = waves().assign(s0=lambda t: t["s0"] * size, s1=3 * size, s2=0.0)
    forecast = Forecaster(fitted_of(problem_of(table), "naive")).predict()
    np.testing.assert_allclose(forecast["forecast"][::6], table.iloc[-1, 1:].astype(float), rtol=1e-6)


def test_a_series_that_was_never_negative_is_not_forecast_below_zero():
    table = waves(noise=0.5).assign(s0=lambda t: (t["s0"] - 10.5).clip(lower=0), s1=lambda t: t["s1"] - 20)
    least = Forecaster(fitted_of(problem_of(table, horizon=24))).predict().groupby("unique_id")["lo-80"].min()
    assert least["s0"] == 0 and least["s1"] < -1


def test_a_short_series_gets_the_stated_fallback():
    table = ragged([400, 10, 3]).round({"y": 2})
    forecast = Forecaster(fitted_of(problem_of(table, preprocessing=1), "dlinear", **QUICK)).predict()
    values, forecasts = (
        t.groupby("unique_id")[c].apply(list) for t, c in ((table, "y"), (forecast, "forecast"))
    )
    assert forecasts["s1"] == values["s1"][-7:-1]
    assert forecasts["s2"] == values["s2"][-1:] * 6
    assert "2 series" in forecast.attrs["notes"][-1] and "fallback" in forecast.attrs["notes"][-1]
    padded = Forecaster(fitted_of(problem_of(table), "dlinear", **QUICK)).predict()
    assert "1 series, such as 's2', have fewer than 7 steps" in padded.attrs["notes"][-1]


def test_newer_rows_may_come_alone_or_with_their_history(ridge):
    table = waves(410)
    table.iloc[:400] = waves()
    whole, alone = ridge.predict(table), ridge.predict(table[400:])
    assert whole["ds"][0] == table["time"][409] + pd.Timedelta("1h")
    pd.testing.assert_frame_equal(whole, alone)
    pd.testing.assert_frame_equal(ridge.predict(waves()), ridge.predict())


def test_an_unseen_series_is_forecast_on_its_own_scale(ridge):
    table = waves()
    forecast = ridge.predict(table[["time"]].assign(other=1000 * table["s0"]))
    np.testing.assert_allclose(forecast["forecast"], 1000 * ridge.predict()["forecast"][:6], rtol=1e-4)
    assert "new" in " ".join(forecast.attrs["notes"])


def test_known_covariates_come_from_a_table_or_from_trailing_rows(tide):
    table = shops()
    future = shops(ahead=6).query("y.isna()").assign(price=1.5, event="unheard of")
    from_table = tide.predict(future=future[["unique_id", "ds", "price", "event"]])
    pd.testing.assert_frame_equal(from_table, tide.predict(pd.concat([table, future])))
    assert not from_table.equals(tide.predict(future=future.assign(price=1.0)))

    with pytest.raises(InputError, match=r"price, event .*--future"):
        tide.predict()
    future.loc[future.index[-1], "price"] = np.nan
    notes = " ".join(tide.predict(future=future).attrs["notes"])
    assert "for 'shop2'. The forecast needs the known covariates price " in notes


def test_a_joint_model_takes_its_series_in_any_order_and_no_others():
    table = waves()
    catn = Forecaster(fitted_of(problem_of(table), "catn", **QUICK))
    pd.testing.assert_frame_equal(catn.predict(table[["time", "s2", "s0", "s1"]]), catn.predict())
    with pytest.raises(InputError, match="jointly"):
        catn.predict(table[["time", "s0", "s1"]])


@pytest.mark.parametrize(
    ("table", "data"),
    [
        (waves(), {}),
        (waves().drop(columns="time"), {}),
        (shops(ahead=6), COVARIATES),
        (shops(), {"id_col": ("region", "unique_id"), "target": ("y", "visits")}),
    ],
)
def test_the_example_is_a_request_that_gives_the_stored_forecast(table, data):
    forecaster = Forecaster(fitted_of(problem_of(table, data=data), "tide", lookback=8, **QUICK))
    stored, answered = forecaster.predict(), forecaster.predict(forecaster.example())
    expected = stored.set_index("unique_id").loc[answered["unique_id"].unique(), "forecast"]
    np.testing.assert_allclose(answered["forecast"], expected, rtol=1e-5)


def test_the_median_is_not_moved_by_one_replica_and_hides_no_nan():
    forecasts = torch.tensor([[1.0, 1.0], [2.0, 2.0], [4.0, 3.0], [100.0, torch.nan]])
    assert combined(forecasts, "median")[0] == 3
    assert combined(forecasts, "median")[1].isnan()


def test_the_curve_scores_the_average_replica_and_the_first_so_many():
    problem = problem_of(waves())
    dataset, bags = (
        WindowDataset(problem),
        [bag_of(trained(problem, "dlinear", seed=s, max_steps=3), problem) for s in range(12)],
    )

    def bagged(count):
        return Blend(
            (Bag.restore(bags[0].recipe, bags[0].shape, [b.member.save()[0] for b in bags[:count]]),)
        )

    alone = np.mean([scores_of(Blend((bag,)), dataset, "test")["scaled_mse"] for bag in bags])
    expected = {1: alone} | {
        size: scores_of(bagged(size), dataset, "test")["scaled_mse"] for size in (10, 12)
    }
    assert backtest(bagged(12), dataset, "test").by_replicas == pytest.approx(expected)


def test_a_bundle_forecasts_without_ray_or_mlflow(ridge, tmp_path):
    ridge.save(tmp_path)
    script = (
        "import sys, forecast_platform as fp; print(fp.forecast(sys.argv[1])['forecast'].sum(), "
        "*{'ray', 'mlflow', 'optuna'} & set(sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True
    )
    assert float(printed.stdout) == pytest.approx(ridge.predict()["forecast"].sum())


@pytest.mark.parametrize("role", ["weights", "scales", "history", "manifest"])
@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_a_damaged_bundle_says_which_file(ridge, tmp_path, role, harm):
    ridge.save(tmp_path)
    file = next(tmp_path.glob(f"{role}*"))
    content = file.read_bytes()
    flipped = (
        content.replace(b'"weight": 1.0', b'"weight": 1.1') if role == "manifest" else content[:-1] + b"?"
    )
    file.unlink() if harm == "remove" else file.write_bytes(flipped if harm == "flip" else content[:50])
    with pytest.raises(InputError, match=file.name):
        Forecaster.load(tmp_path)


def test_a_bundle_from_a_newer_version_says_so(ridge, tmp_path):
    ridge.save(tmp_path)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="format 99, from a newer version"):
        Forecaster.load(tmp_path)


def test_a_series_that_was_negative_long_ago_but_after_training_may_be_forecast_below_zero():
    values = np.concatenate([np.linspace(70, 10, 1650), [-1], np.linspace(12, 0.01, 349)])
    table = pd.DataFrame({"ds": pd.date_range("2020-01-01", periods=2000), "y": values})
    forecaster = Forecaster(fitted_of(problem_of(table, adjust=False), "ridge", lookback=8))
    assert forecaster.predict()["forecast"].iloc[-1] < 0
