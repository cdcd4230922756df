"""Wild values, new levels, holidays, covariates and bounds, for members of each kind."""

from dataclasses import replace

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import forecast_platform as fp
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.backtest import scores_of
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of

MEMBERS = {"ridge": {}, "ets": {}, "lightgbm": {"trees": 5, "rows": 3000}, "dlinear": {"max_steps": 60}}
WEEK = np.array([1.0, 0.9, 0.95, 1.0, 1.15, 1.25, 0.75])
HORIZON = 10
every_member = pytest.mark.parametrize("model", MEMBERS)


def days(steps, seed=0, noise=2.0, end="2025-03-16"):
    """A weekly pattern around 60: `usual`, and `y`, which has noise and is empty over the horizon."""
    stamps = pd.date_range(end=pd.Timestamp(end) + pd.Timedelta(days=HORIZON), periods=steps + HORIZON)
    usual = 60 * WEEK[stamps.day_of_week]
    y = usual + np.random.default_rng(seed).normal(0, noise, len(stamps))
    return pd.DataFrame({"ds": stamps, "usual": usual, "y": np.where(np.arange(len(y)) < steps, y, np.nan)})


def problem(table, known=(), split="rest,30,0", **task):
    data = {"target": ("y",), "known": known, "id_col": ("id",) * ("id" in table)}
    return problem_of(table.drop(columns="usual", errors="ignore"), HORIZON, data, split=split, **task)


def forecaster(table, model="ridge", **options):
    return fp.Forecaster(fitted_of(problem(table, **options), model, **MEMBERS[model]))


def ahead(table, column="usual"):
    return table[column].to_numpy()[-HORIZON:]


@every_member
@pytest.mark.parametrize(("row", "value"), [(0, 7e5), (150, -4000), (285, 900), (299, 8e8)])
def test_a_wild_value_changes_neither_the_forecast_nor_the_scores(model, row, value):
    clean = days(300)
    table = clean.assign(y=clean["y"].mask(clean.index == row, value))
    problems = [problem(one) for one in (clean, table)]
    fitted = [fitted_of(one, model, **MEMBERS[model]) for one in problems]
    before, after = (fp.Forecaster(one).predict() for one in fitted)
    columns = ["forecast", "lo-80", "hi-80"]
    np.testing.assert_allclose(after[columns], before[columns], atol=3)
    scores = [
        scores_of(f.blend, WindowDataset(p), "validation") for f, p in zip(fitted, problems, strict=True)
    ]
    for metric in ("mae", "mase", "scaled_mae"):
        assert scores[1][metric] == pytest.approx(scores[0][metric], rel=0.15)
    assert any(f"{value:,.0f} in 'y' at {table['ds'][row].date()}" in note for note in problems[1].notes)


def test_a_wild_value_in_newer_rows_is_passed_over_and_named():
    table = days(320)[:320]
    model = forecaster(table[:300])
    newer = table[["ds", "y"]][300:]
    forecast = model.predict(newer.assign(y=newer["y"].mask(newer.index == 319, 12345)))
    np.testing.assert_allclose(forecast["forecast"], model.predict(newer)["forecast"], atol=2)
    assert any("12,345 in 'y' at 2025-03-16" in note for note in forecast.attrs["notes"])


def test_spikes_that_recur_or_that_a_covariate_explains_are_not_wild():
    table = days(800)
    spiked = {
        "four times": table.index.isin([50, 210, 330, 500]),
        "a year apart": table.index.isin([100, 464]),
        "once": table.index == 400,
    }
    for name, rows in spiked.items():
        some = table.assign(y=table["y"].mask(rows, 700))
        assert len(problem(some).wild_rows) == (name == "once")
    assert not len(problem(some.assign(sale=spiked["once"] * 1), ("sale",)).wild_rows)
    assert not len(problem(some, adjust=False).wild_rows)


@every_member
@pytest.mark.parametrize(("factor", "term", "steps"), [(1, 250, 12), (0.3, 0, 20), (1.6, 0, 45)])
def test_a_new_level_is_followed(model, factor, term, steps):
    table = days(400)
    table.loc[400 - steps :, ["y", "usual"]] = table[["y", "usual"]] * factor + term
    forecast = forecaster(table, model).predict()
    np.testing.assert_allclose(forecast["forecast"], ahead(table), rtol=0.12)
    assert ((forecast["lo-80"] <= ahead(table)) & (ahead(table) <= forecast["hi-80"])).mean() >= 0.6


def test_a_level_that_came_back_is_not_followed():
    table = days(400)
    table.loc[375:389, "y"] += 50
    forecast = forecaster(table, split="rest,60,0").predict()["forecast"]
    np.testing.assert_allclose(forecast, ahead(table), rtol=0.08)


