"""From cells to numbers, however they are spelt."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.columns.conversion import RowUnits, convert, units_beside
from forecast_platform.reading.columns.sentinels import mask_codes
from forecast_platform.reading.notes import Notes, counted, listed, shown
from forecast_platform.reading.parsing.numbers import (
    CURRENCY,
    GROUP,
    MISSING,
    NARROW,
    QUANTITY,
    STYLES,
    looks_like_number,
)
from forecast_platform.reading.parsing.units import Unit, looks_like_quantity, read_suffix, unit_named
from forecast_platform.reading.table import Table, encode, fold, is_text

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_COULD_BE_GROUPED = re.compile(r"[-+]?(\d{1,3}|[1-9]\d{0,2}\.\d{3})")
_NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Parsed:
    values: Floats
    bad: np.ndarray = field(default_factory=lambda: _NO_ROWS)
    """The rows that hold neither a number nor a spelling of missing."""
    decimal: str | None = None
    """The mark that the cells show to be the decimal one."""
    other: Floats | None = None
    """Where either mark could be the decimal one, `values` takes the point and this the comma."""
    remarks: tuple[str, ...] = ()
    truth: bool = False
    unchecked: bool = False
    """Whether points were taken for decimal ones, though the first cells do not rule out thousands."""
    units: RowUnits | None = None
    plain: bool = True
    """False with bounds or with units such as `ml`, which labels have too."""


class Numbers:
    """The columns of a table as numbers. The decimal mark is settled from all of them together."""

    def __init__(self, table: Table, spec: DataSpec, *, newer: bool = False) -> None:
        """For a `newer` table than the one that the flags were given for, --decimal only settles doubt."""
        self._table = table
        self._decimal: str | None = None if newer else spec.decimal
        self._in_doubt = spec.decimal
        self._parsed: dict[str, Parsed | None] = {}
        entries = [entry.strip() for entry in spec.missing_value]
        commas = spec.decimal == "," or (spec.decimal is None and table.separator == ";")
        entries = [e.replace(",", ".") if commas and re.fullmatch(r"[-−]?\d+,\d+", e) else e for e in entries]
        pieces = {piece.strip().replace("−", "-").lower() for entry in entries for piece in entry.split(",")}
        self.codes = [float(piece) for piece in pieces if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", piece)]
        self.missing_words = pieces
        self._words = MISSING | pieces
        self._missing = pa.array(sorted(self._words))
        self._marks: set[str] | None = None
        self._newer = newer
        self._spec = spec
        self.found_codes = list(spec.codes)
        """Pairs of a column and a number that means missing in it."""
        self.units = list(spec.units)
        """Pairs of a column and the unit that it is read in."""

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's filled cells are numbers or truth values, or none is filled.

        A few sizes or classes that come again and again, such as `500 ml` or `<18`, are labels.
        """
        parsed = self._parse(name)
        if parsed is None or parsed.plain:
            return parsed is not None
        return pc.count_distinct(self._table.columns[name]).as_py() > min(12, len(self._table) / 3)

    def is_measure(self, name: str) -> bool:
        parsed = self._parse(name)
        if parsed is None or parsed.truth or name in self._table.categorical:
            return False
        return not len(parsed.bad) or self.is_numeric(name)

    def rough(self, name: str) -> Floats:
        """A numeric column with no questions asked, for guessing roles."""
        parsed = self._parse(name)
        return np.full(len(self._table), np.nan) if parsed is None else parsed.values

    def read(
        self,
        names: tuple[str, ...],
        notes: Notes,
        groups: Ints,
        *,
        alone: bool = False,
        history: Floats | None = None,
        target: bool = False,
    ) -> Floats:
        """[columns, rows], with NaN for missing.

        `groups` of rows may differ in their currency. A target that is `alone` may have a column of units.
        Codes for missing in newer rows are told from the values in the model's `history`.
        """
        matrix = np.empty((len(names), len(self._table)))
        remarks: dict[str, list[str]] = {}
        for index, name in enumerate(names):
            parsed = self._parse(name) or self._formatted(self._table.columns[name], name)
            if len(parsed.bad):
                raise self._not_a_number(name, parsed.bad)
            matrix[index], remark = self._settle(name, parsed)
            row, converted = matrix[index], None
            for code in (
                *self.codes,
                *(code for column, code in self._spec.codes if fold(column) == fold(name)),
            ):
                # Single precision does not hold a code such as -999.9 exactly.
                row[(row == code) | (row == float(np.float32(min(code, 3e38))))] = np.nan
            if units := parsed.units or (units_beside(self._table, name) if alone else None):
                units = replace(units, codes=np.where(np.isnan(row), -1, units.codes))
                matrix[index], converted = self._in_one_unit(
                    row, units, name, groups, beside=not parsed.units
                )
            for text in filter(None, (*parsed.remarks, remark, converted)):
                remarks.setdefault(text, []).append(name)
        notes += [text.format(listed(columns)) for text, columns in remarks.items()]
        if (infinite := np.isinf(matrix)).any():
            notes.append(WarningNote(f"{counted(infinite.sum(), 'infinite value')} taken as missing."))
            matrix[infinite] = np.nan
        ask = target and not self._newer
        self.found_codes += mask_codes(matrix, names, groups, self._spec, notes, history=history, ask=ask)
        return matrix

    def _in_one_unit(
        self, values: Floats, found: RowUnits, name: str, groups: Ints, *, beside: bool
    ) -> tuple[Floats, str | None]:
        """`beside` says that the units are in a column of their own, where each series may keep its own."""
        names = sorted(unit.name for unit in found.units)
        if rows := found.mixed_within(groups, [unit.dimension for unit in found.units]):
            first, second = (found.units[found.codes[row]].name for row in rows)
            raise InputError(
                f"The column {name!r} is in {first} at {self._table.where(rows[0])} and in {second} at "
                f"{self._table.where(rows[1])}, which cannot be converted. Write a series in one unit, or "
                "name the column that tells the two apart with --id-col."
            )
        wanted = [
            unit for column, text in self.units if fold(column) == fold(name) and (unit := unit_named(text))
        ]
        dimensions = {unit.dimension for unit in wanted}
        if wanted and (strange := [unit for unit in found.units if unit.dimension not in dimensions]):
            raise InputError(
                f"The column {name!r} is in {strange[0].name}, and the model's was in {wanted[0].name}, "
                "which cannot be converted. Give the values in the model's unit."
            )
        steady = not found.mixed_within(groups, [unit.name for unit in found.units])
        kept = list(found.units)
        if wanted or len(names) == 1 or not (steady and (beside or self._newer)):
            values, kept = convert(values, found, wanted, name, self._table)
            self.units += [(name, unit.name) for unit in kept if unit not in wanted]
        if changed := [unit.name for unit in found.units if unit not in kept]:
            return (
                values,
                f"Converted {' and '.join(changed)} to {' and '.join(unit.name for unit in kept)} in {{}}.",
            )
        if beside:
            return values, None
        if len(names) > 1:
            return values, f"Each series in {{}} keeps its own unit: {' or '.join(names)}."
        return values, f"The unit of {{}} is {names[0]}; the numbers were kept as written."

    def _not_a_number(self, name: str, bad: np.ndarray) -> InputError:
        cell = str(self._table.columns[name][bad[0]].as_py())
        remedy = (
            "Write all the column's numbers with one decimal mark, and give it with --decimal."
            if looks_like_number(cell)
            else f"If it means a missing value, add --missing-value {shown(cell)}; else mend the cell, or "
            "choose other columns with --target or --ignore."
        )
        return InputError(
            f"The column {name!r} has {counted(len(bad), 'cell')} that cannot be read as numbers, first "
            f"{shown(cell)} at {self._table.where(bad[0])}. {remedy}"
        )

    def _settle(self, name: str, parsed: Parsed) -> tuple[Floats, str | None]:
        comma = "Read the comma as the decimal mark in {}."
        if self._marks is None and (parsed.unchecked or parsed.other is not None):
            everything = map(self._parse, self._table.columns)
            shown_marks = {other.decimal for other in everything if other and other.decimal}
            self._marks = shown_marks or set(self._in_doubt or "")
        usual = self._marks == {"."} or (not self._marks and self._table.separator in (",", None))
        if parsed.unchecked and not usual:
            parsed = self._formatted(self._table.columns[name], name)
        if parsed.other is None:
            return parsed.values, comma if parsed.decimal == "," and not self._decimal else None
        cells = self._table.columns[name]
        example = cells.filter(pc.match_substring_regex(cells, r"\d[.,]\d"))[0].as_py()
        if self._marks == {","}:
            return parsed.other, comma
        if self._marks == {"."} or ("." in example and self._table.separator != ";" and not self._marks):
            return parsed.values, None if "." in example else "Read commas as thousands separators in {}."
        if self._table.separator in (",", None) and not self._marks:
            return (
                parsed.values,
                "Read commas as thousands separators in {}; --decimal , makes them decimal marks.",
            )
        raise InputError(
            f"In the column {name!r} of {self._table.name}, {shown(example)} could have three decimals or a "
            "thousands separator. Give the decimal mark: --decimal . or --decimal ,"
        )

    def _parse(self, name: str) -> Parsed | None:
        cells = self._table.columns[name]
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or cells.type == pa.bool_():
            return Parsed(_floats(cells), truth=pa.types.is_boolean(cells.type))
        if name not in self._parsed:
            self._parsed[name] = self._text(cells, name) if is_text(cells) else None
        return self._parsed[name]

    def _text(self, cells: pa.Array, name: str) -> Parsed | None:
        if plain := self._plain(cells):
            return plain
        distinct = pc.unique(cells.take(np.linspace(0, len(cells) - 1, min(len(cells), 400)).astype(int)))
        filled = [cell for cell in distinct.to_pylist() if cell.lower() not in self._words]
        if filled and not any(
            looks_like_number(cell) or looks_like_quantity(cell) or cell.lower() in _TRUTH for cell in filled
        ):
            return None
        parsed = self._formatted(cells, name)
        return parsed if len(parsed.bad) <= np.count_nonzero(~np.isnan(parsed.values)) else None

    def _plain(self, cells: pa.Array) -> Parsed | None:
        """The fast path, for numbers with a decimal mark and nothing else."""
        sample = cells[:60].to_pylist()
        mark = "," if "," in "".join(sample) else "."
        if self._decimal not in (None, mark):
            return None
        sample = [cell.replace(",", ".") for cell in sample if cell.lower() not in self._words]
        if not all(map(_is_float, sample[:12])):
            return None
        if mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            values = _floats(_empty_as_null(cells))
        except pa.ArrowInvalid:
            try:
                values = _floats(pc.if_else(pc.is_in(pc.ascii_lower(cells), self._missing), None, cells))
            except pa.ArrowInvalid:
                return None
        if self._decimal or any("." in cell and not _COULD_BE_GROUPED.fullmatch(cell) for cell in sample):
            return Parsed(values, decimal=mark)
        if mark == ",":
            return None
        return Parsed(values, unchecked=bool(pc.any(pc.match_substring(cells, ".")).as_py()))

    def _formatted(self, cells: pa.Array, name: str) -> Parsed:
        """Numbers with units, bounds, separators, brackets and flags. Each spelling is parsed once."""
        encoded = cells.cast(pa.string()).fill_null("").dictionary_encode()
        codes, texts = encoded.indices.to_numpy(), encoded.dictionary
        if _matches(texts, "[\uff01-\uff5e]").any():
            texts = pa.array([text.translate(NARROW) for text in texts.to_pylist()])
        lower = pc.utf8_lower(texts)
        missing = _mask(pc.is_in(lower, self._missing)) | _matches(
            texts, rf"^(: ?[a-z]+|{CURRENCY} *-|- *{CURRENCY})$"
        )
        if (truth := _mask(pc.is_in(lower, pa.array(list(_TRUTH))))).any() and (truth | missing).all():
            return Parsed(
                np.array([_TRUTH.get(text, np.nan) for text in lower.to_pylist()])[codes], truth=True
            )
        found = pc.extract_regex(texts, QUANTITY)
        part = {key.name: pc.struct_field(found, key.name).fill_null("") for key in found.type}
        digits = pc.replace_substring_regex(part["digits"], GROUP, "")
        signs = pc.binary_join_element_wise(part["open"], part["sign"], part["inner"], part["end"], "")
        factor = np.where(_matches(signs, r"[-−–(]"), -1.0, 1.0)
        scales, units, spelling = _suffixes(part, name)
        scale = scales[spelling]
        below, above = (_matches(part["bound"], sign) & ~missing for sign in ("[<≤]", "[>≥]"))
        factor *= scale * np.where(below & (factor > 0), 0.5, 1)
        readable = ~missing & ~np.isnan(scale)
        fits = {mark: _matches(digits, style) & readable for mark, style in STYLES.items()}
        infinite = _matches(lower, r"^[-+]?(inf|infinity|∞)$")

        def values(mark: str) -> Floats:
            bare = pc.replace_substring(digits, "," if mark == "." else ".", "")
            numbers = _floats(pc.if_else(fits[mark], pc.replace_substring(bare, ",", "."), None))
            return np.where(infinite, np.inf, numbers * factor)[codes]

        only = {".": (fits["."] & ~fits[","]).sum(), ",": (fits[","] & ~fits["."]).sum()}
        mark = self._decimal or (max(only, key=only.__getitem__) if any(only.values()) else None)
        marked = fits["."] & _matches(digits, "[.,]")
        mark = mark or _mark_by_habit(digits, fits["."], marked)
        good = fits[mark or "."]
        flagged = _matches(part["flag"], ".") & np.array([unit is None for unit in units])[spelling]
        remarks = {
            "Read K, M, B and T as thousands, millions, billions and trillions in {}.": scale > 1,
            "Left out the flags that follow some numbers in {}.": flagged,
            "Took bounds such as <1 as half of the bound, 0.5, in {} (--missing-value).": below,
            "Took bounds such as >100 as the bound itself in {} (--missing-value).": above,
        }
        examples = texts.filter(good).take(np.unique(spelling[good], return_index=True)[1]).to_pylist()
        used = set(np.unique(spelling[good]).tolist())
        return Parsed(
            values(mark or "."),
            bad=np.flatnonzero(~(good | missing | infinite)[codes]),
            decimal=mark,
            other=values(",") if mark is None and marked.any() else None,
            remarks=tuple(text for text, cells in remarks.items() if (cells & good).any()),
            units=RowUnits.of([unit if i in used else None for i, unit in enumerate(units)], spelling[codes]),
            plain=all(map(looks_like_number, examples)) and not (below | above).any(),
        )


