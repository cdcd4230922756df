"""Dates that a spreadsheet has partly rewritten."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.errors import InputError
from one_column import DAYS, noted, read, stamps_of


def serial(day):
    return str((day - pd.Timestamp("1899-12-30")).days)


def swapped(day):
    return pd.Timestamp(day.year, day.day, day.month)


REWRITTEN = {
    "taken as year first": ("%m/%d/%y", lambda day: f"20{day:%m-%d-%y}"),
    "day and month swapped": ("%d/%m/%Y", lambda day: f"{swapped(day):%Y-%m-%d}"),
    "swapped, with a time": ("%m/%d/%Y", lambda day: str(swapped(day))),
    "swapped, with a month's name": ("%d/%m/%Y", lambda day: f"{swapped(day):%d-%b-%y}"),
    "swapped, as numbers": ("%d/%m/%Y", lambda day: serial(swapped(day))),
    "swapped, in one spelling": ("%Y-%m-%d", lambda day: f"{swapped(day):%Y-%m-%d}"),
    "swapped, in another": ("%d/%m/%Y", lambda day: f"{swapped(day):%d/%m/%Y}"),
    "respelt": ("%d/%m/%Y", lambda day: f"{day:%Y-%m-%d}"),
    "as numbers": ("%d/%m/%Y", serial),
}


@pytest.mark.parametrize("days", [DAYS, DAYS[::-1], pd.bdate_range("2011-01-03", "2011-12-30")])
@pytest.mark.parametrize("name", REWRITTEN)
def test_dates_that_a_spreadsheet_rewrote_are_repaired(name, days):
    spelling, rewrite = REWRITTEN[name]
    reading = read(
        [rewrite(day) if day.day <= 12 else day.strftime(spelling) for day in days], days.day_of_year
    )
    assert (stamps_of(reading.panel), list(reading.panel.values)) == (sorted(days), sorted(days.day_of_year))
    assert noted(reading, "repaired") == (name not in ("respelt", "as numbers"))


def test_months_that_a_spreadsheet_took_for_days():
    months = pd.date_range("1999-01-01", periods=60, freq="MS")
    times = [f"2024-{month:%m-%y}" if month.year > 2000 else f"{month:%b-%y}" for month in months]
    assert stamps_of(read(times).panel) == list(months)


def test_rewritten_dates_that_their_neighbours_do_not_settle_are_refused():
    with pytest.raises(InputError, match="spreadsheet"):
        read(["13/01/2023", "14/01/2023", "15/01/2023", "2023-03-02", "20/04/2023", "21/04/2023"])
    year = pd.date_range("2023-01-01", "2023-12-31")[np.random.default_rng(0).permutation(365)]
    with pytest.raises(InputError, match="spreadsheet"):
        read([f"{swapped(day):%Y-%m-%d}" if day.day <= 12 else f"{day:%d/%m/%Y}" for day in year])


def test_dates_that_are_only_spelt_in_two_ways_or_sorted_as_text_stay():
    year = pd.date_range("2010-01-01", "2010-12-31")
    for times in (
        [f"{day:%d/%m/%Y}" if day.month < 12 or day.day > 12 else f"{day:%Y-%m-%d}" for day in year],
        sorted(year.strftime("%d/%m/%Y")),
        [
            f"{day:%m/%d/%Y}" if day.day > 12 else f"{day:%m-%d-%Y}"
            for day in year.to_series().sample(365, random_state=0)
        ],
    ):
        reading = read(times)
        assert stamps_of(reading.panel) == list(year) and not noted(reading, "repaired")
