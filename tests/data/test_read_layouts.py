"""Finding the table: metadata, comments, footnotes, stacked tables and sections."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel

MONTHS = pd.date_range("2021-01-01", periods=14, freq="MS")


def rows(base=0, months=MONTHS, spelling="%Y-%m"):
    return "".join(
        f"{month:{spelling}},{base + index}.5,{base + 50 + index}\n"
        for index, month in enumerate(MONTHS)
        if month in months
    )


def across(corner="Crop", base=0, names=("oats", "rye"), spelling="%b %Y"):
    values = {names[0]: np.arange(14) + base + 0.5, names[1]: np.arange(14) + base + 50}
    lines = [[corner, *MONTHS.strftime(spelling)], *([name, *map(str, values[name])] for name in names)]
    return "".join(",".join(line) + "\n" for line in lines)


HEADER = "Month,oats,rye\n"
CLEAN = HEADER + rows()
FOOTNOTES = "".join(f'{number},"Revised in part, see table {number}."\n' for number in range(1, 31))


@pytest.fixture
def read(tmp_path):
    def read(text, *, sheet=False, like=None, **flags):
        if sheet:
            book = openpyxl.Workbook()
            for row in pd.read_csv(
                io.StringIO(text), names=range(20), dtype=str, skip_blank_lines=False
            ).values:
                book.active.append([cell if isinstance(cell, str) else None for cell in row])
            book.save(tmp_path / "data")
        else:
            (tmp_path / "data").write_text(text)
        return read_panel(tmp_path / "data", DataSpec(**flags), like=like)

    return read


SAME = {
    "metadata below the names": "Title,Oat harvest,Rye harvest\nCode,oats,rye\nPreUnit,,\nUnit,t,t\n"
    "Release date,03-04-2022,03-04-2022\nNext release,3 May 2022,3 May 2022\nNotes,,\n"
    + rows(spelling="%Y %b"),
    "numbers in the metadata": ",oats,rye\nUnit,Tonnes,Tonnes\nSeries Type,Trend,Original\n"
    "Collection Month,1,1\nSeries Start,Jan-2021,Jan-2021\nNo. Obs,14,14\n" + rows(),
    "names last": "Description,Oat harvest,Rye harvest\nMultiplier:,1,1000\nCurrency:,NA,NA\n" + CLEAN,
    "coordinates": HEADER + "Latitude,52.5,48.1\nHeight,38,520\n" + rows(),
    "long preamble": "".join(f"Parameter {n},{n}.5\n" for n in range(40)) + "\n" + CLEAN,
    "long preamble, no gap": "".join(f"Parameter {n},{n}.5\n" for n in range(40)) + CLEAN,
    "dated preamble": "From,2021-01-01\nTo,2022-02-28\nRows,14\n\n" + CLEAN,
    "wordy comments": "# Harvests, by crop, by month, in tonnes, as reported\n" * 30 + CLEAN,
    "commented header": "# Harvests, by crop, by month, in tonnes\n# " + CLEAN,
    "footnotes": CLEAN + "\nFootnotes:\n" + FOOTNOTES,
    "footnotes, no gap": CLEAN + FOOTNOTES,
    "summary": CLEAN + "\nStatistic,oats,rye\nMean,7,56.5\nMax,13.5,63\n",
    "credit": CLEAN + "Source: Crop survey,2022\nLast updated,2022-04-03\n",
    "pages": "Harvests,page 1\n"
    + HEADER
    + rows(months=MONTHS[:7])
    + "\nHarvests,page 2\n"
    + HEADER
    + rows(months=MONTHS[7:]),
    "a page for each year": "2021\n"
    + HEADER
    + rows(months=MONTHS[:12])
    + "\n2022\n"
    + HEADER
    + rows(months=MONTHS[12:]),
    "exports that overlap": HEADER + rows(months=MONTHS[:10]) + HEADER + rows(months=MONTHS[4:]),
    "subtotals": HEADER + rows(months=MONTHS[:12]) + "\nTotal,72,666\n\n" + rows(months=MONTHS[12:]),
    "a remark": HEADER
    + rows(months=MONTHS[:6])
    + "Break in series,new sample,new method\n"
    + rows(months=MONTHS[6:]),
    "double spacing": CLEAN.replace("\n", "\n\n"),
    "across, with footnotes": "Harvests\nTable: 12\n\nArea,North\n"
    + across().replace("\n", "\n,Tonnes\n", 1)
    + "\nFootnotes:\n"
    + FOOTNOTES,
    "across, footnotes at once": across() + FOOTNOTES,
    "across, with a credit": across() + "Source: Crop survey,2022\n",
    "across, with a count below": across() + "\nRecords,2\n",
    "across, with a legend": across() + "\nSymbol,Meaning\nE,use with caution\nF,too unreliable\n",
    "across, under headings": across().replace("oats", "Spring\noats").replace("rye", "\nWinter\nrye"),
    "years over months": ",2021" + "," * 12 + "2022,\n" + across(spelling="%b"),
}


@pytest.mark.parametrize("sheet", [False, True])
@pytest.mark.parametrize("name", SAME)
def test_the_table_is_found(read, name, sheet):
    assert fingerprint(read(SAME[name], sheet=sheet).panel) == fingerprint(read(CLEAN).panel)


def test_series_may_be_named_from_any_row_of_names(read):
    text = SAME["metadata below the names"]
    assert read(text, header_row=1).panel.ids == ("Oat harvest", "Rye harvest")
    np.testing.assert_array_equal(read(text, target=("Rye harvest",)).panel.values, np.arange(14) + 50)
    assert read(SAME["numbers in the metadata"], header_row=1).panel.lengths.tolist() == [14, 14]


def test_a_model_whose_series_were_named_from_the_release_dates_still_reads_its_file(read):
    names = ("03-04-2022/3 May 2022", "03-04-2022/3 May 2022 (2)")
    fitted = read(f"Release date,{','.join(names)}\n" + rows()).panel
    again = read(SAME["metadata below the names"], like=fitted, time_col=("Release date",), target=names)
    assert fingerprint(again.panel) == fingerprint(fitted)


def test_names_in_comments_go_to_the_columns_that_they_stand_over(read):
    text = (
        "# A station's record, in more words than there are columns in the table below\n#\n"
        "#                mean    days\n# year  month    level   with data\n"
    ) + "".join(
        f"  {month:%Y}   {month.month:2}     {index + 3:5.2f}      28\n" for index, month in enumerate(MONTHS)
    )
    panel = read(text).panel
    assert (panel.ids, panel.calendar.freq, panel.values[0]) == (("level", "with data"), "MS", 3)
    bare = read(text, header_row=0, time_col=("column_1,column_2",), target=("column_3",))
    assert bare.panel.lengths[0] == 14 and not any("Warning" in note for note in bare.notes)


STACKED = {
    "other names": (CLEAN + "\nMonth,barley,maize\n" + rows(100), 17),
    "no gap": (CLEAN + "Month,barley,maize\n" + rows(100), 16),
    "same names": ("North\n" + CLEAN + "\nSouth\n" + HEADER + rows(100), 19),
    "same metadata": ("".join(HEADER + "Decimals,1,1\nNotes\n" + rows(base) for base in (0, 100)), 18),
    "same names, no titles": (CLEAN + HEADER + rows(100), 16),
    "same names, later dates": (
        "North\n" + CLEAN.replace("202", "201") + "\nSouth\n" + HEADER + rows(100),
        19,
    ),
    "a narrow one first": (
        "Month,barley\n" + "".join(f"{m:%Y-%m},1\n" for m in MONTHS) * 3 + "\n" + HEADER + rows(100),
        45,
    ),
    "a wide one first": ("Month,a,b,c,d\n" + rows().replace("\n", ",1,2\n") + "\n" + HEADER + rows(100), 17),
    "across": ("Sown\n" + across() + "\nHarvested\n" + across(base=100), 7),
    "across, no gap": (across("Sown", spelling="%Y%m") + across("Harvested", 100, spelling="%Y%m"), 4),
}


@pytest.mark.parametrize("sheet", [False, True])
@pytest.mark.parametrize("name", STACKED)
def test_stacked_tables_are_never_run_together(read, name, sheet):
    text, line = STACKED[name]
    for flags in ({}, {"freq": "MS"}):
        with pytest.raises(InputError, match=rf"2 tables.* line {line} .*--header-row"):
            read(text, sheet=sheet, **flags)
    reading = read(text, sheet=sheet, header_row=line)
    np.testing.assert_array_equal(reading.panel.values, [*np.arange(14) + 100.5, *np.arange(14) + 150])


def test_a_rule_for_duplicates_joins_two_releases_of_one_table(read):
    assert read(STACKED["same names, no titles"][0], duplicates="last").panel.values[0] == 100.5
    with pytest.raises(InputError, match="2 tables"):
        read(STACKED["same names"][0], duplicates="last")


def test_a_target_chooses_among_tables_however_long_they_are(read):
    hours = pd.date_range("2024-01-01", periods=1500, freq="h")
    text = "time,wind\n" + "".join(f"{hour},1\n" for hour in hours)
    text += "time,10,50\n" + "".join(f"{hour},2,3\n" for hour in hours)
    wind = read(text, target=("wind",))
    assert list(wind.panel.values) == [1] * 1500 and "1 other table: line 1502" in wind.notes[0]
    assert list(read(text, target=("50",)).panel.values) == [3] * 1500


@pytest.mark.parametrize(
    ("period", "first", "freq"),
    [("day", "2023-02-08", "D"), ("week", "2023-02-05", "W-SUN"), ("month", "2023-02-01", "MS")],
)
def test_steps_that_count_from_a_start_date_above_the_table(read, period, first, freq):
    text = f"# Start date: 20230208\nNth {period},Visits\n" + "".join(f"{n:04},{n + 7}\n" for n in range(9))
    panel = read(text + "\n# Start date: 20230208\nCity,Visits\nOslo,3\nRome,4\n").panel
    assert (panel.calendar.stamps([0])[0], panel.calendar.freq, panel.lengths[0]) == (
        pd.Timestamp(first),
        freq,
        9,
    )


@pytest.mark.parametrize(
    ("text", "flags", "ids"),
    [
        (
            HEADER + "North\n" + rows() + "South\n" + rows(100),
            {"target": ("oats",), "freq": "MS"},
            ("North", "South"),
        ),
        (CLEAN + "\n" + rows(100), {"target": ("oats",)}, ("table 1", "table 2")),
        (
            across().replace("\n", "\nNorth\n", 1) + "South\n" + across(base=100).split("\n", 1)[1],
            {},
            ("North/oats", "North/rye", "South/oats", "South/rye"),
        ),
    ],
)
def test_sections_over_the_same_times_are_series_of_their_own(read, text, flags, ids):
    panel = read(text, **flags).panel
    assert (panel.ids, panel.series(0)[0], panel.series(len(ids) // 2)[0]) == (ids, 0.5, 100.5)


def test_groups_over_the_periods_name_series(read):
    panel = read(
        "Area,North,,,South,,\nCrop,2019,2020,2021,2019,2020,2021\noats,1,2,3,4,5,6\nrye,7,8,9,1,2,3\n"
    ).panel
    assert (panel.ids[1], list(panel.series(1))) == ("oats/South", [4, 5, 6])


def test_years_with_marks_are_periods_and_counts_like_years_are_values(read):
    panel = read(
        "Crop,2019,2020,2021*,2022 (p)\noats,1,2,3,4\nrye,2001,2002,2003,2004\nmaize,5,6,7,8\n"
    ).panel
    assert list(panel.values) == [5, 6, 7, 8, 1, 2, 3, 4, 2001, 2002, 2003, 2004]


@pytest.mark.parametrize(("freq", "spelling"), [("YS", "%Y"), ("MS", "%Y-%m"), ("h", "%Y-%m-%d %H:%M:%S")])
def test_a_title_does_not_make_two_columns_look_like_one(read, freq, spelling):
    times = pd.date_range("1990-01-01", periods=40, freq=freq).strftime(spelling)
    panel = read("Births\ntime,count\n" + "".join(f"{time},15\n" for time in times) + "Provisional\n").panel
    assert (panel.calendar.freq, list(panel.values)) == (freq, [15] * 40)


def test_a_row_of_symbols_does_not_end_a_table(read):
    text = "Crop,2019,2020,2021\noats,1,2,3\n\nrye,x,F,x\nmaize,4,5,6\n"
    with pytest.raises(InputError, match="--missing-value"):
        read(text)
    assert read(text, missing_value=("x,F",)).panel.ids == ("maize", "oats")