@every_member
def test_a_yearly_peak_comes_again(model):
    table = days(3 * 365, end="2025-07-06")
    table.loc[(table["ds"].dt.month == 7) & table["ds"].dt.day.between(10, 24), ["y", "usual"]] *= 1.8
    np.testing.assert_allclose(forecaster(table, model).predict()["forecast"], ahead(table), rtol=0.12)


def test_a_peak_that_came_only_last_year_counts_by_half():
    table = days(600, end="2025-07-01")
    table.loc[table["ds"].between("2024-07-01", "2024-07-28"), "y"] *= 2
    np.testing.assert_allclose(forecaster(table).predict()["forecast"], 1.5 * ahead(table), rtol=0.12)


@every_member
def test_each_holiday_has_its_own_effect_and_so_have_the_days_around_it(model):
    table = days(4 * 365, end="2025-11-20")
    public = holidays.country_holidays("US", years=range(2021, 2026))
    feast = pd.to_datetime(public.get_named("Thanksgiving"))
    for offset, factor in ((-1, 2), (0, 0), (1, 1.5)):
        table.loc[table["ds"].isin(feast + pd.Timedelta(days=offset)), ["y", "usual"]] *= factor
    forecast = forecaster(table, model, holidays="US").predict()["forecast"]
    np.testing.assert_allclose(forecast, ahead(table), rtol=0.12)


def test_an_hourly_series_has_its_dates_too():
    stamps = pd.date_range("2022-03-01", "2024-12-24 18:00", freq="h")
    usual = (
        100 + 30 * np.sin(stamps.hour / 24 * 2 * np.pi) + np.random.default_rng(0).normal(0, 2, len(stamps))
    )
    table = pd.DataFrame(
        {"ds": stamps, "y": usual * np.where((stamps.month == 12) & (stamps.day == 25), 0.4, 1)}
    )
    forecast = forecaster(table, "ets").predict()["forecast"]
    expected = (100 + 30 * np.sin(np.arange(19, 29) / 24 * 2 * np.pi)) * np.repeat([1, 0.4], 5)
    np.testing.assert_allclose(forecast, expected, rtol=0.1)


@every_member
def test_a_rare_covariate_acts_beyond_ten_deviations_and_a_closed_day_is_zero(model):
    random, table = np.random.default_rng(1), days(500)
    table["mail"] = (random.random(len(table)) < 0.04) * random.uniform(1, 4, len(table))
    table["shut"] = (random.random(len(table)) < 0.02) * 1
    table.loc[500:, ["mail", "shut"]] = 0
    table.loc[[502, 505], "mail"], table.loc[507, "shut"] = [10, 20], 1
    table[["y", "usual"]] = (
        table[["y", "usual"]].add(6 * table["mail"], axis=0).mul(1 - table["shut"], axis=0)
    )
    forecast = forecaster(table, model, known=("mail", "shut")).predict()
    np.testing.assert_allclose(forecast["forecast"], ahead(table), rtol=0.12)
    assert forecast["hi-80"][7] == 0


def test_a_covariate_that_always_moves_is_left_to_the_members_and_goes_on_beyond_its_range():
    table = days(300)
    table["warmth"] = np.append(np.random.default_rng(4).uniform(-5, 5, 300), np.linspace(0, 18, HORIZON))
    table[["y", "usual"]] = table[["y", "usual"]].add(3 * table["warmth"] - 60, axis=0)
    task = problem(table, ("warmth",))
    np.testing.assert_array_equal(WindowDataset(task).adjusted.values(), task.panel.values)
    forecast = forecaster(table, known=("warmth",)).predict()["forecast"]
    np.testing.assert_allclose(forecast, ahead(table), atol=3)


def test_a_date_that_a_covariate_explains_is_not_counted_twice():
    table = days(4 * 365, end="2025-12-20")
    load = np.random.default_rng(5).normal(0, 1, len(table)) - 20 * (
        table["ds"].dt.strftime("%m%d") == "1225"
    )
    table[["y", "usual"]] = table[["y", "usual"]].add(4 * load - 60, axis=0)
    table["load"] = load
    assert not problem(table, ("load",)).encoding.series["event_keys"].any()
    forecast = forecaster(table, known=("load",)).predict()["forecast"]
    np.testing.assert_allclose(forecast, ahead(table), atol=4)


