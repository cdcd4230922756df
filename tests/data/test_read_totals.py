"""Transactions that `--total` sums."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import DAYS, frame_of, noted, read, stamps_of

ORDERS = pd.DataFrame(
    {
        "Order ID": [1, 1, 2, 3, 4, 5],
        "Date": ["2023-02-02", "2023-02-02", "2023-02-25", "2023-04-17", "2023-05-17", "2023-07-30"],
        "Shop": ["a", "a", "b", "a", "b", "a"],
        "Sales": [10, 10, 5, -3, 7, 2.5],
    }
)


@pytest.mark.parametrize(
    ("freq", "first", "sums"),
    [("M", "2023-02-01", [25, 0, -3, 7, 0, 2.5]), ("Q", "2023-01-01", [25, 4, 2.5])],
)
def test_total_sums_each_period_and_gives_zero_where_nothing_was_sold(freq, first, sums):
    reading = read_panel(ORDERS, DataSpec(total=True, freq=freq))
    assert (reading.panel.ids, list(reading.panel.values)) == (("Sales",), sums)
    assert stamps_of(reading.panel)[0] == pd.Timestamp(first)
    assert list(read_panel(ORDERS, reading.spec, like=reading.panel).panel.values) == sums


def test_total_by_day_by_id_and_with_subtotals():
    daily = read_panel(ORDERS, DataSpec(total=True)).panel
    assert (daily.calendar.freq, daily.lengths[0], daily.values.sum()) == ("D", 179, 31.5)
    shops = read_panel(ORDERS, DataSpec(total=True, freq="MS", id_col=("shop",))).panel
    assert list(shops.series(1)) == [5, 0, 0, 7, 0, 0]
    summed = pd.concat([ORDERS, ORDERS[:1].assign(Shop="Total", Sales=20)])
    assert read_panel(summed, DataSpec(total=True, freq="MS")).panel.values[0] == 25
    assert noted(read(DAYS[16:], total=True, freq="MS"), "within the last period")
    assert not noted(read(DAYS[16:44], total=True, freq="W-WED"), "Warning")
    for flags in ({"duplicates": "mean"}, {"ignore": ("Date",)}):
        with pytest.raises(InputError, match="--total"):
            read_panel(ORDERS, DataSpec(total=True, **flags))


@pytest.mark.parametrize("name", ["Receipt", "Bon"])
def test_total_counts_the_rows_where_nothing_is_measured(name):
    lines = pd.DataFrame(
        {"Date": DAYS[:12].repeat([3, 0, 2] * 4), name: 500 + np.arange(20) * 3 // 4, "Item": "Tea"}
    )
    reading = read_panel(lines, DataSpec(total=True, freq="D"))
    assert list(reading.panel.values) == [3, 0, 2] * 4 and noted(reading, "counted")
    assert list(read_panel(lines[-5:], reading.spec, like=reading.panel).panel.values) == [3, 0, 2]
    assert read_panel(lines.assign(Qty=2), DataSpec(total=True)).panel.values[0] == 6


def test_a_frequency_averages_only_evenly_spaced_readings():
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    assert read(hours, freq="D").panel.values[0] == 12
    at_any_time = hours[np.sort(np.random.default_rng(0).choice(240, 80, replace=False))]
    for frame in (
        frame_of(DAYS.repeat(3)),
        frame_of(at_any_time),
        frame_of(hours).rename(columns={"v": "Sales"}),
    ):
        with pytest.raises(InputError, match="--total"):
            read_panel(frame, DataSpec(freq="D"))
    stored = Task.stored({"horizon": 1, "preprocessing": 2, "data": {"freq": "D"}})
    assert read_panel(frame_of(DAYS.repeat(3)), stored.data).panel.values[0] == 1.5
