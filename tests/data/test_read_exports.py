"""Mixed periods, intervals, units, rewritten dates, `.tsf` files, transactions and frames."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from forecast_platform.data.reading import read_panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError


def frame_of(times, values=None, name="date"):
    values = np.arange(len(times)) + 0.5 if values is None else values
    return pd.DataFrame({name: list(times), "v": list(values)})


def read(times, values=None, name="date", **flags):
    return read_panel(frame_of(times, values, name), DataSpec(**flags))


def stamps_of(panel, series=0):
    positions = np.arange(panel.starts[series], panel.ends[series])
    return list(panel.calendar.stamps(positions, [panel.ids[series]] * len(positions)))


def noted(reading, text):
    return any(text in note for note in reading.notes)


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


DAYS = pd.date_range("2023-01-16", periods=70)


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["1.5 GiB", "512 MiB", "2 GiB", "0 B"], [1.5, 0.5, 2, 0], "to GiB"),
        (["900MB", "1.2GB", "800MB", "500000B"], [900, 1200, 800, 0.5], "to MB"),
        (["250 ms", "1.5 s", "750 ms", "500 µs"], [250, 1500, 750, 0.5], "to ms"),
        (["30 s", "2 min", "45 s", "1 hour"], [30, 120, 45, 3600], "to s"),
        (["30s", "2m", "45s", "500ms"], [30, 120, 45, 0.5], "to s"),
        (["2 Mb/s", "500 kb/s", "3 Mb/s"], [2, 0.5, 3], "to Mb/s"),
        (["1,5 MWh", "750 kWh", "2 MWh"], [1.5, 0.75, 2], "to MWh"),
        (["950", "1.2 K", "3 Mil", "2 Bil"], [950, 1200, 3e6, 2e9], "thousands"),
        (["950 req/s", "1.2K req/s"], [950, 1200], "req/s"),
        (["£5m", "£750k", "£1.5bn"], [5e6, 750e3, 1.5e9], "millions"),
        (["1.5B", "900M"], [1.5e9, 9e8], "billions"),
        (["$5", "USD 6", "7 $"], [5, 6, 7], "unit"),
        (["2.5", "3 s", "4 p"], [2.5, 3, 4], "flags"),
        (["3", "<1", "< 0.5", "≤4"], [3, 0.5, 0.25, 2], "half"),
        (["80%", ">99%", "<1%"], [80, 99, 0.5], ">100"),
    ],
)
def test_units_and_bounds(cells, values, note):
    reading = read(DAYS[: len(cells)], cells)
    np.testing.assert_allclose(reading.panel.values, values)
    assert noted(reading, note)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€6", "$7"], "cannot be converted"),
        (["5 °C", "41 °F", "6 °C"], "cannot be converted"),
        (["1 GiB", "512 MiB", "700"], "row 3 .* has none"),
        (["1 GiB", "2 GiB", "3 heaps"], "'3 heaps'"),
    ],
)
def test_units_that_do_not_convert_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read(DAYS[:3], cells)


def test_newer_rows_are_given_in_the_unit_of_the_model():
    fitted = read(DAYS[:3], ["1 GiB", "2 GiB", "512 MiB"])
    spec = DataSpec.model_validate_json(fitted.spec.model_dump_json())
    newer = read_panel(frame_of(DAYS[3:5], ["256 MiB", "512 MiB"]), spec, like=fitted.panel)
    assert list(newer.panel.values) == [0.25, 0.5]


def test_units_in_a_column_of_their_own():
    frame = frame_of(DAYS[:4], [1.5, 500, 2, 3]).assign(Unit=["MW", "kW", "MW", "MW"])
    assert list(read_panel(frame, DataSpec()).panel.values) == [1.5, 0.5, 2, 3]
    assert list(read_panel(frame.assign(price=1.5), DataSpec(target=("v",))).panel.values) == [1.5, 500, 2, 3]


def test_sizes_and_classes_stay_labels_and_each_series_keeps_its_currency():
    frame = pd.DataFrame(
        {"date": DAYS[:9].repeat(2), "size": ["500 ml", "1 l"] * 9, "age": ["<18", ">65"] * 9}
    )
    panel = read_panel(frame.assign(sold=["$3", "€4"] * 9), DataSpec(static=("age",))).panel
    assert (panel.ids, list(panel.values[[0, -1]])) == (("1 l", "500 ml"), [4, 3])
    assert panel.static.categories == {"age": ("<18", ">65")}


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


@pytest.mark.parametrize("times", [DAYS[:4].date, DAYS[:4].tz_localize("Asia/Tokyo"), range(4)])
def test_polars_frames_and_arrow_tables_read_as_their_pandas_twin(times):
    twin = pd.DataFrame(
        {
            "unique_id": ["007"] * 4 + ["b"] * 4,
            "ds": [*times] * 2,
            "y": [1, None, 3, 4, 5, 6, 7, 8],
            "kind": pd.Categorical(["2", "1"] * 4),
            "open": [True, False] * 4,
        }
    )
    spec, polars = DataSpec(known=("kind", "open")), pl.from_pandas(twin)
    enum = polars.with_columns(
        pl.col("kind").cast(pl.String).cast(pl.Enum(["1", "2"])), pl.col("y").cast(pl.Int32)
    )
    for frame in (polars, enum, polars.lazy(), pa.table(twin), pa.table(twin).to_batches()[0]):
        assert fingerprint(read_panel(frame, spec).panel) == fingerprint(read_panel(twin, spec).panel)
    assert read_panel(pl.Series("sold", [1.5, 2.5]), DataSpec()).panel.ids == ("sold",)
