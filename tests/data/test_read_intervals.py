"""Intervals and numbered periods, over a change of the clock."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import noted, read, stamps_of

CHANGES = [
    pd.date_range(start, periods=72, freq="h", tz="Europe/Vienna") for start in ("2022-03-26", "2022-10-29")
]


@pytest.mark.parametrize("stamps", CHANGES)
@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (CET/CEST)",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d %H:%M}-{1:%Y-%m-%d %H:%M}",
        "{0:%d/%m/%Y %H:%M} to {1:%H:%M}",
        "{0:%Y-%m-%dT%H:%M%z}/{1:%Y-%m-%dT%H:%M%z}",
        "{0:%d/%m/%Y %H:%M:%S (%Z)} - {1:%d/%m/%Y %H:%M:%S (%Z)}",
        "{0:%d.%m.%Y}|{0:%H:%M} - {1:%H:%M}",
        "{0:%d-%m-%Y}|{0:%H} - {1:%H}",
    ],
)
def test_intervals_over_a_clock_change(stamps, spelling):
    cells = [spelling.format(start, start + pd.Timedelta(hours=1)).split("|") for start in stamps]
    frame = pd.DataFrame(cells, columns=["Date", "Hours"][: len(cells[0])]).assign(v=np.arange(72.0))
    panel = read_panel(frame, DataSpec(timezone="Europe/Vienna")).panel
    assert (stamps_of(panel), list(panel.values)) == (list(stamps), list(range(72)))


def test_a_row_for_the_skipped_hour_must_be_empty():
    times = pd.date_range("2022-03-27", periods=24, freq="15min").strftime("%d.%m.%Y %H:%M - %d.%m.%Y %H:%M")
    values = [*range(8), *["n/e"] * 4, *range(8, 20)]
    reading = read(times, values, timezone="Europe/Vienna")
    assert list(reading.panel.values) == list(range(20)) and noted(reading, "4 empty rows")
    with pytest.raises(InputError, match="does not exist"):
        read(times, timezone="Europe/Vienna")


@pytest.mark.parametrize("stamps", CHANGES)
def test_a_zone_that_is_named_only_at_the_change(stamps):
    times = [
        f"{t:%d/%m/%Y %H:%M}" + (f" ({t:%Z})" if t.day in (27, 30) and t.hour in (1, 2) else "")
        for t in stamps
    ]
    for name in ("MTU (CET/CEST)", "date"):
        assert stamps_of(read(times, name=name).panel) == list(stamps)


def test_other_spellings_of_the_doubled_hour():
    stamps = CHANGES[1]
    plain = list(stamps.strftime("%d.%m.%Y %H:%M"))
    lettered = [*plain[:26], "30.10.2022 2A:00", "30.10.2022 2B:00", *plain[28:]]
    assert stamps_of(read(plain, name="Time (CET/CEST)").panel) == list(stamps)
    assert stamps_of(read(lettered, timezone="Europe/Vienna").panel) == list(stamps)
    ends = stamps.tz_localize(None) + pd.Timedelta(hours=1)
    assert stamps_of(read(ends, timezone="Europe/Vienna").panel) == list(stamps + pd.Timedelta(hours=1))


@pytest.mark.parametrize(("start", "count"), [("2022-03-26", 142), ("2022-10-29", 146)])
def test_numbered_periods_on_short_and_long_days(start, count):
    stamps = pd.date_range(start, periods=count, freq="30min", tz="Europe/London")
    frame = pd.DataFrame({"Date": stamps.strftime("%Y-%m-%d"), "v": np.arange(count) + 0.5})
    frame["Settlement Period"] = frame.groupby("Date").cumcount() + 1
    panel = read_panel(frame, DataSpec(timezone="Europe/London")).panel
    assert (stamps_of(panel), list(panel.values)) == (list(stamps), list(frame.v))
    if count > 144:
        with pytest.raises(InputError, match="--timezone"):
            read_panel(frame, DataSpec())
