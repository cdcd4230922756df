"""What is not there: codes for missing, steps with no row, and holidays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.calendar import Calendar
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel, with_future
from one_column import frame_of, noted, read, stamps_of

YEAR = pd.date_range("2023-01-02", periods=364, unit="us")
LEVEL = np.random.default_rng(0).uniform(20, 30, 364).round(1)


def with_cells(values, cells):
    return np.concatenate([values[:10], cells, values[10 + len(cells) :]])


@pytest.mark.parametrize("codes", [[-200], [-9999, -999], [-999.9], [9999], [-1, -1], [999.9, -9999, 999.9]])
def test_a_code_for_missing_is_missing(codes):
    values = with_cells(LEVEL, codes)
    np.testing.assert_array_equal(read(YEAR, values).panel.values, with_cells(LEVEL, [np.nan] * len(codes)))
    for flags in ({"keep_codes": True}, {"freq": "rows"}):
        np.testing.assert_array_equal(read(YEAR, values, **flags).panel.values, values)


@pytest.mark.parametrize(
    "values",
    [
        np.linspace(-200, 0, 364),
        with_cells(LEVEL * 100, [-200]),
        with_cells(LEVEL, [999]),
        np.resize([999, 999, 899, 849, 879], 364),
        np.resize([0, 0, 0, 999], 364),
    ],
    ids=["a range", "a refund", "a bulk order", "a price", "a budget"],
)
def test_a_value_that_resembles_a_code_stays(values):
    np.testing.assert_array_equal(read(YEAR, values).panel.values, values)


def test_an_unclear_code_is_asked_about():
    values = with_cells(LEVEL * 10, [999] * 5)
    with pytest.raises(InputError, match=r"--missing-value=999.*--keep-codes"):
        read(YEAR, values)
    assert np.isnan(read(YEAR, values, missing_value=("x,999",)).panel.values).sum() == 5


def test_codes_in_covariates_and_in_newer_rows():
    frame = frame_of(YEAR, LEVEL).assign(heat=with_cells(LEVEL * 40, [-99] * 3))
    fitted = read_panel(frame, DataSpec(past=("heat",)))
    assert np.isnan(fitted.panel.past.values).sum() == 3
    spec = DataSpec.model_validate_json(fitted.spec.model_dump_json())
    newer = frame_of(YEAR[-3:], [21, -9999, 22]).assign(heat=[-99, 900, 900])
    panel = read_panel(newer, spec, like=fitted.panel).panel
    np.testing.assert_array_equal(
        [panel.values, panel.past.values[:, 0]], [[21, np.nan, 22], [np.nan, 900, 900]]
    )
    learnt = read(YEAR, with_cells(LEVEL, [-9999]), keep_codes=True).panel
    assert (
        read_panel(newer, DataSpec(target=("v",), time_col=("date",)), like=learnt).panel.values[1] == -9999
    )


def sales(seed, rates=(30, 0.2, 0.7)):
    rng = np.random.default_rng(seed)
    counts = pd.DataFrame(
        rng.poisson(rates, (364, len(rates))), YEAR.rename("date"), list("abc")[: len(rates)]
    )
    counts.iloc[0] = 1
    return counts, counts.rename_axis(columns="item").stack().rename("n").reset_index().query("n > 0")


@pytest.mark.parametrize("seed", range(5))
def test_counts_with_no_row_on_days_without_a_sale(seed):
    counts, rows = sales(seed)
    np.testing.assert_array_equal(read_panel(rows, DataSpec()).panel.values, counts.T.to_numpy().ravel())
    assert np.nanmin(read_panel(rows, DataSpec(absent_rows="missing")).panel.values) == 1


def test_no_row_still_means_zero_in_newer_rows():
    counts, rows = sales(0)
    fitted = read_panel(rows[rows.date < YEAR[300]], DataSpec())
    newer = read_panel(rows[rows.date >= YEAR[300]], fitted.spec, like=fitted.panel).panel
    np.testing.assert_array_equal(newer.values, counts[300:].T.to_numpy().ravel())
    one = pd.DataFrame({"date": YEAR[[303]], "item": "b", "n": 2})
    assert list(read_panel(one, fitted.spec, like=fitted.panel).panel.values) == [0, 0, 0, 2]
    # The best seller never paused, so the ten days before these rows are lost, and not zero.
    later = read_panel(rows[rows.date >= YEAR[310]], fitted.spec, like=fitted.panel).panel
    assert list(later.starts) == [310] * 3


def test_a_slow_item_sold_on_weekdays_has_zeros_and_not_holidays():
    counts = np.append(1, [*np.random.default_rng(1).poisson(0.8, 298).tolist(), 1])
    days = pd.bdate_range("2023-01-02", periods=300)
    np.testing.assert_array_equal(read(days[counts > 0], counts[counts > 0]).panel.values, counts)


def test_unclear_absences_are_asked_about_and_lost_readings_are_missing():
    _, rows = sales(0, rates=(0.3,))
    with pytest.raises(InputError, match="--absent-rows zero"):
        read(rows.date, rows.n * 9.99)
    assert read(rows.date, rows.n * 9.99, absent_rows="zero").panel.values.min() == 0
    kept = np.random.default_rng(0).random(364) < 0.6
    for values in (LEVEL, LEVEL.round(), np.resize([0, 1, 1, 2], 364)):
        assert noted(read(YEAR[kept], values[kept]), "never learnt from")


def working_days(weekmask="1111100", hours=(0,), pattern=(200, 100, 100, 100, 50, 20)):
    days = pd.bdate_range("2023-01-02", periods=300, freq="C", weekmask=weekmask, unit="us")
    stamps = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days for hour in hours])
    noise = np.random.default_rng(0).normal(0, 3, len(stamps))
    frame = frame_of(stamps, np.array(pattern)[stamps.day_of_week] + noise)
    return frame, frame.date.dt.normalize().isin(days[[33, 170, 171, 290]])


@pytest.mark.parametrize("shape", [{}, {"weekmask": "1111110"}, {"hours": (9, 10, 11)}])
def test_a_holiday_with_no_row_keeps_its_place_in_the_week(shape):
    frame, holiday = working_days(**shape)
    cut = len(frame) * 9 // 10
    fitted = read_panel(frame[:cut][~holiday[:cut]], DataSpec())
    assert stamps_of(fitted.panel) == list(frame.date[:cut])
    like = replace(fitted.panel, calendar=Calendar.from_json(fitted.panel.calendar.to_json()))
    newer = read_panel(frame[cut:][~holiday[cut:]], fitted.spec, like=like).panel
    assert newer.starts[0] == cut
    np.testing.assert_array_equal(np.append(like.values, newer.values), frame.v.mask(holiday))


def test_prices_with_no_weekly_pattern_skip_their_holidays():
    frame, holiday = working_days(pattern=(0,) * 6)
    prices = frame.assign(v=500 + frame.v.cumsum())[~holiday]
    assert stamps_of(read_panel(prices, DataSpec()).panel) == list(prices.date)


def test_a_holiday_in_the_future_keeps_its_place_too():
    frame, holiday = working_days()
    frame = frame.assign(offer=(frame.index % 17 == 0).astype(int))
    fitted = read_panel(frame[:288], DataSpec(known=("offer",)))
    panel = with_future(fitted.panel, frame[288:293][~holiday[288:293]], fitted.spec, [])
    assert list(panel.known.values[288:, 0]) == [0, 1, 0, 0, 0]


def test_a_stored_calendar_goes_on_skipping_its_holidays():
    frame, holiday = working_days()
    fitted = read_panel(frame[:20], DataSpec())
    saved = fitted.panel.calendar.to_json()
    saved["rule"]["closed"] = []
    like = replace(fitted.panel, calendar=Calendar.from_json(saved))
    assert stamps_of(read_panel(frame[~holiday], fitted.spec, like=like).panel) == list(frame.date[~holiday])
