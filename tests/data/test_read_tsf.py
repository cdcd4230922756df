"""The Monash archive's `.tsf` files."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import stamps_of


@pytest.fixture
def read_tsf(tmp_path):
    def read(frequency, lines, attributes=("series_name string", "start_timestamp date")):
        declared = "".join(f"@attribute {attribute}\n" for attribute in attributes)
        text = f"# Café, a: b\n@relation Demo\n{declared}@frequency {frequency}\n@data\n" + "\n".join(lines)
        (tmp_path / "data").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
        return read_panel(tmp_path / "data", DataSpec()).panel

    return read


@pytest.mark.parametrize(
    ("frequency", "freq", "start"),
    [
        ("4_seconds", "4s", "2019-08-01"),
        ("10_minutes", "10min", "2019-08-01"),
        ("minutely", "min", "2019-08-01"),
        ("half_hourly", "30min", "2019-08-01"),
        ("hourly", "h", "2019-08-01 00:00:01"),
        ("daily", "D", "2019-08-01"),
        ("weekly", "W-THU", "2019-08-01"),
        ("monthly", "ME", "2019-04-30"),
        ("quarterly", "QS", "2019-04-01"),
        ("yearly", "YS", "1750-01-01"),
    ],
)
def test_tsf(read_tsf, frequency, freq, start):
    stamps = pd.date_range(start, periods=9, freq=freq)
    panel = read_tsf(
        frequency,
        [f"T1:{stamps[0]:%Y-%m-%d %H-%M-%S}:1.125,?,3,4", f"T2:{stamps[6]:%Y-%m-%d %H-%M-%S}:5,6,7"],
    )
    assert (panel.ids, stamps_of(panel, 0), stamps_of(panel, 1)) == (
        ("T1", "T2"),
        list(stamps[:4]),
        list(stamps[6:]),
    )
    np.testing.assert_array_equal(panel.values, [1.125, np.nan, 3, 4, 5, 6, 7])


def test_tsf_without_dates_or_with_more_attributes(read_tsf):
    panel = read_tsf("monthly", ["a:1,2,3", "b:4,5"], ["series_name string"])
    assert (list(panel.lengths), panel.calendar.dated, panel.calendar.season) == ([3, 2], False, 12)
    attributes = ["series_name string", "state string", "size numeric", "start_timestamp date"]
    assert read_tsf(
        "daily", ["a:N:3:2020-01-01 00-00-00:1,2", "b:N:4:2020-01-01 00-00-00:3,4"], attributes
    ).ids == ("a", "b")
    for frequency, line, message in (
        ("daily", "a:1,2", "Line 7 .* 2 attributes"),
        ("daily", "a:2020-13-01 00-00-00:1,2", "line 7 .* not a start time"),
        ("daily", "a:2020-01-01 00-00-00:1,two,3", "'two' at line 7"),
        ("often", "a:2020-01-01 00-00-00:1,2", "'often'"),
    ):
        with pytest.raises(InputError, match=message):
            read_tsf(frequency, [line])
