"""Spellings of time, zones, gaps and repeats."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel


def read(times, values=None, name="date", **flags):
    values = np.arange(len(times)) + 0.5 if values is None else values
    return read_panel(pd.DataFrame({name: list(times), "v": values}), DataSpec(**flags))


def stamps_of(panel):
    return list(panel.calendar.stamps(np.arange(panel.starts[0], panel.ends[0])))


def noted(reading, text):
    return any(text in note for note in reading.notes)


SPELLINGS = {
    "h": [
        "%Y-%m-%dT%H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y %H.%M.%S",
        "%b %d, %Y %I%p",
        "%Y%m%d%H",
        "%Y%m%dT%H%M%S",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d-%m-%Y",
        "%d.%m.%Y %H:%M - %d.%m.%Y %H:59",
        "%d%b%Y:%H:%M:%S",
    ],
    "D": [
        "%d/%m/%y",
        "%m/%d/%y",
        "%y-%m-%d",
        "%d-%b-%y",
        "%A, %B %d, %Y",
        "%Y%m%d",
        "%Y年%m月%d日",
        "%Y-%j",
        "%Y/%m/%d",
    ],
    "W-MON": ["%G-W%V", "%GW%V", "KW %V %G", "%G%V"],
    "MS": [
        "%Y-%m",
        "%b-%y",
        "%B %Y",
        "%YM%m",
        "%Y%m",
        "%m/%Y",
        "%m.%Y",
        "%Y.%m",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%Y %b",
    ],
    "YS": ["%Y", "FY%Y", "%Y [YR%Y]"],
}


@pytest.mark.parametrize(
    ("freq", "spelling"), [(freq, each) for freq in SPELLINGS for each in SPELLINGS[freq]]
)
def test_spellings_of_time(freq, spelling):
    stamps = pd.date_range("1955-01-01" if freq in ("MS", "YS") else "2020-12-01", periods=40, freq=freq)
    reading = read(stamps.strftime(spelling))
    assert stamps_of(reading.panel) == list(stamps)
    newer = pd.DataFrame({"date": stamps[-1:].strftime(spelling), "v": 1})
    assert read_panel(newer, reading.spec, like=reading.panel).panel.starts[0] == 39


@pytest.mark.parametrize(
    ("times", "first", "freq"),
    [
        (["1998 Q3", "1998 Q4", "1999 Q1"], "1998-07-01", "QS"),
        (["Q4-98", "Q1-99", "Q2-99"], "1998-10-01", "QS"),
        (["2020 H1", "2020 H2", "2021 H1"], "2020-01-01", "2QS"),
        (["1. März 2020", "1 avril 2020", "1 de mayo de 2020"], "2020-03-01", "MS"),
        (["2009/10", "2010/11", "2011/12"], "2009-01-01", "YS"),
        (["2014-W52", "2014-W53", "2015-W01"], "2014-12-21", "W-SUN"),
        ([1949, 1949.08333, 1949.16667], "1949-01-01", "MS"),
        ([45292, 45292.041667, 45292.083333], "2024-01-01", "h"),
        ([1704067200, 1704067260, 1704067320], "2024-01-01 00:00Z", "min"),
        ([1704067200000, 1704153600000], "2024-01-01 00:00Z", "D"),
        (["2024-01-01 23:00", "2024-01-01 24:00", "2024-01-02 01:00"], "2024-01-01 23:00", "h"),
        (["2024-01-01 00:00+05:30", "2024-01-01 01:00+05:30"], "2024-01-01 00:00+05:30", "h"),
    ],
)
def test_periods_and_numbers(times, first, freq):
    panel = read(times).panel
    assert (stamps_of(panel)[0], panel.calendar.freq, panel.lengths[0]) == (
        pd.Timestamp(first),
        freq,
        len(times),
    )


@pytest.mark.parametrize(
    ("freq", "columns"),
    [
        ("h", {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"}),
        ("h", {"hour": "%H", "day": "%d", "month": "%m", "year": "%Y"}),
        ("30min", {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
        ("30min", {"date": "%Y%m%d", "time": "%H%M"}),
        ("D", {"YEAR": "%Y", "DOY": "%j"}),
        ("W-MON", {"Year": "%G", "Week": "%V"}),
        ("MS", {"Month": "%B", "Year": "%Y"}),
    ],
)
def test_time_over_several_columns(freq, columns):
    stamps = pd.date_range("2020-12-14", periods=60, freq=freq)
    frame = pd.DataFrame({name: stamps.strftime(spelling) for name, spelling in columns.items()}).assign(
        v=1.5
    )
    reading = read_panel(frame, DataSpec())
    assert (stamps_of(reading.panel), reading.panel.ids) == (list(stamps), ("v",))
    assert stamps_of(read_panel(frame[-2:], reading.spec, like=reading.panel).panel) == list(stamps[-2:])


def test_hours_that_count_from_one():
    frame = pd.DataFrame(
        {"date": np.repeat(["2024-01-01", "2024-01-02"], 24), "hour": [*range(1, 25)] * 2, "v": 1.5}
    )
    reading = read_panel(frame, DataSpec())
    assert stamps_of(reading.panel) == list(pd.date_range("2024-01-01 01:00", periods=48, freq="h"))
    assert read_panel(frame[24:27], reading.spec, like=reading.panel).panel.starts[0] == 24


def test_dates_that_could_be_either_way_need_a_flag():
    times = [f"01/{month:02}/2020" for month in range(1, 11)]
    with pytest.raises(InputError, match="--date-order"):
        read(times)
    assert [read(times, date_order=order).panel.calendar.freq for order in ("dmy", "mdy")] == ["MS", "D"]


@pytest.mark.parametrize("faulty", ["2024-02-30", "2024-01-05 25:00", "soon"])
def test_a_faulty_date_is_named(faulty):
    times = list(pd.date_range("2024-01-01", periods=9).astype(str))
    with pytest.raises(InputError, match=f"'{faulty}'.* row 5"):
        read([*times[:4], faulty, *times[5:]])


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(start, order):
    stamps = pd.date_range(start, periods=200, freq="15min", tz="Europe/Paris")
    values = np.arange(200.0)
    local = read(stamps.tz_localize(None)[::order], values[::order], timezone="europe/paris").panel
    offset = read(stamps.astype(str)[::order], values[::order]).panel
    for panel in (local, offset):
        assert list(map(str, stamps_of(panel))) == list(map(str, stamps))
        np.testing.assert_array_equal(panel.values, values)


def test_clock_changes_without_a_zone_are_counted():
    stamps = pd.date_range("2023-03-01", "2023-11-30", freq="h", tz="America/New_York").tz_localize(None)
    reading = read(stamps)
    assert (
        noted(reading, "1 repeated stamp")
        and noted(reading, "1 missing hour")
        and noted(reading, "--timezone")
    )
    ending = read(stamps + pd.Timedelta(hours=1), timezone="America/New_York")
    np.testing.assert_array_equal(ending.panel.values, np.arange(len(stamps)) + 0.5)


def test_a_zone_that_does_not_fit_is_refused():
    stamps = pd.date_range("2023-03-25", periods=72, freq="h")
    with pytest.raises(InputError, match="does not exist in Europe/Paris"):
        read(stamps, timezone="Europe/Paris")
    with pytest.raises(InputError, match="Europe/Paris"):
        read(stamps, timezone="Paris")
    assert (
        str(stamps_of(read(stamps.tz_localize("UTC"), timezone="-03:00").panel)[0])
        == "2023-03-24 21:00:00-03:00"
    )


@pytest.mark.parametrize(("rule", "value"), [(None, 3), ("sum", 6), ("first", 2), ("last", 4)])
def test_repeats_follow_the_rule(rule, value):
    reading = read([1, 2, 2, 2, 4], [1, 2, 4, np.nan, 5], name="t", duplicates=rule)
    np.testing.assert_array_equal(reading.panel.values, [1, value, np.nan, 5])
    assert noted(reading, "1 repeated stamp")


def test_repeats_can_be_refused_and_many_are():
    with pytest.raises(InputError, match="1 repeated stamp"):
        read([1, 2, 2, 3], name="t", duplicates="error")
    with pytest.raises(InputError, match="--id-col"):
        read(pd.date_range("2024-01-01", periods=10).repeat(2))


@pytest.mark.parametrize("stray", ["1970-01-01", "2204-01-01"])
def test_a_stray_stamp_is_reported_and_left_out(stray):
    reading = read([pd.Timestamp(stray), *pd.date_range("2024-01-01", periods=50, freq="s")])
    assert reading.panel.lengths[0] == 50 and noted(reading, stray)


def test_a_jittery_logger_is_put_on_its_grid():
    stamps = pd.date_range("2024-01-01", periods=300, freq="10min")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, 300), "s")
    assert stamps_of(read(stamps + jitter).panel) == list(stamps)


def test_events_need_a_frequency_to_gather_them():
    seconds = np.sort(np.random.default_rng(0).integers(0, 5 * 86400, 200))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    with pytest.raises(InputError, match="--freq"):
        read(times)
    panel = read(times, np.ones(200), freq="daily", duplicates="sum").panel
    np.testing.assert_array_equal(panel.values, np.bincount(seconds // 86400))
    with pytest.raises(InputError, match="not known"):
        read(times, freq="often")


@pytest.mark.parametrize(
    ("freq", "sums"), [("M", [31, 29, 31]), ("ME", [31, 29, 31]), ("W", [7] * 13), ("Q", [91])]
)
def test_finer_data_is_gathered_by_period(freq, sums):
    panel = read(pd.date_range("2024-01-01", "2024-03-31"), np.ones(91), freq=freq, duplicates="sum").panel
    assert list(panel.values) == sums


def test_the_time_is_not_a_date_of_export_nor_a_duration():
    frame = pd.DataFrame({"LAST UPDATE": "12/03/24", "geo": np.repeat(["AT", "BE"], 3), "value": 1.5})
    assert (
        read_panel(frame.assign(TIME_PERIOD=[2020, 2021, 2022] * 2), DataSpec()).panel.calendar.freq == "YS"
    )
    timed = frame.assign(day=["2024-01-01", "2024-01-02", "2024-01-03"] * 2, time=range(20_000, 20_006))
    assert read_panel(timed, DataSpec()).spec.time_col == ("day",)


def test_months_written_as_decimals():
    assert stamps_of(read([1955.09, 1955.1, 1955.11]).panel)[1] == pd.Timestamp("1955-10-01")
