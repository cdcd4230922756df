import csv
import io

import pandas as pd
import pytest

from forecast_platform.data.export import check_destination, csv_bytes, write_table
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel

IDS = ["=SUM(A1)", "+1", "-x", "@a", "'=b", "'c", "007", "NA", 'say "a, b"']
FORECAST = pd.DataFrame(
    {"unique_id": IDS * 3, "ds": pd.date_range("2024-01-01", periods=3).repeat(len(IDS)), "=forecast": -1.5}
)


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_text_is_never_a_formula_and_numbers_are_untouched(dtype):
    rows = list(csv.reader(io.StringIO(csv_bytes(FORECAST.astype({"unique_id": dtype})).decode())))
    assert rows[0] == ["unique_id", "ds", "'=forecast"]
    assert rows[1] == ["'=SUM(A1)", "2024-01-01", "-1.5"]
    assert not any(row[0].startswith(tuple("=+-@")) for row in rows)


@pytest.mark.parametrize("name", ["out.csv", "new/out.PARQUET"])
def test_what_is_written_reads_back_to_the_same_ids(tmp_path, name):
    write_table(FORECAST, tmp_path / name)
    reading = read_panel(tmp_path / name, DataSpec())
    assert sorted(reading.panel.ids) == sorted(IDS)
    assert reading.spec.target == ("=forecast",)


def test_a_bad_destination_is_refused(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    for name, cause in (
        ("a.xlsx", r"\.csv or \.parquet"),
        ("folder.csv", "is a folder"),
        ("file/a.csv", "not a folder"),
    ):
        with pytest.raises(InputError, match=cause):
            check_destination(tmp_path / name)
