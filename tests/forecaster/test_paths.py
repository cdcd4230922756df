"""Means, cumulative totals, sample paths and the totals of groups, on data whose truth is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecast_platform.data.groups import Hierarchy, check_groups
from forecast_platform.errors import InputError
from forecast_platform.forecaster import Forecaster
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Totals
from forecast_platform.forecaster.group_scores import score_groups
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.forecaster.totals import fit_totals, totals_problem
from made_up import fitted_of, problem_of, stores

PROMISES = Path(__file__).parents[1] / "promises"
GROUPS = {"group": ("store", "dept", "store,dept")}
PARTS = ("validation", "test")
H = 8


def with_paths(problem, model="ridge"):
    fitted = fitted_of(problem, model)
    dependence = learn_dependence(fitted.blend, problem, fitted.calibration, PARTS, Runner())
    return replace(fitted, calibration=replace(fitted.calibration, dependence=dependence))


def table_of(values):
    """From [series, steps]."""
    index = pd.MultiIndex.from_product(
        [[f"s{i:02}" for i in range(len(values))], pd.date_range("2022-01-01", periods=values.shape[1])]
    )
    return pd.DataFrame({"y": values.ravel()}, index).rename_axis(["unique_id", "ds"]).reset_index()


def sums(table, grouping, columns):
    by = [*grouping.split(","), "ds"] if grouping != "total" else ["ds"]
    series, own = (table[table["group"] == name] for name in ("series", grouping))
    own = own.set_index(by)[columns]
    return own, series.groupby(by)[columns].sum().loc[own.index]


@pytest.fixture(scope="module")
def problem():
    """One item reports late, and one has retired."""
    table = stores()
    left = (table["ds"].max() - table["ds"]).dt.days
    late, retired = (table["unique_id"] == name for name in ("item01", "item02"))
    return problem_of(table[~(late & (left < 3)) & ~(retired & (left < 40))], H, GROUPS)


@pytest.fixture(scope="module")
def fitted(problem):
    """It reconciles, whatever validation would choose."""
    totals = fit_totals(totals_problem(problem, Hierarchy.of(problem.panel, problem.task.data)))
    return replace(with_paths(problem), totals=Totals(totals, np.ones(4)))


def test_the_mean_of_slow_items_adds_up_to_their_sales_where_the_forecast_does_not():
    values = np.random.default_rng(0).poisson(0.25, (40, 300)).astype(float)
    table = Forecaster(fitted_of(problem_of(table_of(values), H), "naive")).predict(mean=True)
    assert list(table)[2:4] == ["forecast", "mean"]
    assert table["mean"].mean() == pytest.approx(0.25, rel=0.2) and table["forecast"].median() == 0


@pytest.mark.parametrize(
    ("walks", "growth"), [(False, H**0.5), (True, np.sqrt(np.sum(np.arange(H + 1) ** 2)))]
)
def test_a_totals_interval_grows_as_the_errors_persist(walks, growth):
    shocks = np.random.default_rng(1).normal(size=(30, 400))
    problem = problem_of(table_of(1e9 + (shocks.cumsum(1) if walks else shocks)), H)
    table = Forecaster(with_paths(problem)).predict(cumulative=True, mean=True).groupby("unique_id").last()
    assert (table["hi-80"] - table["lo-80"]).mean() == pytest.approx(2 * 1.2816 * growth, rel=0.3)
    np.testing.assert_allclose(table["forecast"], table["mean"], atol=growth / 2, rtol=0)


def test_a_groups_interval_holds_what_its_members_share():
    random = np.random.default_rng(2)
    table = table_of(100 + random.normal(size=(40, 400)) + random.normal(size=(4, 400)).repeat(10, 0))
    table["store"] = table["unique_id"].str[1]
    problem = problem_of(table, H, {"group": ("store",), "target": ("y",)})
    fitted = with_paths(problem)
    forecast = Forecaster(fitted).predict()
    spread = (forecast["hi-80"] - forecast["lo-80"]).groupby(forecast["group"]).mean() / (2 * 1.2816)
    assert spread.to_dict() == pytest.approx(
        {"series": 2**0.5, "store": 110**0.5, "total": 440**0.5}, rel=0.2
    )
    scores = score_groups(fitted.blend, problem, fitted.calibration, PARTS, [80], Runner(workers=3)).scores
    assert 0.7 < scores["store"]["test"]["coverage_80"] < 0.9
    assert scores["store"]["test"]["mase"] == pytest.approx(0.5**0.5, rel=0.2)


@settings(max_examples=6)
@given(st.lists(st.floats(0.001, 0.999), min_size=2, max_size=5), st.booleans(), st.integers(0, 2**40))
def test_totals_add_up_and_quantiles_never_cross(fitted, quantiles, cumulative, seed):
    quantiles = sorted({round(level, 3) for level in quantiles} | {0.1, 0.9})
    table = Forecaster(fitted).predict(quantiles=quantiles, cumulative=cumulative, seed=seed)
    values = table[[f"p{100 * level:g}" for level in quantiles]].to_numpy()
    assert (np.diff(values) >= 0).all() and (values >= 0).all()
    assert (table["lo-80"] == table["p10"]).all() and (table["hi-80"] >= table["forecast"]).all()
    if cumulative:
        by_series = table.groupby("unique_id")
        assert (by_series[["forecast", "mean", "lo-80", "hi-80"]].diff().dropna() >= 0).all(axis=None)
        steps = Forecaster(fitted).predict().groupby("unique_id")["mean"].sum()
        np.testing.assert_allclose(by_series["mean"].last(), steps, rtol=1e-12)
    else:
        for grouping in (*GROUPS["group"], "total"):
            np.testing.assert_allclose(*sums(table, grouping, ["mean"]), rtol=1e-12)


def test_the_table_names_each_rows_group(fitted):
    table = Forecaster(fitted).predict()
    assert list(table) == ["unique_id", "ds", "group", "forecast", "mean", "lo-80", "hi-80", "store", "dept"]
    assert table["group"].unique().tolist() == ["series", "store", "dept", "store,dept", "total"]
    rows = table.drop_duplicates("unique_id").set_index("unique_id")[["store", "dept"]].fillna("")
    assert rows.loc[["item00", "store=north", "store=south,dept=toys", "total"]].to_numpy().tolist() == [
        ["north", "food"],
        ["north", ""],
        ["south", "toys"],
        ["", ""],
    ]
    plain = Forecaster(replace(fitted, totals=None)).predict()
    series = table["group"] == "series"
    assert table["forecast"][series].equals(plain["forecast"][series]) and not table["mean"].equals(
        plain["mean"]
    )


def test_samples_are_whole_add_up_and_give_the_tables_figures(fitted):
    forecaster = Forecaster(fitted)
    table, paths = forecaster.predict(), forecaster.predict(samples=1000)
    names = [f"sample_{number}" for number in range(1, 1001)]
    assert (paths[names].dtypes == np.int64).all() and paths[names].min(axis=None) == 0
    for grouping in (*GROUPS["group"], "total"):
        np.testing.assert_array_equal(*sums(paths, grouping, names))
    np.testing.assert_allclose(paths[names].mean(axis=1), table["mean"], rtol=0.03, atol=0.1)
    running = forecaster.predict(samples=1000, cumulative=True)[names]
    np.testing.assert_array_equal(running, paths.groupby("unique_id")[names].cumsum())
    high = forecaster.predict(cumulative=True)["hi-80"]
    np.testing.assert_allclose(running.quantile(0.9, axis=1), high, rtol=0.1, atol=1.5)


def test_paths_follow_the_seed_and_not_the_shard(fitted):
    def table(asked, workers):
        return forecast_tables(fitted, asked, runner=Runner(workers=workers)).asked

    for asked in (Asked(samples=20, seed=3), Asked(cumulative=True)):
        pd.testing.assert_frame_equal(table(asked, 1), table(asked, 5), rtol=1e-4, atol=1e-3)
    assert not table(Asked(samples=20, seed=3), 1).equals(table(Asked(samples=20, seed=4), 1))


def test_a_saved_model_gives_the_same_totals(fitted, tmp_path):
    Forecaster(fitted).save(tmp_path)
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path).predict(), Forecaster(fitted).predict())


def test_newer_rows_move_the_totals_and_a_part_of_the_series_is_named(fitted):
    newer = stores(steps=210)
    newer = newer[(newer["unique_id"] != "item02") & (newer["ds"] >= "2023-07-20")]
    table = Forecaster(fitted).predict(newer)
    np.testing.assert_allclose(*sums(table, "total", ["mean"]))
    assert table["ds"].min() == newer["ds"].max() + pd.Timedelta(days=1)
    assert table["mean"].iloc[-H:].mean() == pytest.approx(newer["y"].sum() / 10, rel=0.2)
    assert not any("leave out" in note for note in table.attrs["notes"])
    north = Forecaster(fitted).predict(newer[newer["store"] == "north"])
    assert any("the totals leave out 6 of" in note for note in north.attrs["notes"])


def test_a_total_holds_what_a_series_has_already_reported(fitted):
    newer = stores(steps=211).query("ds < '2023-07-30' or unique_id == 'item05'")
    table = Forecaster(fitted).predict(newer)
    own, of_series = sums(table, "total", ["mean"])
    reported = newer["y"][newer["ds"] == "2023-07-30"].item()
    assert reported > 0 and (own - of_series)["mean"].tolist() == pytest.approx(
        [reported] + [0] * (H - 1), abs=1e-9
    )


def test_the_total_over_the_horizon_is_the_last_cumulative_one(fitted):
    total = forecast_tables(fitted, Asked(total=True)).steps.attrs["total"]
    assert total == pytest.approx(
        Forecaster(fitted).predict(cumulative=True).iloc[-1][list(total)].to_dict(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("change", "data", "message"),
    [
        ({}, {"group": ("stoer",)}, r"no column 'stoer' \(--group\). Did you mean 'store'"),
        ({"store": lambda t: t["ds"].dt.month_name()}, GROUPS, "'store' of the table is both .* 'item00'"),
        ({"price": 1.0}, {"group": ("price",), "known": ("price",)}, "'price' is given as --known"),
        ({"price": 1.0}, GROUPS | {"target": ("y", "price")}, "add up different measures"),
        ({"series": "a"}, {"group": ("series",)}, "Rename the column"),
    ],
)
def test_a_bad_grouping_is_named(change, data, message):
    with pytest.raises(InputError, match=message):
        problem = problem_of(stores(steps=60).assign(**change), H, data)
        check_groups(problem.panel, problem.task)


def test_an_id_column_is_a_grouping_and_no_covariate():
    table = stores(steps=60).assign(item=lambda t: t["unique_id"].str[-2:].astype(int) % 6)
    problem = problem_of(table[["store", "item", "ds", "y"]], H, {"group": ("store",)})
    assert not problem.panel.static.names
    assert Hierarchy.of(problem.panel, problem.task.data).ids == ("store=north", "store=south", "total")


def test_a_bundle_of_format_2_has_a_mean_and_says_how_to_get_paths():
    forecaster = Forecaster.load(next(PROMISES.glob("format-2/**/manifest.json")).parent)
    table = forecaster.predict(mean=True, level=95)
    assert table["mean"].between(table["lo-95"], table["hi-95"]).all()
    with pytest.raises(InputError, match="'platform refit' on its experiment"):
        forecaster.predict(cumulative=True)
