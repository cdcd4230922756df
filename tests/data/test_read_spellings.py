"""A random panel, written in random spellings, reads back as it was."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel

DAYS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d %b %Y", "%B %d, %Y"]
TIMES = {
    "15min": [f"{day} {clock}" for day in DAYS for clock in ("%H:%M", "%I:%M:%S %p")],
    "h": [f"{day} %H:%M:%S" for day in DAYS],
    "D": [*DAYS, "%Y%m%d"],
    "B": DAYS,
    "W-MON": [*DAYS, "%G-W%V"],
    "MS": [*DAYS, "%Y-%m", "%b %Y"],
    "QE": DAYS,
}
IDS = ["007", "7", "NA", "Café", "a b", "x,y", "null", 'the "one"', "1e3"]


def spell(seed):
    """The bytes of a file, and the values that it holds by id and time."""
    choose, rng = random.Random(seed), np.random.default_rng(seed)
    freq = choose.choice(list(TIMES))
    stamps = pd.date_range(f"{choose.randint(1990, 2020)}-0{choose.randint(1, 9)}-13", periods=40, freq=freq)
    ids = choose.sample(IDS, choose.randint(2, 4))
    truth = pd.DataFrame(rng.normal(0, 3000, (40, len(ids))).round(2), stamps, ids).mask(
        rng.random((40, len(ids))) < 0.1
    )
    when, missing = choose.choice(TIMES[freq]), choose.choice(["", "NA", "n/a", "-", "#N/A", "NaN"])
    group, point = choose.choice([("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", ".")])
    dress = choose.choice(["{}", "{}", "${}", "{} €", "{}%", " {} "])

    def number(value):
        text = f"{value:,.2f}".translate({ord(","): group, ord("."): point})
        return missing if np.isnan(value) else dress.format(text)

    if choose.random() < 0.5:
        header = ["Date", *ids]
        rows = [[stamp.strftime(when), *map(number, row)] for stamp, row in truth.iterrows()]
    else:
        header = ["Shop", "Date", "Sold"]
        rows = [
            [id_, stamp.strftime(when), number(value)] for id_ in ids for stamp, value in truth[id_].items()
        ]
    choose.choice([list.reverse, choose.shuffle, len])(rows)
    title = choose.choice([[], [["Sales report"]], [["Exported", "2024-05-01"], []]])
    foot = choose.choice([[], [[], ["Source: our own figures"]]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=choose.choice(",;\t|"),
        lineterminator=choose.choice(["\n", "\r\n"]),
        quoting=choose.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([*title, header, *rows, *foot])
    content = text.getvalue().encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content) if choose.random() < 0.2 else content, truth


@pytest.mark.parametrize("seed", range(60))
def test_a_panel_reads_back_however_it_is_spelt(tmp_path, seed):
    content, truth = spell(seed)
    (tmp_path / "data").write_bytes(content)
    panel = read_panel(tmp_path / "data", DataSpec()).panel
    assert sorted(panel.ids) == sorted(truth.columns)
    for index, id_ in enumerate(panel.ids):
        expected = truth[id_].loc[truth[id_].first_valid_index() : truth[id_].last_valid_index()]
        assert list(panel.calendar.stamps(np.arange(panel.starts[index], panel.ends[index]))) == list(
            expected.index
        )
        np.testing.assert_array_equal(panel.series(index), expected)


@pytest.mark.parametrize("seed", range(60))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, seed):
    choose, content = random.Random(seed), bytearray(spell(seed)[0])
    for _ in range(choose.randint(1, 4)):
        at = choose.randrange(len(content) // choose.choice([1, 20]) + 1)
        content[at : at + choose.choice([0, 1, 30, 5000])] = choose.choice(
            [b"", b'"', b"\n", b",", b";", b"9", b"\xff", b"-"]
        )
    (tmp_path / "data").write_bytes(content)
    try:
        panel = read_panel(tmp_path / "data", DataSpec()).panel
    except InputError as error:
        assert str(error).count("\n") == 0
    else:
        assert not np.isnan(panel.values[panel.offsets[:-1]]).any()
