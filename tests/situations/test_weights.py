"""--weight says how much each error counts, and --exclude takes rows out."""

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.data.merging import merged
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import dump_panel, load_panel
from forecast_platform.forecaster.backtest import backtest
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of, shops

CSV = "item,day,sold,price,out\n" + "".join(
    f"{item},2024-01-0{day},{day + 10},{price},0\n"
    for item, price in (("a", 2), ("b", 5))
    for day in range(1, 5)
)


def read(tmp_path, text=CSV, **spec):
    (tmp_path / "sales.csv").write_text(text)
    return read_panel(tmp_path / "sales.csv", DataSpec(**{"weight": "price", "exclude": "out"} | spec))


def sales(steps=120):
    return shops(steps)[["unique_id", "ds", "y", "price"]]


def test_weights_come_from_a_column_a_covariate_or_the_static_file(tmp_path):
    text = CSV.replace("a,2024-01-01,11,2", "a,2024-01-01,11,").replace("14,5", "14,$6.50")
    for spec in ({}, {"known": ("price",)}):
        reading = read(tmp_path, text, **spec)
        assert reading.spec.target == ("sold",)
        assert load_panel(*dump_panel(reading.panel)).weights.tolist() == [2, 2, 2, 2, 5, 5, 5, 6.5]
    (tmp_path / "items.csv").write_text("item,kind,margin\nb,x,0.5\na,y,3\n")
    spec = {"static_file": str(tmp_path / "items.csv"), "static": ("kind",), "ignore": ("price",)}
    panel = read(tmp_path, weight="margin", **spec).panel
    assert panel.weights.tolist() == [3] * 4 + [0.5] * 4 and panel.static.names == ("kind",)
    first = read(tmp_path, weight="margin", **spec)
    (tmp_path / "items.csv").write_text("item,kind,margin\nc,x,7\n")
    newer = pd.DataFrame({"item": ["a", "c"], "day": "2024-01-05", "sold": 1})
    reading = read_panel(newer, first.spec, like=first.panel)
    assert merged(first.panel, reading.panel, timed=True)[0].weights.tolist() == [3] * 5 + [0.5] * 4 + [7]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",5,", ",-1,", "4 negative weights, first -1 at line 6"),
        (",5,", ",,", "no value for 'b'"),
        ("price", "cost", r"no column 'price' \(--weight\)"),
        ("12,2,0", "12,2,7", r"'out' \(--exclude\) holds '7' at line 3"),
        (",0\n", ",1\n", "marks every value"),
    ],
)
def test_bad_marks_get_one_message(tmp_path, old, new, message):
    with pytest.raises(fp.InputError, match=message):
        read(tmp_path, CSV.replace(old, new))


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("TRUE", "FALSE"), ("Y", "N"), ("out of stock", "")])
def test_excluded_rows_are_gaps_and_the_last_ones_keep_their_steps(tmp_path, yes, no):
    text = (
        CSV.replace("11,2,0", f"11,2,{yes}").replace("12,5,0", f"12,5,{yes}").replace("14,5,0", f",5,{yes}")
    )
    panel = read(tmp_path, text.replace(",0\n", f",{no}\n")).panel
    np.testing.assert_array_equal(panel.values, [12, 13, 14, 11, np.nan, 13, np.nan])
    assert panel.ends[0] == panel.ends[1]


