"""A table that the workers write as a folder of Parquet parts, which appears whole or not at all."""

import contextlib
import io
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from forecast_platform.data.export import check_writable
from forecast_platform.errors import InputError, WorkError
from forecast_platform.folder import PARTIAL, Folder, filesystem

SUMMARY = "_SUCCESS"
"""Readers of Parquet pass over this name."""
_OURS = re.compile(rf"{SUMMARY}|part-(\d+|totals)\.parquet")
_COPIES_AT_ONCE = 16


@dataclass(frozen=True)
class PartsFolder:
    destination: Folder
    draft: Folder
    """Beside it, and hidden. The parts lie here until all are written."""

    @classmethod
    def at(cls, location: str | os.PathLike[str], key: str = "") -> Self:
        """It may replace an earlier table of ours, and nothing else. The same `key` finds the same draft."""
        destination = Folder.at(location)
        if destination.name.lower().endswith(".csv"):
            raise InputError(
                "This table is written as a folder of Parquet parts. Give --out a folder's name."
            )
        check_writable(destination.parent, destination.name)
        is_file = destination.local and destination.local.is_file()
        names = [] if is_file else destination.names()
        draft = destination.parent / f"{PARTIAL}{destination.name}-{key or uuid.uuid4().hex}"
        # With a draft, it is what was copied of that before an interruption.
        ours = not names or (all(map(_OURS.fullmatch, names)) and (summary_of(destination) or draft.names()))
        if is_file or not ours:
            raise InputError(
                f"The table is written as a folder of Parquet parts, and {destination} holds something else. "
                "Choose another --out."
            )
        return cls(destination, draft)

    def write(self, part: int | str, table: pd.DataFrame) -> str:
        """Every part has the same types, whatever its values. Returns its name."""
        types = {name: "str" for name, dtype in table.dtypes.items() if dtype.kind == "O"}
        types |= {name: "float64" for name in table.columns if re.fullmatch(r"sample_\d+", name)}
        table, buffer = table.astype(types), io.BytesIO()
        table.attrs = {}
        table.to_parquet(buffer, index=False)
        name = f"part-{part:05}.parquet" if isinstance(part, int) else f"part-{part}.parquet"
        self.draft.write(name, buffer.getvalue())
        return name

    def publish(self, parts: list[str], summary: Mapping[str, Any]) -> None:
        if lacking := sorted({*parts} - {*self.draft.names()}):
            raise WorkError(
                f"A worker wrote {self.draft / lacking[0]}, and the driver does not see it. Every node must "
                "reach the same folder: give a shared one, or an s3:// address."
            )
        content = json.dumps({"parts": len(parts), **summary})
        try:
            if self.destination.local:
                self.draft.write(SUMMARY, content)
                self._rename()
            else:
                self._copy(parts, content)
        except OSError as error:
            raise WorkError(f"Cannot write {self.destination}: {error.strerror or error}.") from None

    def _rename(self) -> None:
        earlier = Folder(f"{self.draft}-replaced")
        assert self.destination.local and self.draft.local and earlier.local
        earlier.discard()
        with contextlib.suppress(FileNotFoundError):
            self.destination.local.rename(earlier.local)
        self.draft.local.rename(self.destination.local)
        earlier.discard()

    def _copy(self, parts: list[str], summary: str) -> None:
        """S3 cannot rename a folder. Its summary comes last, and a copy that fails is taken back."""
        (system, source), target = filesystem(self.draft.location), filesystem(self.destination.location)[1]
        self.destination.discard()
        try:
            with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
                list(pool.map(lambda name: system.copy_file(f"{source}/{name}", f"{target}/{name}"), parts))
            self.destination.write(SUMMARY, summary)
        except BaseException:
            self.destination.discard()
            raise
        self.draft.discard()


def summary_of(folder: Folder) -> dict[str, Any]:
    """Empty unless it is a whole table of ours."""
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError, KeyError):
        summary = json.loads(folder.read(SUMMARY))
        return dict(summary) if summary["parts"] else {}
    return {}


def read_parts(folder: Folder) -> pd.DataFrame:
    system, path = filesystem(folder.location)
    table = pd.read_parquet(path, filesystem=system)
    table.attrs["notes"] = summary_of(folder)["notes"]
    return table


@contextlib.contextmanager
def discarded_on_failure(out: PartsFolder | None) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if out:
            with contextlib.suppress(OSError):
                out.draft.discard()
        raise
