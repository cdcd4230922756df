"""Years, quarters and months in one column."""

import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import frame_of, noted, read, stamps_of


def periods(year, quarter, month):
    """Three years of months that are 1, with their quarters and years, in the order of time."""
    for start in pd.date_range("2019-01-01", periods=36, freq="MS"):
        if start.month == 1:
            yield start.strftime(year), 12
        if start.month % 3 == 1 and quarter:
            yield start.strftime(quarter.format(start.quarter)), 3
        yield start.strftime(month), 1


@pytest.mark.parametrize(
    "spellings",
    [
        ("%Y", "%Y Q{}", "%Y %b"),
        ("%Y", "%Y-Q{}", "%Y-%m"),
        ("%Y", "%YQ{}", "%YM%m"),
        ("Year %Y", "Q{} %Y", "%B %Y"),
        ("%Y Annual", "%Y-Q{}", "%Y-%m-%d"),
        ("%Y", "", "%Y%m"),
        ("%Y13", "", "%Y%m"),
        ("%Y", "Q{}", "%B"),
        ("%Y*", "%Y Q{} (p)", "%b %Y [note 2]"),
    ],
)
def test_years_quarters_and_months_are_never_merged(spellings):
    times, values = zip(*periods(*spellings), strict=True)
    reading = read(times, values)
    assert list(reading.panel.values) == [1] * 36 and noted(reading, "Read the months")
    assert list(read(times, values, freq="QS", duplicates="sum").panel.values) == [3] * 12
    yearly = read(times, values, freq="YS", duplicates="sum")
    assert list(yearly.panel.values) == [12] * 3
    assert list(read_panel(frame_of(times, values), yearly.spec, like=yearly.panel).panel.values) == [12] * 3
    with pytest.raises(InputError, match="--freq MS"):
        read(times, values, freq="D")


def test_mixed_periods_in_other_layouts():
    times, values = zip(*periods("%Y", "%Y Q{}", "%Y %b"), strict=True)
    parts = pd.DataFrame(
        {"Year": [t[:4] for t in times], "Period": [t[5:] or "Annual" for t in times], "v": values}
    )
    starts = [pd.Period(time.replace(" Q", "Q")).start_time for time in times]
    ranges = [
        f"{start:%d.%m.%Y} - {start + pd.offsets.MonthEnd(months):%d.%m.%Y}"
        for start, months in zip(starts, values, strict=True)
    ]
    across = pd.DataFrame([["a", *values]], columns=["name", *times])
    for frame in (parts, across, frame_of(ranges, values)):
        assert list(read_panel(frame, DataSpec()).panel.values) == [1] * 36
    quarterly = frame_of(times, [value if value > 1 else None for value in values])
    assert list(read_panel(quarterly, DataSpec(target=("v",))).panel.values) == [3] * 12


def test_a_year_that_is_written_once():
    frame = pd.DataFrame({"Year": ["2020", "", "", "", "2021", ""], "Quarter": [1, 2, 3, 4, 1, 2], "v": 1.5})
    assert stamps_of(read_panel(frame, DataSpec()).panel)[-1] == pd.Timestamp("2021-04-01")


def test_years_and_months_under_no_names():
    frame = pd.DataFrame(
        {"a": ["2020", "", "2021", ""], "b": ["November", "Dezember", "Januar", "Februar"], "v": 1.5}
    )
    assert stamps_of(read_panel(frame, DataSpec()).panel)[-1] == pd.Timestamp("2021-02-01")


def test_mixed_periods_in_an_unknown_spelling_are_not_taken_as_rows():
    times, values = zip(*periods("%YJJ00", "%YKW0{}", "%YMM%m"), strict=True)
    with pytest.raises(InputError, match="2019JJ00"):
        read(times, values, name="Perioden")