def test_the_scores_are_those_of_the_weighted_past_forecasts():
    table = sales()
    table.loc[table.index % 9 == 0, "price"] = 0
    problem = problem_of(table, data={"weight": "price"}, metric="wape")
    dataset, past = WindowDataset(problem), []
    fitted = fitted_of(problem)
    scored = backtest(
        fitted.blend,
        dataset,
        "test",
        fitted.calibration,
        on_prediction=lambda one: past.append(one.table(dataset, past=True)),
        quantiles=[0.9],
    )
    rows = pd.concat(past).merge(table)
    weights, errors, size = rows["price"], rows["forecast"] - rows["y"], (rows["price"] * rows["y"]).sum()
    lost = (weights * errors.abs()).groupby(rows["unique_id"]).sum()
    missed = rows["y"] - rows["p90"]
    expected = {
        "wape": lost.sum() / size,
        "bias": (weights * errors).sum() / size,
        "rmse": np.average(errors**2, weights=weights) ** 0.5,
        "smape": np.average(2 * errors.abs() / (rows["y"] + rows["forecast"]), weights=weights),
        "p90_loss": 2 * (weights * np.maximum(0.9 * missed, -0.1 * missed)).sum() / size,
    }
    assert {name: scored.scores[name] for name in expected} == pytest.approx(expected, rel=1e-3, abs=1e-5)
    np.testing.assert_allclose(scored.by_series["share"], lost / lost.sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("ridge", {"penalty": 1e-3}),
        ("dlinear", {"max_steps": 100, "learning_rate": 0.02, "averaging": 0.5, "check_every": 100}),
    ],
)
def test_a_member_follows_the_series_that_weigh_most(model, settings):
    """Half the series persist and half alternate, and a look-back of 2 cannot tell which."""
    random, values = np.random.default_rng(0), np.zeros((300, 8))
    for step in range(1, 300):
        values[step] = np.repeat([0.8, -0.8], 4) * values[step - 1] + random.standard_normal(8)
    table = (
        pd.DataFrame(values).rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    )
    errors = []
    for heavy in (table["unique_id"] < 4, table["unique_id"] >= 4):
        weighted = table.assign(worth=np.where(heavy, 1000, 1))
        problem = problem_of(weighted, 1, {"weight": "worth"}, lookback=2, adjust=False)
        fitted = fitted_of(problem, model, lookback=2, **settings)
        scored = backtest(fitted.blend, WindowDataset(problem), "test", fitted.calibration)
        errors.append(scored.by_series["scaled_mse"].reshape(2, 4).mean(1))
    assert errors[0][0] < 0.9 * errors[1][0] and errors[1][1] < 0.9 * errors[0][1]


def test_lightgbm_follows_the_rows_that_weigh_most():
    table = sales(200).assign(y=np.random.default_rng(0).choice([10.0, 20.0], 600))
    problem = problem_of(table.assign(price=np.where(table["y"] > 15, 100, 1)), 1, {"weight": "price"})
    assert fp.Forecaster(fitted_of(problem, "lightgbm")).predict()["forecast"].mean() > 18


@pytest.fixture(scope="module")
def stocked():
    """Sales with stock-outs, one of which lasts to the end."""
    table = sales()
    out = (table.index % 120 % 17 > 14) | table.index.isin([118, 119])
    table = table.assign(out=out, y=table["y"].mask(out, 0))
    return table, fp.Forecaster(fitted_of(problem_of(table, data={"exclude": "out", "weight": "price"})))


def test_excluded_values_change_nothing_and_the_forecast_follows_the_last_row(stocked):
    table, forecaster = stocked
    other = table.assign(y=table["y"].mask(table["out"], 500))
    forecast = fp.Forecaster(
        fitted_of(problem_of(other, data={"exclude": "out", "weight": "price"}))
    ).predict()
    pd.testing.assert_frame_equal(forecast, forecaster.predict())
    assert len(forecast) == 18 and forecast["ds"].min() == table["ds"].max() + pd.Timedelta(days=1)
    assert forecast["lo-80"].min() > 5


def test_newer_rows_may_be_excluded_and_need_neither_column(stocked):
    newer = sales(122).groupby("unique_id").tail(2)
    out = newer["unique_id"] == "shop1"
    plain = stocked[1].predict(newer.drop(columns="price"))
    forecast = stocked[1].predict(newer.assign(out=out, y=newer["y"].mask(out, 0)))
    assert plain.attrs["notes"] == [] and (forecast["ds"] == plain["ds"]).all()
    np.testing.assert_allclose(forecast["forecast"], plain["forecast"], rtol=0.15)


def test_a_refit_drops_a_value_that_is_now_excluded_and_keeps_the_weights(tmp_path):
    first = read(tmp_path)
    newer = pd.DataFrame({"item": "a", "day": ["2024-01-04", "2024-01-05"], "sold": [14, 15], "out": [1, 0]})
    reading = read_panel(newer, first.spec, like=first.panel)
    panel, _ = merged(first.panel, reading.panel, timed=True, excluded=reading.excluded)
    np.testing.assert_array_equal(panel.series(0), [11, 12, 13, np.nan, 15])
    assert panel.weights.tolist() == [2] * 5 + [5] * 4
    assert "each series keeps its last weight" in reading.notes_on_lacking(first.spec)[0]
