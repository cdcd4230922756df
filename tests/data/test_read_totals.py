"""Transactions that `--total` sums."""

import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import DAYS, noted, read, stamps_of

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
