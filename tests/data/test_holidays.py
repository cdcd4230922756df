import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.data.holidays import holiday_features
from forecast_platform.data.task import Task
from made_up import fitted_of, problem_of


def table_of(start, periods, freq):
    times = pd.date_range(start, periods=periods, freq=freq)
    return pd.DataFrame({"ds": times, "y": np.random.default_rng(0).normal(100, 1, periods)})


def features(region, start, periods, freq, **data):
    panel = problem_of(table_of(start, periods, freq), 2, data=data).panel
    positions = panel.starts[0] + np.arange(periods)
    columns = holiday_features(Task(horizon=1, holidays=region), panel.calendar, positions)
    return pd.DataFrame(columns, panel.calendar.stamps(positions))


def test_days_mark_a_holiday_its_neighbours_and_a_bridge():
    days = features("us", "2023-06-20", 30, "D")
    assert days["2023-07-02":"2023-07-05"].to_numpy().tolist() == [
        [0, 0, 0, 0, 0],
        [0, 0, 1, 0, 1],
        [1, 1, 0, 0, 0],
        [0, 0, 0, 1, 0],
    ]


def test_a_subdivision_has_its_own_holidays():
    assert [features(region, "2023-01-02", 20, "D")[0]["2023-01-06"] for region in ("DE", "de-by")] == [0, 1]


def test_hours_follow_the_local_date():
    hours = features("JP", "2023-05-01", 60, "h", timezone="Asia/Tokyo")[0]
    assert hours.idxmax() == pd.Timestamp("2023-05-03", tz="Asia/Tokyo")


@pytest.mark.parametrize(("freq", "week"), [("W-MON", "2023-07-03"), ("W-FRI", "2023-07-07")])
def test_a_week_counts_the_holidays_that_it_opens_or_closes(freq, week):
    assert features("US", "2023-05-01", 20, freq).loc[week, :1].tolist() == [1, 1]


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_months_follow_easter_and_count_working_days(freq):
    months = features("DE", "2023-01-01", 24, freq).to_period("M")
    assert months.loc[["2023-03", "2023-04", "2024-03", "2024-04"], 0].tolist() == [0, 2, 1, 1]
    assert 2 * (months.loc["2023-03", 4] - months.loc["2023-04", 4]) == pytest.approx(23 - 18)


def test_a_bundle_forecasts_a_holiday_by_itself(tmp_path):
    table = table_of("2019-01-01", 1784, "D")
    table["y"] -= 50 * features("US", "2019-01-01", 1784, "D")[0].to_numpy()
    fp.Forecaster(fitted_of(problem_of(table, 7, holidays="US"), "lightgbm", trees=10)).save(tmp_path)
    forecast = fp.Forecaster.load(tmp_path).predict().set_index("ds")["forecast"]
    assert forecast[forecast < 75].index.tolist() == [pd.Timestamp("2023-11-23")]


@pytest.mark.parametrize(
    ("region", "table", "cause"),
    [
        ("Atlantis", table_of("2020-01-01", 40, "D"), "ISO 3166"),
        ("DE-XX", table_of("2020-01-01", 40, "D"), "no subdivision 'XX'. It has .*BY"),
        ("US", table_of("2020-01-01", 40, "D")[["y"]], "needs dates"),
        ("US", table_of("1980-01-01", 40, "YS"), "yearly data"),
    ],
)
def test_refusals(region, table, cause):
    with pytest.raises(fp.InputError, match=cause):
        problem_of(table, holidays=region)


def test_the_weekend_is_that_of_the_date():
    """The Emirates rested on Fridays until 2022. Their National Day was a Friday in 2016 and in 2022."""
    days = features("AE", "2016-11-01", 2300, "D")
    assert days.loc["2016-12-02"].tolist()[:2] == [1, 0] and days.loc["2022-12-02"].tolist()[:2] == [1, 1]
