"""A known panel, written in a random mix of layouts, is read exactly or refused with a cause."""

import csv
import io
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel

ZONE = "Europe/Madrid"
ABOVE = [
    [["Regional indicators, all items"]],
    [["# Downloaded from the portal"], ["# See the notes, terms, and methods online"], ["#"]],
    [["Report", "Monthly overview"], ["Exported", "2024-05-06"], ["Rows", "120"]],
    [["Latitude", "Longitude", "Height"], ["40.4", "-3.7", "667"], []],
    [["Table 7"], ["Frequency: as shown"], [], []],
    [],
]
BELOW = [
    [[], ["Footnotes:"], *([str(number), f"See table {number}, and its notes."] for number in range(1, 25))],
    [["Source: Statistics office", "2024"]],
    [[], ["Last updated", "2024-05-06"], ["Contact", "the help desk"]],
    [["(1) Provisional; revised in May, June, and July"], [], ["https://example.org/table"]],
    [["# End of the export"]],
    [],
]
METADATA = [
    ("Unit", "Index"),
    ("Release date", "06-05-2024"),
    ("Notes", ""),
    ("Decimals", "2"),
    ("Source", "Survey"),
]


@dataclass
class Export:
    text: str
    truth: pd.DataFrame
    flags: dict
    header_line: int | None
    """Where the file holds another table too."""
    rewritten: bool


def written_times(choose):
    """The stamps; the rows' times, each with its stamp or else None; and whether any were rewritten."""
    kind, size = choose.choice(["months", "days", "hours"]), choose.randint(26, 60)
    if kind == "months":
        stamps = pd.date_range(f"{choose.randint(1990, 2018)}-01-01", periods=size, freq="MS")
        month, quarter = choose.choice(
            [("%Y %b", "%Y Q{}"), ("%Y-%m", "%Y-Q{}"), ("%YM%m", "%YQ{}"), ("%B %Y", "Q{} %Y")]
        )
        times = [(stamp.strftime(month), stamp) for stamp in stamps]
        if choose.random() < 0.6:
            coarser = [(f"{stamp:%Y}", None) for stamp in stamps[::12]]
            coarser += [(stamp.strftime(quarter.format(stamp.quarter)), None) for stamp in stamps[::3]]
            times = choose.choice([coarser + times, times + coarser])
        return stamps, times, False
    if kind == "hours":
        start = choose.choice(["2021-03-27 12:00", "2021-10-30 12:00", "2021-06-20"])
        stamps = pd.date_range(start, periods=size, freq="h", tz=ZONE)
        spelling = choose.choice(["{:%d.%m.%Y %H:%M} - {:%d.%m.%Y %H:%M}", "{:%Y-%m-%d %H:%M}-{:%H:%M}"])
        times = [(spelling.format(stamp, stamp + pd.Timedelta(hours=1)), stamp) for stamp in stamps]
        return stamps, times, False
    stamps = pd.date_range(
        f"{choose.randint(2005, 2023)}-{choose.randint(1, 12)}-{choose.randint(1, 28)}", periods=size
    )
    text, converted = choose.choice(
        [
            ("%Y-%m-%d", "%Y-%m-%d"),
            ("%d/%m/%Y", "%d/%m/%Y"),
            ("%d/%m/%Y", "%Y-%d-%m"),
            ("%m/%d/%y", "20%m-%d-%y"),
        ]
    )
    return (
        stamps,
        [(stamp.strftime(text if stamp.day > 12 else converted), stamp) for stamp in stamps],
        text != converted,
    )


def export(seed):
    choose, rng = random.Random(seed), np.random.default_rng(seed)
    stamps, times, rewritten = written_times(choose)
    ids = choose.sample(["North", "South coast", "Isles, outer", "Área 4"], choose.randint(1, 3))
    truth = pd.DataFrame(rng.integers(1, 400, (len(stamps), len(ids))) / 4, stamps, ids)
    truth[1:-1] = truth[1:-1].mask(rng.random((len(stamps) - 2, len(ids))) < 0.05)
    style, missing = choose.choice(["plain", "plain", "bounds", "units"]), choose.choice(["", "..", "NA"])
    if style == "bounds":
        truth = truth.mask(truth < 8, 0.5)

    def cell(stamp, id_, shift):
        value = 7777.25 if stamp is None else truth.at[stamp, id_] + shift
        if np.isnan(value):
            return missing
        if style == "units":
            return f"{value * 1024:.0f} MiB" if value < 10 else f"{value} GiB"
        return "<1" if value == 0.5 and style == "bounds" else str(value)

    shape = choose.choice(["wide", "long"] if stamps.tz else ["wide", "long", "across"])
    metadata = choose.sample(METADATA, choose.choice([0, 0, 2, 5]))

    def table(names, shift):
        if shape == "across":
            lines = (
                [name, *(cell(stamp, id_, shift) for _, stamp in times)]
                for name, id_ in zip(names, ids, strict=True)
            )
            return [["Region", *(time for time, _ in times)], *lines]
        if shape == "long":
            pairs = zip(names, ids, strict=True)
            return [
                ["Region", "Period", "Value"],
                *([name, time, cell(stamp, id_, shift)] for name, id_ in pairs for time, stamp in times),
            ]
        described = ([key, *[value] * len(ids)] for key, value in metadata)
        return [
            ["Period", *names],
            *described,
            *([time, *(cell(stamp, id_, shift) for id_ in ids)] for time, stamp in times),
        ]

    rows, header_line = [*choose.choice(ABOVE), *choose.choice(ABOVE)], None
    other = []
    if choose.random() < 0.3:
        names = choose.choice([ids, [f"{id_} (plan)" for id_ in ids]]) if shape == "wide" else ids
        other = table(names, 500)
    gap = choose.choice([[], [[]], [[], ["Another table"]]])
    first = bool(other) and choose.random() < 0.5
    rows += [*other, *gap] if first else []
    header_line = len(rows) + 1 if other else None
    rows += table(ids, 0) + ([*gap, *other] if other and not first else []) + choose.choice(BELOW)
    if choose.random() < 0.3:
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    text = io.StringIO()
    csv.writer(
        text, delimiter=choose.choice(",;\t"), quoting=choose.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ).writerows(rows)
    return Export(text.getvalue(), truth, {"timezone": ZONE} if stamps.tz else {}, header_line, rewritten)


def check(path, seed):
    made = export(seed)
    path.write_text(made.text, encoding="utf-8", newline="")
    if made.header_line:
        with pytest.raises(InputError, match=r"2 tables.*--header-row"):
            read_panel(path, DataSpec(**made.flags))
    try:
        panel = read_panel(path, DataSpec(header_row=made.header_line, **made.flags)).panel
    except InputError as error:
        # Nothing else in these files is ambiguous.
        assert made.rewritten and ("spreadsheet" in str(error) or "--date-order" in str(error))
        return
    # A table of one series has no need of its label.
    names = list(made.truth) if panel.ids in (("value",), ("Value",)) else panel.ids
    assert sorted(names) == sorted(made.truth) and len(panel) == len(names)
    for index, name in enumerate(names):
        stamps = panel.calendar.stamps(np.arange(panel.starts[index], panel.ends[index]))
        assert list(stamps) == list(made.truth.index)
        np.testing.assert_array_equal(panel.series(index), made.truth[name])


@pytest.mark.parametrize("seed", range(80))
def test_a_mix_of_layouts_is_read_exactly_or_refused(tmp_path, seed):
    check(tmp_path / "export", seed)
