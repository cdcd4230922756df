"""Formats, encodings, layouts and spellings of numbers."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError
from forecast_platform.reading import EXAMPLES, limits, read_panel, summary

HEADER = "date,Zürich,b\n"
BODY = "".join(f"2024-01-{day:02},{day}.5,{day * 2}\n" for day in range(1, 9))
CLEAN = HEADER + BODY


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_panel(tmp_path / "data", DataSpec(**flags))

    return read


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SHEET = [["date", "Zürich", "b"]] + [[datetime.date(2024, 1, day), day + 0.5, day * 2] for day in range(1, 9)]
SAME = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "stray byte": ("Météo à l'été\n".encode() + CLEAN.encode("cp1252")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=~\n" + CLEAN.replace(",", "~"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "quick bzip2": bz2.compress(CLEAN.encode(), 1),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"README.txt": "about", "d/data.csv": CLEAN, "__MACOSX/._data.csv": "x"}),
    "xlsx": workbook(About=[["Read me"]], Data=[["Title"], [], *SHEET, [], ["Source: us"]]),
    "titles": 'Report; monthly\n"Made on","2024-02-01"\n2024-02-01\n\n' + CLEAN,
    "other table above": "lat,lon,height\n52.5,13.4,38\n\n" + CLEAN,
    "comments": "# a, b\n# c\n" + CLEAN.replace("2024-01-05", "# checked\n2024-01-05"),
    "notes": CLEAN + "\nSource: a, b, c, d\n(1) In 2024\n",
    "total": CLEAN + "Total,40,72\n",
    "units": HEADER + ",MW,°C\n" + BODY,
    "header again": CLEAN.replace("2024-01-05", HEADER + "2024-01-05"),
    "empty rows and columns": ",,,,\n" + "".join(f",{line},\n,,,,\n" for line in CLEAN.splitlines()),
    "trailing separator": HEADER + BODY.replace("\n", ",\n"),
    "row numbers": f",{HEADER}" + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.splitlines())),
    "unnamed row numbers": HEADER + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.splitlines(), 1)),
    "newest first": HEADER + "\n".join(BODY.splitlines()[::-1]),
    "quoted and padded": "\n".join(
        ", ".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.splitlines()
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_saved_gives_the_panel_of_a_clean_copy(read, name):
    assert fingerprint(read(SAME[name]).panel) == fingerprint(read(CLEAN).panel)


def test_a_clean_file(read):
    described = json.loads(json.dumps(summary(read(CLEAN)), allow_nan=False))
    expected = {
        "series": 2,
        "freq": "D",
        "end": "2024-01-08 00:00:00",
        "observed": 16,
        "missing": 0,
        "mean": 7.0,
    }
    assert {key: described[key] for key in expected} == expected
    assert described["roles"]["target"] == ["Zürich", "b"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Größe in Köln", "cp1252"),
        ("São Paulo", "cp1252"),
        ("Łódź", "cp1250"),
        ("Eskişehir ve Muğla", "cp1254"),
        ("Потребление электроэнергии", "cp1251"),
        ("東京の売上", "cp932"),
    ],
)
def test_code_pages_are_told_apart(read, name, encoding):
    assert read(CLEAN.replace("Zürich", name).encode(encoding)).panel.ids[0] == name


def test_what_the_guess_at_the_encoding_cannot_do_the_flag_does(read):
    for encoding in ("utf-16-be", "utf-32"):
        with pytest.raises(InputError, match="--encoding"):
            read(CLEAN.encode(encoding))
        assert read(CLEAN.encode(encoding), encoding=encoding).panel.ids[0] == "Zürich"
    assert list(read("t,v\n1,£5\n2,£6\n".encode("cp1252")).panel.values) == [5, 6]
    late = "id,t,y\n" + "".join(f"a,{step},1\n" for step in range(40_000)) + "Zürich,1,1\nZürich,2,1\n"
    assert read(late.encode("cp1252")).panel.ids == ("Zürich", "a")


@pytest.mark.parametrize("separator", ["   ", ","])
@pytest.mark.parametrize("remarked", [2, 7])
def test_quality_marks_and_remarks_after_the_last_column(read, separator, remarked):
    cells = ["1.5", "2.5#", "3.5*", "4.5†", "5.5[p]", "6.5#", "7.5", "8.5"]
    rows = [[f"2024-01-0{day}", "10.5", cell] for day, cell in enumerate(cells, 1)]
    rows = [["date", "high", "rain"], *rows[:-remarked], *([*row, "Provisional"] for row in rows[-remarked:])]
    panel = read("\n".join(map(separator.join, rows))).panel
    assert (panel.ids, list(panel.series(1))) == (("high", "rain"), list(np.arange(8) + 1.5))


def test_newer_files_take_only_the_flags_that_fit_them(read, tmp_path):
    fitted = read("Report\n" + CLEAN.replace(",", " "), separator="space", header_row=2)
    in_a_sheet = read(workbook(Old=SHEET[:4], Data=SHEET), sheet="old")
    for reading, content, steps in (
        (fitted, CLEAN.replace(",1", ", 1").encode(), 8),
        (fitted, ("Report\n" + CLEAN.replace(",", " ")).encode(), 8),
        (in_a_sheet, workbook(Data=SHEET, Old=SHEET[:4]), 3),
        (in_a_sheet, workbook(New=SHEET), 8),
    ):
        (tmp_path / "newer").write_bytes(content)
        panel = read_panel(tmp_path / "newer", reading.spec, like=reading.panel).panel
        assert list(panel.series(0)) == list(np.arange(steps) + 1.5)


def test_only_the_columns_that_have_a_role_are_read_and_counted(tmp_path, monkeypatch):
    days = pd.date_range("2024-01-01", periods=10)
    frame = pd.DataFrame(
        {"unique_id": np.repeat(["b", " a"], 10), "ds": np.tile(days, 2), "y": np.arange(20.0)}
    )
    frame = frame.assign(price=2.5, **{f"spare_{letter}": 1.0 for letter in "abcdef"})
    (tmp_path / "parts").mkdir()
    frame[:15].to_parquet(tmp_path / "parts/0.parquet")
    frame[15:].astype({"price": "float32"}).to_parquet(tmp_path / "parts/1.parquet")
    parts = {path.name: path.read_bytes() for path in (tmp_path / "parts").iterdir()}
    (tmp_path / "parts.zip").write_bytes(zipped(**parts))
    monkeypatch.setattr(limits, "MAX_CELLS", 40)
    for source in (tmp_path / "parts", tmp_path / "parts.zip", frame, pa.table(frame)):
        reading = read_panel(source, DataSpec(known=("price",)))
        assert (reading.panel.ids, list(reading.panel.series(0))) == (("a", "b"), list(range(10, 20)))
        assert len(reading.spec.ignore) == 6 and (reading.panel.known.values == 2.5).all()
        with pytest.raises(InputError, match="3 columns to read"):
            read_panel(source, DataSpec(known=("price", "spare_a")))
    (tmp_path / "parts/2.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"2\.csv.*only Parquet"):
        read_panel(tmp_path / "parts", DataSpec())


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.50", "$ 12", "-$3", "(4.5)"], [1234.5, 12, -3, -4.5]),
        (["1.234,50 €", "12,5", "−3", "4-"], [1234.5, 12.5, -3, -4]),
        (["1 234,5", "1\xa0000", "1'000", "\uff17"], [1234.5, 1000, 1000, 7]),
        (["0.37%", "-2 %", "1e3", "+.5"], [0.37, -2, 1000, 0.5]),
        (["1.5M", "850K", "12,34,567", "2 p"], [1.5e6, 850e3, 1234567, 2]),
        (["987", "1.230", "12.001"], [987, 1230, 12001]),
        (["0.987", "1.230"], [0.987, 1.23]),
        (["1", "NA", "#N/A", "-", "null", "..", "inf", "", "2"], [1, *[np.nan] * 7, 2]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    text = "t;v\n" + "".join(f"{step};{cell}\n" for step, cell in enumerate(cells))
    np.testing.assert_array_equal(read(text).panel.values, values)


def test_an_ambiguous_mark_is_settled_by_other_columns_or_asked_for(read):
    text = "t;v\n1;1.234\n2;2.345\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal=".").panel.values[0] == 1.234
    assert read(text, decimal=",").panel.values[0] == 1234
    assert read("t;v;w\n1;1.234;0,5\n2;2.345;1\n").panel.values[0] == 1234
    assert read(workbook(Data=[["t", "v", "w"], [1, 1.234, "0,5"], [2, 2.345, "1"]])).panel.values[0] == 1.234


def test_a_first_row_of_numbers_is_a_header_only_if_unlike_the_rest(read):
    body = "".join(f"{60 + row % 7}.5,{55 + row % 5}.25\n" for row in range(20))
    assert read("773869,767541\n" + body).panel.ids == ("773869", "767541")
    assert list(read("61,57\n" + body).panel.lengths) == [21, 21]
    assert read("61,57\n" + body, header_row=1).panel.ids == ("61", "57")
    assert read("773869,767541\n" + body, header_row=0).panel.values[0] == 773869


def test_one_column(read):
    np.testing.assert_array_equal(read("v\n1,5\n2\n\n4,5\n5\n6\n").panel.values, [1.5, 2, np.nan, 4.5, 5, 6])


def test_headers_of_several_rows(read):
    text = "Price,Close,Close,Low,Low\nTicker,A,B,A,B\nDate,,,,\n" + BODY.replace("\n", ",1,2\n")
    assert read(text).panel.ids == ("Close/A", "Close/B", "Low/A", "Low/B")
    assert (
        read(",North,,South,\ndate,in,out,in,out\n" + BODY.replace("\n", ",1,2\n")).panel.ids[1]
        == "North/out"
    )


@pytest.mark.parametrize(
    ("text", "ids", "end", "observed"),
    [
        ("Source,WDI,\n\nCountry,Code,1960,1961,1962,\nA,a,,1,2,\nB,b,3,4,5,\n", ("A", "B"), "1962-01", 5),
        (
            "unit,geo\\TIME\t2020-Q1 \t2020-Q2 \t2020-Q3 \nPC,AT\t1.5 p\t: \t2\nPC,BE\t: c\t1\t2\n",
            ("PC,AT", "PC,BE"),
            "2020-07",
            4,
        ),
        (
            "Product,Jan 2020,Feb 2020,Mar 2020,Total\nA,1,2,3,6\nB,1,2,3,6\nTotal,2,4,6,12\n",
            ("A", "B"),
            "2020-03",
            6,
        ),
        ("Year,Q1,Q2,Q3,Q4,Annual\n2020,1,2,3,4,10\n2021,1,2,,,3\n", ("value",), "2021-04", 6),
        (
            "date," + ",".join(f"{h}:00" for h in range(1, 25)) + "\n2024-01-01" + ",1" * 24,
            ("value",),
            "2024-01-02 00",
            24,
        ),
        (
            "id," + ",".join(f"d_{n}" for n in range(1, 10)) + "\na" + ",1" * 9 + "\nb" + ",2" * 9,
            ("a", "b"),
            "9",
            18,
        ),
    ],
)
def test_periods_across_the_columns(read, text, ids, end, observed):
    reading = read(text)
    described = summary(reading)
    assert (reading.panel.ids, str(described["end"])[: len(end)], described["observed"]) == (
        ids,
        end,
        observed,
    )


def test_a_folder_of_parquet_keeps_its_partitions_as_text(tmp_path):
    frame = pd.DataFrame({"shop": np.repeat(["007", "7"], 3), "year": [2020, 2021, 2022] * 2, "y": range(6)})
    frame.to_parquet(tmp_path / "parts", partition_cols=["shop"])
    (tmp_path / "parts" / "_SUCCESS").write_text("done")
    panel = read_panel(tmp_path / "parts", DataSpec()).panel
    assert (panel.ids, panel.calendar.freq, list(panel.values)) == (("007", "7"), "YS", [0, 1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows"),
        (bytes(range(256)) * 9, {}, "not a table"),
        ('[{"a": 1}]', {}, "JSON"),
        (gzip.compress(CLEAN.encode())[:-20], {}, "whole"),
        (b"PAR1 and no more", {}, "Cannot read"),
        (zipped(a=CLEAN, b=CLEAN), {}, "--sheet"),
        (workbook(Data=SHEET), {"sheet": "dat"}, "Did you mean 'Data'"),
        (CLEAN, {"target": ("zurich",)}, "Did you mean 'Zürich'"),
        (CLEAN, {"target": ("b",), "past": ("B",)}, "both --target and --past"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN.replace("3.5", "3,5"), {}, "Line 4 .* 4 cells"),
        (CLEAN.replace(".", ","), {}, "header .* 3 cells"),
        (CLEAN.replace("3.5", "broken"), {}, "'broken' at line 4 .*--missing-value"),
        ("a,b\nabout 1,2\n" + "3,4\n" * 5, {}, "'about 1' at line 2"),
        (CLEAN.replace("3.5", '"3,5"'), {}, "one decimal mark"),
        (CLEAN.replace("3.5", '"3.5') + BODY * 5, {}, "quote"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_bad_input_names_its_cause(read, content, flags, message):
    with pytest.raises(InputError, match=message):
        read(content, **flags)


def test_a_missing_file_gets_a_suggestion(tmp_path):
    (tmp_path / "sales.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'sales\.csv'"):
        read_panel(tmp_path / "sale.csv", DataSpec())


def test_limits(read, monkeypatch):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(buffer)
    monkeypatch.setattr(limits, "FREE_BYTES", 100_000)
    flood = b"0" * 2_000_000
    for content in (
        gzip.compress(flood),
        zipped(a=flood),
        buffer.getvalue(),
        "1," * 200_002,
        "t,v\n1,1\n2,1\n9000000,1",
    ):
        with pytest.raises(InputError, match="limit"):
            read(content)


def test_the_example():
    panel = read_panel("example:taylor", DataSpec()).panel
    assert (len(panel.values), panel.calendar.freq, EXAMPLES["taylor"].horizon) == (4032, "30min", 48)
    tourism = read_panel("example:tourism", DataSpec()).panel
    assert (len(tourism), len(tourism.values)) == (366, 109_280)
    with pytest.raises(InputError, match="example:taylor"):
        read_panel("example:tailor", DataSpec())


def test_reading_loads_neither_torch_nor_ray():
    code = "import sys, forecast_platform.reading; sys.exit(bool({'torch', 'ray'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_invisible_characters_do_not_split_a_series(read):
    text = "id,t,y\na b,1,1\na\xa0b,2,2\na b\x00,3,3\n\u200ba b ,4,4\n"
    assert read(text).panel.ids == ("a b",)
    assert any("different series" in note for note in read(text + "A B,1,1\nA B,2,1\n").notes)


@pytest.mark.parametrize("footer", ["", "Source: made up\n"])
def test_a_file_of_several_blocks_is_read_whole_with_or_without_a_ragged_row(tmp_path, footer):
    frame = pd.DataFrame({"date": pd.date_range("2000-01-01", periods=200_000, freq="h")})
    (tmp_path / "long.csv").write_text(frame.assign(v=frame.index + 0.5).to_csv(index=False) + footer)
    assert (tmp_path / "long.csv").stat().st_size > 1 << 22
    panel = read_panel(tmp_path / "long.csv", DataSpec()).panel
    np.testing.assert_array_equal(panel.values, np.arange(200_000) + 0.5)
