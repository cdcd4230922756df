"""From delimited text to cells."""

import csv
import re
from collections import Counter
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from forecast_platform.data.export import GUARDED
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import limits
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.parsing.kinds import kind_of
from forecast_platform.reading.table import PADDING, names_a_column

_NAMES = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_NO_SEPARATOR = "\x1f"
_PARTED = re.compile(r"[\t;|]|:\d\d.*,")
_SAMPLE_BYTES = 1 << 19


def read_text(content: bytes, name: str, spec: DataSpec, notes: Notes, *, newer: bool) -> Cells:
    """`content` is UTF-8."""
    if re.match(rb'\s*(\{\s*["\n]|\[\s*[{\[]|<(\?xml|!doctype|html|table))', content[:200], re.I):
        raise InputError(
            f"{name} holds JSON, XML or a web page, not a table. Save the data as CSV, Excel or Parquet."
        )
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    separator = _given(spec.separator)
    if declared := re.match(rb'"?sep=(.)"?[,;\t]*(?=\n)', content, re.I):
        separator, content = separator or declared[1].decode("latin-1"), content[declared.end() :]
    lines = _sample(content)
    if not lines:
        raise InputError(f"{name} is empty. Give a table with at least one row of values.")
    limits.check_shape(1, max(max(map(line.count, "\t;|,")) for line in lines), name)
    if separator and newer and not declared and not _parts_columns(separator, lines, spec):
        separator = None
    if separator is None:
        separator = _guess_separator(lines, spec)
        if separator not in (",", _NO_SEPARATOR):
            notes.append(f"The cells are separated by {_NAMES[separator]}s.")
    delimiter = separator
    if separator == " ":
        content, delimiter = _spaces_to_tabs(content, lines), "\t"
    elif f'{separator} "'.encode() in content[:_SAMPLE_BYTES]:
        content = re.sub(rb'(?<=%s) +(?="[^\n%s])' % ((re.escape(separator.encode()),) * 2), b"", content)
    widths = Counter(width for line in _sample(content) if (width := len(_split(line, delimiter))) > 1)
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    limits.check_shape(content.count(b"\n"), width, name)
    columns, ragged = _parse(content, delimiter, width, name)
    if b"'" in content:
        columns = [pc.replace_substring_regex(column, GUARDED, r"\1") for column in columns]
    counts = np.broadcast_to(np.int32(width), len(columns[0]))
    if ragged:
        counts = counts.copy()
        counts[list(ragged)] = list(map(len, ragged.values()))
    overflow = {
        index: [cell.strip(PADDING) for cell in row[width:]]
        for index, row in ragged.items()
        if len(row) > width
    }
    return Cells(name, columns, counts, separator, overflow)


