"""Shards hold what the whole table does, however its parts were cut."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.data.ends import common_end
from forecast_platform.data.history import joined
from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.forecaster.runner import Runner
from forecast_platform.notes import WarningNote
from forecast_platform.reading import read_panel, summary
from forecast_platform.shards import archive
from forecast_platform.shards.census import merged_notes
from forecast_platform.shards.layout import SHARD_ROWS, names_of, shards_of
from forecast_platform.shards.output import PartsFolder, read_parts
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.shards.store import Shards, by_length_and_volume
from forecast_platform.workflow.sharded.reading import ShardReader, summary_of
from shards.parted import Unshuffled, by_month, sales

ROLES = {"known": ("offer",), "static": ("store",)}


class Here(Runner):
    def routed(self, table, count):
        return Unshuffled(table).routed(count)

    def stop_embedded(self):
        pass


@pytest.fixture(autouse=True)
def _small_shards(monkeypatch):
    monkeypatch.setenv(SHARD_ROWS, "1000")


def stored(source, folder, spec):
    data = ShardReader(Folder.at(folder), Here(), 7, None).read(LargeTable.of(source, spec), None)
    return data, Shards.beside(data.sample, Folder.at(folder), data.layout)


def contents(panel):
    """By id, with the labels in place of their codes."""

    def decoded(table, rows):
        frame = pd.DataFrame(table.values[rows], columns=table.names)
        return (
            frame.apply(lambda c: c.map(dict(enumerate(table.categories[c.name])))).fillna("").to_dict("list")
        )

    return {
        id_: (
            str(panel.calendar.stamps(panel.starts[[i]])[0]),
            np.nan_to_num(panel.series(i), nan=-1).tolist(),
            decoded(panel.known, slice(*panel.known_offsets[i : i + 2])),
            decoded(panel.static, [i]),
        )
        for i, id_ in enumerate(panel.ids)
    }


def with_two_ids(table):
    return table.assign(item=table["unique_id"].str[5:].astype(int) // 3).drop(columns="unique_id")


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        (lambda table: table, ROLES),
        (lambda table: table.sample(frac=1, random_state=0).astype({"offer": "category"}), ROLES),
        (
            lambda table: table.assign(
                unique_id=table["unique_id"].where(table.index % 2 == 0, table["unique_id"] + " ")
            ),
            ROLES,
        ),
        (lambda table: with_two_ids(table).drop(columns="offer"), {}),
        (lambda table: table.assign(z=2 * table["y"]), {"target": ("y", "z"), **ROLES}),
        # Only one series has a row on the last day.
        (
            lambda t: t[(t["y"] > 3) & ((t["ds"] < "2023-05-19") | (t["unique_id"] == "item 7"))],
            {"absent_rows": "zero"},
        ),
    ],
    ids=["plain", "shuffled", "padded ids", "guessed ids", "two targets", "absent zeros"],
)
def test_the_shards_hold_what_the_whole_does(tmp_path, change, flags):
    source, spec = by_month(change(sales()), tmp_path / "parts"), DataSpec(**flags)
    whole, (data, shards) = read_panel(source, spec), stored(source, tmp_path / "shards", spec)
    panels = {shard: shards.panel(shard) for shard in data.layout.filled}
    assert len(panels) > 2 and data.spec == whole.spec
    assert contents(joined(list(panels.values()))) == contents(whole.panel)
    assert (data.layout.series, data.layout.values) == (len(whole.panel), len(whole.panel.values))
    for shard, panel in panels.items():
        assert {*shards_of(names_of(panel, data.spec), data.layout.count)} == {shard}
        ends = [one.calendar.stamps([common_end(one, 7)])[0] for one in (panel, whole.panel)]
        assert ends[0] == ends[1]


def test_every_shard_is_cut_at_the_dates_of_the_sample(tmp_path):
    data, shards = stored(by_month(sales(), tmp_path / "parts"), tmp_path / "shards", DataSpec(**ROLES))
    sample = Problem.of(data.sample, Task(data=data.spec, horizon=7))
    layout, cuts = data.layout.split_as(sample), set()
    for shard in layout.filled:
        own = layout.problem(shards.panel(shard), sample.task, sample.encoding, split=True)
        tested = own.parts.test > own.parts.validation
        cuts |= {
            *zip(
                *((own.panel.starts + p)[tested] for p in (own.parts.train, own.parts.validation)),
                strict=True,
            )
        }
        assert own.encoding.columns == sample.encoding.columns and (own.encoding.series["index"] == -1).all()
    assert cuts == {(layout.cuts.validation, layout.cuts.test)}


def test_a_summary_counts_all_the_shards(tmp_path):
    source, spec = by_month(sales(), tmp_path / "parts"), DataSpec(**ROLES)
    whole, sharded = summary(read_panel(source, spec)), summary_of(LargeTable.of(source, spec), Here())
    same = ("series", "freq", "start", "end", "shortest", "longest", "observed", "missing", "roles")
    assert [sharded[key] for key in same] == [whole[key] for key in same]
    assert sharded["mean"] == pytest.approx(whole["mean"])


def test_a_stored_shard_is_not_read_again(tmp_path):
    source, spec, folder = by_month(sales(), tmp_path / "parts"), DataSpec(**ROLES), tmp_path / "shards"
    first, _ = stored(source, folder, spec)
    (folder / "00002-census.zip").unlink()
    before = {file.name: file.stat().st_mtime_ns for file in folder.iterdir()}
    again, _ = stored(source, folder, spec)
    assert {f.name for f in folder.iterdir() if before.get(f.name) != f.stat().st_mtime_ns} == {
        "00002.zip",
        "00002-census.zip",
    }
    assert (again.layout, again.sample.ids) == (first.layout, first.sample.ids)


def test_what_fits_or_has_no_ids_is_read_whole(tmp_path, monkeypatch):
    source = by_month(sales(), tmp_path / "parts")
    wide = pd.DataFrame({"day": pd.date_range("2010-01-01", periods=3000), "a": np.sin(np.arange(3000))})
    wide.to_parquet(tmp_path / "wide.parquet")
    assert LargeTable.of(tmp_path / "wide.parquet", DataSpec()) is None
    monkeypatch.delenv(SHARD_ROWS)
    assert LargeTable.of(source, DataSpec()) is None
    monkeypatch.setattr("forecast_platform.reading.limits.MAX_CELLS", 1000)
    assert LargeTable.of(source, DataSpec()).id_col == ("unique_id",)


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-100])


def scrambled(file):
    content = file.read_bytes()
    file.write_bytes(content[:4] + bytes(600) + content[604:])


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (cut_short, "Cannot read parts/2023-03.parquet"),
        (scrambled, "Cannot read parts/2023-03.parquet"),
        (
            lambda f: pd.read_parquet(f).rename(columns={"y": "sales"}).to_parquet(f),
            "parts/2023-03.parquet has no column 'y'",
        ),
        (
            lambda f: pd.read_parquet(f).astype({"ds": str}).to_parquet(f),
            "parts/2023-03.parquet has other types",
        ),
    ],
)
def test_a_bad_part_is_named(tmp_path, spoil, message, sharded):
    source, spec = by_month(sales(), tmp_path / "parts"), DataSpec(**ROLES)
    spoil(source / "2023-03.parquet")
    with pytest.raises(InputError, match=message):
        stored(source, tmp_path / "shards", spec) if sharded else read_panel(source, spec)


def test_a_part_that_lacks_a_covariate_is_named_in_a_warning(tmp_path):
    source = by_month(sales(), tmp_path / "parts")
    pd.read_parquet(file := source / "2023-01.parquet").drop(columns="offer").to_parquet(file)
    warnings = [note for note in read_panel(source, DataSpec(**ROLES)).notes if isinstance(note, WarningNote)]
    assert any("parts/2023-01.parquet has no column 'offer'" in note for note in warnings)


def test_a_damaged_shard_is_named(tmp_path):
    archive.write(folder := Folder.at(tmp_path), "00003.zip", {}, {"a": np.random.default_rng(0).random(999)})
    content = bytearray(folder.read("00003.zip"))
    content[3000] ^= 1
    folder.write("00003.zip", bytes(content))
    with pytest.raises(InputError, match=r"00003\.zip is damaged"):
        archive.read(folder, "00003.zip")
    with pytest.raises(InputError, match=r"00004\.zip is missing"):
        archive.read(folder, "00004.zip")


def test_a_series_keeps_its_shard_in_every_version():
    assert shards_of(["item 1", "Zürich/7", ""], 1000).tolist() == [818, 737, 890]


@given(st.integers(0, 99), st.integers(4, 40))
def test_a_sample_is_spread_over_volume_and_length(seed, count):
    random = np.random.default_rng(seed)
    lengths, volumes = random.permutation(np.repeat([100, 300], 200)), random.lognormal(size=400)
    drawn = by_length_and_volume(lengths, volumes, 2 * count * lengths.mean())
    assert len({*drawn}) == 2 * count
    for length in (100, 300):
        ranks = np.sort(
            volumes[lengths == length].argsort().argsort()[np.isin(np.flatnonzero(lengths == length), drawn)]
        )
        assert len(ranks) == count and np.diff([-1, *ranks, 200]).max() <= 2 * np.ceil(200 / count)


def test_the_shards_notes_are_said_once():
    gaps = [WarningNote(f"{n} gaps in 'item {n}'.") for n in (3, 1200)]
    first, second = merged_notes([["Daily.", gaps[0]], ["Daily."], ["Daily.", gaps[1]]])
    assert first == "Daily." and isinstance(second, WarningNote)
    assert second.message == "3 gaps in 'item 3'. (That is in one of 3 shards, and 1 more have the like.)"


def test_parts_appear_at_once_and_replace_only_their_like(tmp_path):
    for rows in (3, 2):
        out = PartsFolder.at(tmp_path / "out")
        parts = [out.write(part, pd.DataFrame({"a": [part]})) for part in range(rows)]
        assert rows == 2 or not (tmp_path / "out").exists()
        out.publish(parts, {"notes": []})
        assert read_parts(out.destination)["a"].tolist() == list(range(rows))
    assert [file.name for file in tmp_path.iterdir()] == ["out"]
    (tmp_path / "out" / "mine.txt").touch()
    with pytest.raises(InputError, match="holds something else"):
        PartsFolder.at(tmp_path / "out")
