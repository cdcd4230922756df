"""From a workbook to the cells of one sheet."""

import datetime
import io
import re
import zipfile

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError, suggest
from forecast_platform.reading import limits
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.table import PADDING, fold

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def read_sheet(content: bytes, name: str, spec: DataSpec, notes: Notes, *, newer: bool) -> Cells:
    """The sheet that was asked for, or else the one with the most numbers."""
    if content.startswith(b"PK"):
        _check_extent(content, name)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        if spec.sheet and (named := _named(spec.sheet, book.sheet_names)):
            sheets = [named]
        elif spec.sheet and not newer:
            raise InputError(
                f"{name} has no sheet {spec.sheet!r} (--sheet). {suggest(spec.sheet, book.sheet_names)}"
            )
        grids = {sheet: book.get_sheet_by_name(sheet).to_python(skip_empty_area=False) for sheet in sheets}
    except CalamineError as error:
        raise InputError(
            f"Cannot read the workbook {name}: {error}. Save it again, with no password."
        ) from None
    sizes = {
        sheet: sum(not isinstance(cell, str) for row in grid for cell in row) for sheet, grid in grids.items()
    }
    filled = [sheet for sheet in sheets if grids[sheet]]
    if not filled:
        raise InputError(f"{name} is empty. Give a table with at least one row of values.")
    chosen = next(sheet for sheet in filled if sizes[sheet] >= max(sizes.values()) / 2)
    if len(filled) > 1:
        filled.remove(chosen)
        notes.append(f"Read the sheet {chosen!r}, not {listed(filled)}; --sheet chooses another.")
    columns = zip(*grids[chosen], strict=True)
    texts = [pa.array(map(_written, column), pa.string()) for column in columns]
    return Cells(name, texts, np.full(len(grids[chosen]), len(texts)))


def _named(wanted: str, sheets: list[str]) -> str | None:
    for sheet in sheets:
        if fold(sheet) == fold(wanted):
            return sheet
    return sheets[int(wanted) - 1] if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets) else None


def _check_extent(content: bytes, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one cell in a far corner could take all the memory."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    for member in archive.namelist():
        if "worksheets/" in member and member.endswith(".xml"):
            rows, letters = 0, set()
            for found in _FILLED_CELL.finditer(archive.read(member)):
                rows = max(rows, int(found[2]))
                letters.add(found[1])
            columns = (
                sum((byte - 64) * 26**place for place, byte in enumerate(text[::-1])) for text in letters
            )
            limits.check_shape(rows, max(columns, default=0), name)


def _written(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being taken for thousands, whatever the text cells use.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.datetime):
        # Excel keeps times as fractions of a day, which fall a little short of the second.
        near = cell + datetime.timedelta(milliseconds=2)
        return str(near.replace(microsecond=0) if near.microsecond <= 4000 else cell)
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell).strip(PADDING)