@every_member
def test_promoted_demand_stays_above_zero_and_falls_as_the_price_rises(model):
    random, tables = np.random.default_rng(2), []
    for item in range(6):
        price = (item + 1) * np.exp(random.normal(0, 0.2, 150 + HORIZON))
        y = 200 * (price / (item + 1)) ** -3 * np.exp(random.normal(0, 0.3, len(price)))
        tables.append(days(150).assign(id=f"i{item}", price=price, y=lambda t, y=y: y + 0 * t["y"]))
    table = pd.concat(tables)
    plan, fitted = table[table["y"].isna()][["id", "ds", "price"]], forecaster(table, model, known=("price",))
    forecasts = [
        fitted.predict(future=plan.assign(price=plan["price"] * rise)) for rise in (0.3, 1, 1.2, 2, 5)
    ]
    assert all((one["forecast"] > 0).all() for one in forecasts)
    totals = np.stack([one.groupby("unique_id")["forecast"].sum() for one in forecasts])
    assert (np.diff(totals, axis=0) < 0).all()
    np.testing.assert_allclose(totals[2] / totals[1], 1.2**-3, rtol=0.15)


def test_the_rarest_of_many_categories_keeps_its_effect_and_a_code_of_its_own():
    table = days(700)
    table["event"] = [f"e{row % 90}" for row in table.index]
    table.loc[[100, 300, 500, 704], "event"] = "parade"
    table.loc[table["event"] == "parade", ["y", "usual"]] *= 2
    task = problem(table, ("event",))
    assert len(np.unique(task.encoding.covariates(task.panel, "known"), axis=0)) == 91
    np.testing.assert_allclose(
        forecaster(table, known=("event",)).predict()["forecast"], ahead(table), rtol=0.1
    )


@pytest.mark.parametrize("zeros", [15, 90])
def test_zeros_after_steady_sales_may_be_a_stock_out(zeros):
    table = days(400)
    table.loc[400 - zeros : 399, "y"] = 0
    forecast = forecaster(table).predict(level=[50, 95])
    assert (forecast["forecast"] == 0).all() and (forecast["hi-50"] > 0).all()
    assert 25 < forecast["hi-95"].iloc[-1] < 90


@every_member
def test_shares_truth_values_and_running_totals_keep_their_range(model):
    random, table = np.random.default_rng(3), days(300)[:300]

    def forecast(values):
        columns = ["lo-99", "forecast", "hi-99"]
        return forecaster(table.assign(y=values), model).predict(level=99)[columns].to_numpy()

    assert forecast((table["y"] + 30).clip(upper=100)).max() == 100
    assert forecast(((table["y"] + 30) / 100).clip(upper=1)).max() == 1
    truth = forecast((table["y"] > 58) * 1.0)
    assert truth.min() >= 0 and truth.max() <= 1
    total = (random.poisson(30, 300) * (random.random(300) < 0.4)).cumsum()
    assert (np.diff(forecast(total), axis=0, prepend=np.full((1, 3), total[-1])) >= 0).all()


def test_a_series_that_merely_grows_toward_100_passes_it():
    table = days(300)[:300].assign(y=np.linspace(9, 99, 300) + np.random.default_rng(0).normal(0, 0.4, 300))
    assert forecaster(table, "ets").predict()["forecast"].iloc[-1] > 101


@pytest.fixture(scope="module")
def trained_on_calm_days():
    return problem(days(300), split="150,30,0")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    changes=st.lists(
        st.tuples(st.integers(180, 299), st.integers(1, 60), st.sampled_from([-40, 30, 500, np.nan]))
    ),
    origin=st.integers(185, 299),
)
def test_an_adjusted_look_back_depends_on_nothing_after_its_origin(trained_on_calm_days, changes, origin):
    calm = trained_on_calm_days
    values = calm.panel.values.copy()
    for start, steps, term in changes:
        values[start : start + steps] += term
    other = np.where(np.arange(len(values)) < origin, values, calm.panel.values)
    window = WindowIndex(np.array([0]), np.array([origin]))
    first, second = (
        WindowDataset(replace(calm, panel=replace(calm.panel, values=one))).history(window, 112)
        for one in (values, other)
    )
    np.testing.assert_array_equal(first, second)


def yearly(steps, freq, period):
    """As `days`, but a yearly wave around 300 in weeks or months."""
    usual = 300 + 50 * np.cos(2 * np.pi * np.arange(steps + HORIZON) / period)
    y = np.where(
        np.arange(len(usual)) < steps, usual + np.random.default_rng(4).normal(0, 5, len(usual)), np.nan
    )
    return pd.DataFrame(
        {"ds": pd.date_range("2015-03-01", periods=len(y), freq=freq), "usual": usual, "y": y}
    )


@pytest.mark.parametrize(("row", "factor"), [(297, 2.6), (299, 0), (120, 3)])
def test_a_wild_value_inside_the_range_of_a_trend_is_passed_over(row, factor):
    table = days(300)
    table[["y", "usual"]] = table[["y", "usual"]].add(2.0 * table.index, axis=0)
    table.loc[row, "y"] *= factor
    assert problem(table).wild_rows.tolist() == [row]
    np.testing.assert_allclose(forecaster(table).predict()["forecast"], ahead(table), rtol=0.02)