def _given(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = {"\\t": "\t", **{word: mark for mark, word in _NAMES.items()}}.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\x00':
        raise InputError(f"--separator {separator!r} cannot part cells. Give one character, or tab or space.")
    return separator


def _sample(content: bytes) -> list[str]:
    """The first lines that have something in them, without comments."""
    end = _SAMPLE_BYTES
    for _ in range(4):
        end = content.find(b"\n", end) + 1 or len(content)
    lines = [line for line in content[:end].decode().split("\n", 1000)[:1000] if line.strip(PADDING)]
    plain = [line for line in lines if not line.startswith("#")]
    return (plain if len(plain) > 1 else lines)[:400]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return re.findall(r'"[^"]*"|\S+', line)
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    return line.split(separator)


def _parts_columns(separator: str, lines: list[str], spec: DataSpec) -> bool:
    """Whether the separator of a model's first file is that of a newer one too."""
    if separator not in _NAMES or spec.header_row == 0:
        return separator in lines[len(lines) // 2]
    return any(names_a_column(_split(line, separator), spec) for line in lines)


def _guess_separator(lines: list[str], spec: DataSpec) -> str:
    """The one that gives rows of one width, whose cells are values."""
    lines = lines[-120:]
    whole = [
        kind_of(line.strip(PADDING + '"')) if len(line) < 50 and not _PARTED.search(line.strip()) else "text"
        for line in lines
    ]
    single = sum(kind != "text" for kind in whole) >= max(1, 0.9 * (len(lines) - 1))
    # 2024,15 is one number only if the table, from its header on, has a line without a comma.
    valued_lines = [index for index, kind in enumerate(whole) if kind != "text"] or [0]
    table = lines[max(valued_lines[0] - 1, 0) : valued_lines[-1] + 1]
    if single and (spec.decimal == "," or not all("," in line for line in table)):
        return _NO_SEPARATOR
    scores: dict[str, float] = {}
    for separator in _NAMES:
        rows = [row for line in lines if len(row := _split(line, separator)) > 1]
        if not rows or (separator == " " and scores and max(scores.values()) > 0.4):
            continue
        cells = [cell.strip(PADDING + '"') for row in rows[-30:] for cell in row[:30]]
        valued = sum(any(kind_of(cell.strip(PADDING)) != "text" for cell in row[:30]) for row in rows[-30:])
        uncut = sum(not re.search(r"[\t;|]", cell) for cell in cells) / len(cells)
        steady = Counter(map(len, rows)).most_common(1)[0][1] / len(rows)
        if valued or separator != " ":
            share = (len(rows) / len(lines)) ** 0.5
            scores[separator] = share * uncut**2 * (1 + steady) / 2 * (1 + valued / len(rows[-30:])) / 2
    best = max(scores, key=scores.__getitem__, default=_NO_SEPARATOR)
    return best if scores.get(best, 0) > 0.25 else _NO_SEPARATOR


def _spaces_to_tabs(content: bytes, lines: list[str]) -> bytes:
    """Columns lined up with spaces. A lone space stays within its cell where that fits the header."""
    ways = (r"[ \t]+", r"[ \t]+(?![ \t]|\d\d?:\d\d|[AP]M\b)", r"[ \t]{2,}")

    def agreement(way: str) -> int:
        widths = [len(re.split(way, re.sub(r'"[^"]*"', "x", line.strip()))) for line in lines]
        return widths.count(widths[len(widths) // 2]) if widths[len(widths) // 2] > 1 else 0

    gap = max(ways, key=agreement)
    *top, rest = content.split(b"\n", 400)
    above = _above_the_values([line.decode() for line in top], gap)
    content = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", b"\n".join([*top[len(above) :], rest]))
    return "".join(f"{line}\n" for line in above).encode() + _gaps_to_tabs(content, gap.encode())


def _gaps_to_tabs(content: bytes, gap: bytes) -> bytes:
    if b'"' not in content:
        return re.sub(gap, b"\t", content)
    return re.sub(rb'("[^"\n]*")|' + gap, lambda found: found[1] or b"\t", content)


def _above_the_values(lines: list[str], gap: str) -> list[str]:
    """The lines before the first row of values, with tabs. Names go to the columns that they stand over.

    A comment becomes a row of names if it is lined up like one, or has a word for each column.
    """

    def cells_of(line: str) -> list[str]:
        return _gaps_to_tabs(line.strip().encode(), gap.encode()).decode().split("\t")

    def has_values(line: str) -> bool:
        kinds = [kind_of(cell) for cell in cells_of(line)[:40]]
        return not line.startswith("#") and kinds.count("number") + kinds.count("date") >= len(kinds) / 2

    first = next((index for index, line in enumerate(lines) if has_values(line)), 0)
    body = [line for line in lines[first : first + 50] if has_values(line)]
    if not body:
        return []
    width = Counter(len(cells_of(line)) for line in body).most_common(1)[0][0]
    inked = "".join(" " if set(marks) == {" "} else "x" for marks in zip_longest(*body, fillvalue=" "))
    spans = [found.span() for found in re.finditer("x+", inked)]
    above = []
    for line in lines[:first]:
        bare = re.sub("^#", " ", line)
        cells = cells_of(bare)
        if len(cells) != width == len(spans) and re.search(r"\S  +\S", bare) and '"' not in bare:
            cells = [""] * width
            for word in re.finditer(r"\S+", bare):
                overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
                column = overlaps.index(max(overlaps))
                cells[column] = f"{cells[column]} {word[0]}".strip()
        is_comment = line.startswith("#") and (len(cells) != width or kind_of(cells[0]) in ("number", "date"))
        above.append("# " + " ".join(bare.split()) if is_comment else "\t".join(cells))
    return above


def _parse(
    content: bytes, separator: str, width: int, name: str
) -> tuple[list[pa.Array], dict[int, list[str]]]:
    """The columns, and the cells of the rows that have another width."""
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(index) for index in range(width)]
    quoted, block = b'"' in content, max(1 << 22, width << 12)
    buffer = pa.py_buffer(content if content.endswith(b"\n") else content + b"\n")

    def read(*, regular: bool) -> pa.Table:
        return arrow_csv.read_csv(
            pa.BufferReader(buffer),
            # Rows are numbered only when one thread reads. Each block costs something for every column.
            arrow_csv.ReadOptions(column_names=names, use_threads=regular, block_size=block),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=None if regular else set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    try:
        table = read(regular=len(buffer) > block)
    except pa.ArrowInvalid:
        table = read(regular=False)
    if quoted and content.count(b"\n") - len(table) - len(ragged) > 20:
        _check_quotes(table, ragged, separator, name)
    rows = {index: _split(text.replace("\n", " "), separator) for index, text in ragged.items()}
    if rows:
        padded = zip(*((row + [""] * width)[:width] for row in rows.values()), strict=True)
        order = np.insert(np.arange(len(table)), np.array(list(rows)) - np.arange(len(rows)), -1)
        order[order < 0] = len(table) + np.arange(len(rows))
        table = pa.concat_tables([table, pa.table(list(padded), schema=table.schema)]).take(order)
    columns = table.columns
    del table
    for index, column in enumerate(columns):
        columns[index] = pc.utf8_trim(column, PADDING).combine_chunks()
    return columns, rows


def _check_quotes(table: pa.Table, ragged: dict[int, str], separator: str, name: str) -> None:
    """A quote that is never closed would swallow the rows after it in silence."""
    swallowed = [text for text in ragged.values() if text.count("\n") > 20]
    for column in table.columns:
        swallowed += column.filter(pc.greater(pc.count_substring(column, "\n"), 20)).to_pylist()
    for text in swallowed:
        if text.count(separator) >= text.count("\n"):
            raise InputError(f"{name} has a quote that is not closed, at {text[:40]!r}. Close or remove it.")
