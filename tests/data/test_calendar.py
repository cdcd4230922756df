import json
import pickle

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.calendar import Calendar
from forecast_platform.data.grids import HOUR, Sessions
from forecast_platform.data.spec import DataSpec
from forecast_platform.reading import read_panel


def panel_at(stamps, **flags):
    return read_panel(
        pd.DataFrame({"ds": stamps, "y": np.arange(len(stamps)) + 0.5}), DataSpec(**flags)
    ).panel


@pytest.mark.parametrize(
    ("alias", "freq", "season", "features"),
    [
        ("10s", "10s", 8640, 8),
        ("15min", "15min", 96, 7),
        ("h", "h", 24, 6),
        ("6h", "6h", 4, 6),
        ("D", "D", 7, 5),
        ("B", "B", 5, 5),
        ("W-SUN", "W-SUN", 52, 4),
        ("2W-FRI", "2W-FRI", 26, 4),
        ("4W-MON", "4W-MON", 13, 1),
        ("SMS", "SMS", 24, 4),
        ("SME", "SME", 24, 4),
        ("MS", "MS", 12, 1),
        ("ME", "ME", 12, 1),
        ("BME", "BME", 12, 1),
        ("BMS", "BMS", 12, 1),
        ("QS", "QS", 4, 1),
        ("QE-NOV", "QE", 4, 1),
        ("YS", "YS", 1, 0),
        ("YE-JUN", "YE", 1, 0),
    ],
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_the_future_continues_as_pandas_would(alias, freq, season, features, zone):
    stamps = pd.date_range("2021-02-20", periods=130, freq=alias, tz=zone, unit="us")
    panel = panel_at(stamps[10:100])
    calendar, positions = panel.calendar, panel.starts[0] + np.arange(-10, 120)
    assert (calendar.freq, calendar.season, panel.lengths[0]) == (freq, season, 90)
    assert list(calendar.stamps(positions)) == list(stamps)
    shares = calendar.features(positions)
    assert shares.shape == (130, features) and shares.dtype == np.float32 and (abs(shares) <= 0.5).all()
    assert Calendar.from_json(json.loads(json.dumps(calendar.to_json()))) == calendar
    assert pickle.loads(pickle.dumps(calendar)) == calendar


def test_features_follow_the_local_clock():
    stamps = pd.date_range("2023-03-25", periods=72, freq="h", tz="Europe/Paris")
    hours = panel_at(stamps).calendar.features(np.arange(72))[:, 0]
    np.testing.assert_allclose(hours, stamps.hour / 23 - 0.5, atol=1e-6)


def test_holidays_are_not_gaps_but_a_long_outage_is():
    days = pd.bdate_range("2023-01-02", periods=100, unit="us")
    panel = panel_at(days.delete([7, 20, 21]))
    assert list(panel.calendar.stamps(np.arange(97))) == list(days.delete([7, 20, 21]))
    assert panel.calendar.stamps(panel.ends)[0] == days[-1] + pd.offsets.BDay()
    assert np.isnan(panel_at(days.delete(range(30, 60))).values).sum() == 30


def test_trading_hours_skip_nights_and_weekends():
    stamps = [
        day + pd.Timedelta(hours=hour)
        for day in pd.bdate_range("2024-01-08", periods=15)
        for hour in range(9, 16)
    ]
    panel = panel_at(stamps)
    assert (panel.calendar.season, panel.lengths[0]) == (7, 105)
    assert panel.calendar.stamps(panel.ends)[0] == pd.Timestamp("2024-01-29 09:00")


def test_a_week_may_rest_on_other_days():
    days = pd.bdate_range("2024-01-07", periods=41, freq="C", weekmask="Sun Mon Tue Wed Thu")
    panel = panel_at(days[:-1])
    assert panel.calendar.stamps(panel.ends)[0] == days[-1]


def test_sessions_locate_what_they_place():
    grid = Sessions(19723, closed=(19716, 19725, 19726), slots=(9 * HOUR, 10 * HOUR))
    positions = np.arange(-30, 30)
    np.testing.assert_array_equal(grid.locate(grid.at(positions)), positions)


def test_rows_keep_repeats_and_still_have_dates():
    stamps = pd.date_range("2024-01-01", periods=30, freq="h", unit="us")[[*range(10), 9, *range(14, 30)]]
    panel = panel_at(stamps, freq="rows")
    calendar = panel.calendar
    assert (calendar.freq, calendar.season, calendar.step_seconds) == ("rows", 24, 3600)
    assert list(calendar.stamps(np.arange(28))) == [*stamps, stamps[-1] + pd.Timedelta(hours=1)]
    assert Calendar.from_json(calendar.to_json()) == calendar


def test_a_calendar_without_time_counts():
    calendar = Calendar()
    assert (calendar.freq, calendar.season, calendar.step_seconds) == ("rows", 1, None)
    assert list(calendar.stamps([3, 4])) == [3, 4]
    assert calendar.features([3, 4]).shape == (2, 0)


@pytest.mark.parametrize(
    "aliases", [("W-MON", "W-FRI"), ("MS", "ME"), ("QS-JAN", "QS-FEB"), ("QE-DEC", "QS-JAN")]
)
def test_series_out_of_phase_keep_their_own_dates(aliases):
    stamps = {alias: pd.date_range("2020-01-01", periods=21, freq=alias) for alias in aliases}
    frame = pd.concat(
        pd.DataFrame({"unique_id": alias, "ds": each[:-1], "y": 1.0}) for alias, each in stamps.items()
    )
    panel = read_panel(frame, DataSpec()).panel
    assert list(panel.lengths) == [20, 20]
    assert list(panel.calendar.stamps(panel.ends, panel.ids)) == [stamps[alias][-1] for alias in panel.ids]