def test_a_jump_that_lasts_or_is_small_beside_the_level_is_not_wild():
    walk = 500 + np.random.default_rng(0).normal(0, 1, 300).cumsum()
    table = days(300)[:300]
    for y in (walk * np.where(table.index >= 200, 0.4, 1), walk + 60 * (table.index == 299)):
        assert not len(problem(table.assign(y=y)).wild_rows)


def test_a_misread_meter_keeps_its_bound_and_its_pace():
    table = days(300)
    table[["y", "usual"]] = table[["y", "usual"]].cumsum()
    last, expected = table["y"][299], ahead(table) - table["usual"][299]
    table.loc[[100, 295], "y"] = 0
    forecast = forecaster(table).predict(level=99)
    np.testing.assert_allclose(forecast["forecast"] - last, expected, atol=30)
    breaches = WindowDataset(problem(table)).breaches
    assert breaches.fall[0] >= 300 and breaches.negative[0] >= 300


def test_several_absurd_values_are_wild_unless_they_come_in_runs():
    table = days(300)

    def wild(rows):
        return problem(table.assign(y=table["y"].mask(table.index.isin(rows), 65_000 + table["y"]))).wild_rows

    assert wild([20, 95, 130, 240]).tolist() == [20, 95, 130, 240]
    assert not len(wild([20, 21, 130, 131]))


def test_a_weekday_does_not_explain_a_wild_value():
    table = days(300).assign(day=lambda t: t["ds"].dt.day_name())
    table.loc[200, "y"] = 900
    assert problem(table, ("day",)).wild_rows.tolist() == [200]


@pytest.mark.parametrize(("steps", "freq", "period", "age"), [(140, "W", 52, 15), (50, "MS", 12, 9)])
def test_a_new_level_is_followed_with_only_a_few_years_of_a_yearly_season(steps, freq, period, age):
    table = yearly(steps, freq, period)
    table.loc[steps - age :, ["y", "usual"]] *= 0.6
    forecast = forecaster(table, split=f"rest,{age + 1},0").predict()["forecast"]
    np.testing.assert_allclose(forecast, ahead(table), rtol=0.1)


def test_a_deep_fall_in_noisy_counts_is_followed():
    table = days(400)
    table.loc[380:, "usual"] *= 0.35
    table.loc[:399, "y"] = np.random.default_rng(1).poisson(table["usual"][:400])
    assert forecaster(table).predict()["forecast"].mean() == pytest.approx(ahead(table).mean(), rel=0.25)


def test_a_yearly_peak_has_no_holes_beside_dates_with_their_own_effect():
    table = days(3 * 365 - 100, end="2025-07-06")
    ds = table["ds"].dt
    peak = np.where(ds.day.isin(range(9, 14)), 3, np.where(ds.year % 2, 2.2, 1.6))
    table["y"] *= np.where(ds.month == 7, peak, 1)
    forecast = forecaster(table, "ets").predict()["forecast"]
    assert (forecast > 1.4 * ahead(table)).all()


def test_a_new_series_measures_a_flag_from_where_the_others_do():
    table = days(300).assign(id="old", sale=lambda t: (t.index % 11 == 0) * 1)
    table["y"] *= 1 + 14 * table["sale"]
    model, newer = forecaster(table, known=("sale",)), table.drop(columns="usual").assign(id="new")
    np.testing.assert_allclose(model.predict(newer)["forecast"], model.predict()["forecast"], rtol=0.05)


def test_a_few_days_of_zeros_after_steady_sales_may_be_a_stock_out():
    table = days(400)
    table.loc[394:399, "y"] = 0
    assert 40 < forecaster(table, "ets", split="rest,100,30").predict(level=90)["hi-90"].iloc[-1] < 120


def test_counts_that_peak_just_under_100_have_no_ceiling():
    table = days(300)[:300]
    counts = table.assign(y=(table["y"] * 0.8 + 35).round())
    assert 97 <= counts["y"].max() <= 100
    assert np.isinf(problem(counts).encoding.series["ceiling"]).all()
    capped = counts.assign(y=(counts["y"] + 9).clip(upper=100))
    assert problem(capped).encoding.series["ceiling"] == 100


@pytest.mark.parametrize("first", [11, 12])
def test_a_yearly_peak_begins_on_its_date_and_not_with_its_week(first):
    table = days(3 * 365 - 100, end="2025-07-06")
    table.loc[(table["ds"].dt.month == 7) & (table["ds"].dt.day >= first), ["y", "usual"]] *= 2
    np.testing.assert_allclose(forecaster(table, "ets").predict()["forecast"], ahead(table), rtol=0.12)
