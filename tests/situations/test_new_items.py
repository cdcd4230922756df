"""An item with few rows or none starts from those with like static values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.data.analogues import additive_fit
from forecast_platform.data.merging import merged
from forecast_platform.data.spec import DataSpec
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.runner import Runner
from forecast_platform.reading import read_panel
from made_up import fitted_of, problem_of

DAYS, END, HORIZON = pd.date_range("2024-01-01", periods=147), 140, 7
WEEKS = {"beer": np.array([1, 1, 1, 1, 2, 3, 1.0]), "lunch": np.array([2, 2, 2, 2, 2, 1, 1.0])}
SIZES = {"small": 10, "large": 100}
ROLES = {"static": ("kind", "size"), "known": ("price",)}


def expected(kind, size, days=DAYS[END:]):
    return SIZES[size] * WEEKS[kind][days.day_of_week]


def item(name, kind, size, rows=END, factor=1.0, price=2.0, seed=0):
    days = DAYS[END - rows :]
    sales = np.random.default_rng(seed).poisson(factor * expected(kind, size, days))
    sales = np.where(days < DAYS[END], sales, np.nan)
    return pd.DataFrame(
        {"unique_id": name, "ds": days, "y": sales, "kind": kind, "size": size, "price": price}
    )


def established():
    kinds = [(kind, size) for kind in WEEKS for size in SIZES if (kind, size) != ("beer", "large")] * 4
    factors = np.random.default_rng(0).lognormal(0, 0.1, len(kinds))
    return pd.concat(item(f"old{i}", *kinds[i], factor=factors[i], seed=i) for i in range(len(kinds)))


NEW = pd.concat([item("none", "beer", "large", 0, price=9.0), item("three", "beer", "small", 3, factor=5)])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    fp.Forecaster(fitted_of(problem_of(pd.concat([established(), NEW]), HORIZON, ROLES))).save(folder)
    return fp.Forecaster.load(folder)


def check(forecast):
    none, three = (forecast[forecast["unique_id"] == name] for name in ("none", "three"))
    assert list(none["ds"]) == list(three["ds"]) == list(DAYS[END:])
    np.testing.assert_allclose(none["forecast"], expected("beer", "large"), rtol=0.3)
    np.testing.assert_allclose(three["forecast"], 5 * expected("beer", "small"), rtol=0.3)
    assert (none["hi-80"] - none["lo-80"] > 0.1 * none["forecast"]).all()


def test_statics_give_the_level_and_the_week_and_three_rows_correct_the_level(trained):
    forecast = trained.predict()
    check(forecast)
    assert "like them in kind, size" in " ".join(forecast.attrs["notes"])
    sums = trained.explain().components.groupby(["unique_id", "ds"], sort=False)["value"].sum()
    np.testing.assert_allclose(sums, forecast["forecast"], rtol=1e-4)


def test_a_request_may_hold_new_items_alone_and_they_change_no_other_series():
    forecaster = fp.Forecaster(fitted_of(problem_of(established(), HORIZON, ROLES)))
    check(forecaster.predict(NEW))
    whole = forecaster.predict(pd.concat([established(), NEW]))
    check(whole)
    old = whole[whole["unique_id"].str.startswith("old")].reset_index(drop=True)
    pd.testing.assert_frame_equal(old, forecaster.predict(established()))
    none = NEW[NEW["unique_id"] == "none"]
    alone = forecaster.predict(none.head(1), future=none[["unique_id", "ds", "price"]])
    np.testing.assert_allclose(alone["forecast"], whole["forecast"][whole["unique_id"] == "none"], rtol=0.05)


@pytest.mark.parametrize("in_file", [False, True])
def test_an_item_that_only_the_future_lists_is_forecast_if_it_has_static_values(tmp_path, in_file):
    old, statics = established(), ["kind", "size"]
    new = item("none", "beer", "large", 0)
    new = pd.concat([new, new.assign(unique_id="typo", kind=None, size=None)])
    data, future = old[old["y"].notna()], pd.concat([old[old["y"].isna()], new]).drop(columns="y")
    roles = ROLES
    if in_file:
        future[["unique_id", *statics]].drop_duplicates().dropna().to_csv(tmp_path / "items.csv", index=False)
        data, future = data.drop(columns=statics), future.drop(columns=statics)
        roles = {"static_file": str(tmp_path / "items.csv"), "known": ("price",)}
    forecaster = fp.Forecaster(fitted_of(problem_of(data, HORIZON, roles)))
    forecast = forecaster.predict(future=future)
    none = forecast[forecast["unique_id"] == "none"]
    assert list(none["ds"]) == list(DAYS[END:]) and "'typo' match no series" in " ".join(
        forecast.attrs["notes"]
    )
    np.testing.assert_allclose(none["forecast"], expected("beer", "large"), rtol=0.3)
    some = forecaster.predict(data[data["unique_id"] == "old0"], future=future)
    assert set(some["unique_id"]) == {"old0", "none"}


def test_the_range_of_a_new_items_total_holds_the_doubt_about_its_level():
    factors = np.random.default_rng(0).lognormal(0, 0.5, 40)
    old = [item(f"old{i}", "lunch", "large", factor=factor, seed=i) for i, factor in enumerate(factors)]
    new = [item(f"new{i}", "lunch", "large", 0) for i in range(10)]
    problem = problem_of(pd.concat(old + new), HORIZON, ROLES)
    fitted = fitted_of(problem)
    dependence = learn_dependence(fitted.blend, problem, fitted.calibration, ["validation"], Runner())
    fitted = replace(fitted, calibration=replace(fitted.calibration, dependence=dependence))
    totals = (
        fp.Forecaster(fitted).predict(cumulative=True).groupby("unique_id").last().filter(like="new", axis=0)
    )
    spread = np.log(totals["hi-80"] / totals["lo-80"]).median() / (2 * 1.2816)
    assert spread == pytest.approx(np.log(factors).std(), rel=0.3)


def test_an_item_starts_when_a_refit_brings_its_first_rows():
    first = read_panel(pd.concat([established(), NEW]), DataSpec(**ROLES))
    assert first.panel.unstarted.ids == ("none",)
    rows = item("none", "beer", "large", 0)[2:].assign(y=5.0)
    panel, _ = merged(first.panel, read_panel(rows, first.spec, like=first.panel).panel, timed=True)
    assert panel.unstarted is None and panel.series(panel.ids.index("none")).tolist() == [5] * 5


def test_with_no_statics_an_empty_series_is_still_left_out():
    reading = read_panel(pd.concat([established(), NEW])[["unique_id", "ds", "y"]], DataSpec())
    assert reading.panel.unstarted is None and "left out 1 series with no values" in " ".join(reading.notes)


def test_a_static_that_explains_nothing_has_next_to_no_effect():
    random = np.random.default_rng(0)
    codes = np.stack([np.arange(203) % 2, random.integers(50, size=203)], 1)
    codes[-1] = -1
    table = 3.0 * codes[:200, :1] + random.standard_normal((200, 20))
    np.testing.assert_allclose(additive_fit(codes, table)[200:], np.tile([[0], [3], [1.5]], 20), atol=0.35)