def _suffixes(part: dict[str, pa.Array], name: str) -> tuple[Floats, list[Unit | None], Ints]:
    """The scale, NaN if unknown, and the unit of each spelling; and each text's spelling."""
    suffix = pc.binary_join_element_wise(part["scale"], part["after"], "")
    spelling, distinct = encode(pc.binary_join_element_wise(part["before"], suffix, part["flag"], "\0"))
    found = [text.split("\0") for text in distinct.to_pylist()]
    others = {after or flag for _, after, flag in found[:200]}
    dimensions = {
        unit.dimension for other in others if len(other.strip()) > 1 and (unit := unit_named(other.strip()))
    }
    bare = pc.any(pc.and_(pc.not_equal(part["digits"], ""), pc.equal(part["flag"], ""))).as_py()
    read = []
    for before, after, flag in found[:200]:
        # In `2 s`, the letter is a statistician's flag unless the column is one of durations.
        unit = None if after else unit_named(flag.strip())
        if others - {""} == {" K"} and re.search(r"(?i)temp|kelvin", name):
            unit = Unit("K", "K")
        elif unit and unit.dimension not in dimensions and len(others - {""}) + bare > 1:
            unit = None
        read.append((1.0, unit) if unit else read_suffix(after, before, others) or (np.nan, None))
    read += [(np.nan, None)] * (len(found) - len(read))
    return np.array([scale for scale, _ in read]), [unit for _, unit in read], spelling


def _mark_by_habit(digits: pa.Array, fits: np.ndarray, marked: np.ndarray) -> str | None:
    """The decimal mark, where every mark has three digits after it.

    No format writes both 987 and 1.230 for decimals, and one that groups thousands never writes 1234.
    """
    if not marked.any():
        return None
    seen, unseen = (".", ",") if _matches(digits, r"\.")[marked].any() else (",", ".")
    bare = fits & ~marked
    if _matches(digits, r"^\d{4}")[bare].any():
        return seen
    return (
        unseen if _matches(digits, r"^\d{3}$")[bare].any() and _matches(digits, "0$")[marked].any() else None
    )


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _empty_as_null(cells: pa.Array) -> pa.Array:
    """Without a copy of the text. A cast that fails on an empty cell takes longer than one that succeeds."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32)[: cells.offset + len(cells) + 1]
    valid = pa.py_buffer(np.packbits(bounds[1:] > bounds[:-1], bitorder="little"))
    return pa.StringArray.from_buffers(len(cells), offsets, data, valid, offset=cells.offset)


def _floats(cells: pa.Array) -> Floats:
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        return cells.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _mask(truths: pa.Array) -> np.ndarray:
    return truths.to_numpy(zero_copy_only=False)


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(texts, pattern))
