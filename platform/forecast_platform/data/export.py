"""Tables written for people: CSV that is safe to open in a spreadsheet, or Parquet."""

import io
import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

import pandas as pd

from forecast_platform.errors import InputError
from forecast_platform.folder import Folder

# Apostrophes already in front are guarded too, so that taking one off always restores the text.
_FORMULA = r"'*\s*[=+\-@\t\r]"
_NEEDS_GUARD = re.compile(_FORMULA)
GUARDED = f"^'({_FORMULA})"
"""Matches the start of a cell to which `csv_bytes` added an apostrophe; the group is what follows it."""


def check_destination(location: str | os.PathLike[str]) -> None:
    """Refuse a place to which `write_table` could not write, before any work is done."""
    folder, name = _split(location)
    if PurePosixPath(name).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell which format {name!r} is to have. End the name in .csv or .parquet.")
    if folder.local and (folder.local / name).is_dir():
        raise InputError(f"{folder / name} is a folder. Give the name of a file.")
    check_writable(folder, name)


def check_writable(folder: Folder, name: str) -> None:
    if folder.local is None:
        return
    nearest: Path = next(path for path in (folder.local, *folder.local.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write {name!r}: {nearest} is not a folder that you may write in. Choose another."
        )


def check_apart(outputs: Iterable[str | os.PathLike[str]], inputs: Mapping[Folder, str]) -> None:
    """Refuse to write over any of the `inputs`, or into one that is a folder. Each comes with its role."""
    for output in map(Folder.at, outputs):
        for source, role in inputs.items():
            if _overlaps(output, source):
                raise InputError(
                    f"Writing {output} would change {source}, which is {role}. Choose another --out."
                )


def _overlaps(output: Folder, source: Folder) -> bool:
    if output.local is None or source.local is None:
        inner, outer = (PurePosixPath(posixpath.normpath(one.location)) for one in (output, source))
        return inner.is_relative_to(outer)
    if not source.local.exists():
        return False
    # Writing replaces a link rather than its target, so both the link's folder and the target's count.
    target, folder = (Path(os.path.realpath(path)) for path in (output.local, output.local.parent))
    places = [path for path in (target, *target.parents, folder, *folder.parents) if path.exists()]
    parts = source.local.rglob("*") if source.local.is_dir() and target.exists() else ()
    return any(map(source.local.samefile, places)) or any(p.is_file() and p.samefile(target) for p in parts)


def write_table(frame: pd.DataFrame, location: str | os.PathLike[str]) -> None:
    """Write CSV or Parquet, by the name's ending, whole or not at all."""
    check_destination(location)
    folder, name = _split(location)
    if name.lower().endswith(".csv"):
        folder.write(name, csv_bytes(frame))
    else:
        buffer = io.BytesIO()
        frame.to_parquet(buffer, index=False)
        folder.write(name, buffer.getvalue())


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """UTF-8 CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    safe = frame.copy(deep=False)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            column = frame.iloc[:, index].astype(object)
            guarded = {cell: _guard(cell) for cell in column.dropna().unique()}
            safe.isetitem(index, column.map(guarded))
    header = [_guard(name) for name in frame.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n").encode()


def _guard(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _NEEDS_GUARD.match(cell) else cell


def _split(location: str | os.PathLike[str]) -> tuple[Folder, str]:
    whole = Folder.at(location)
    return whole.parent, whole.name
