"""Numbers that are codes for a missing value, such as -9999."""

from typing import Literal

import numpy as np

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.time.frequency import takes_rows

_NINES = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
_LOW = np.array(
    [-1, -9, -99, -200, -888, -8888, -7777, -32767, -32768, -2147483648, *(-code for code in _NINES)]
)
_HIGH = np.array([*_NINES, 32767, 65535, 2147483647, 1e20, 1e30, 9.96921e36])
Verdict = Literal["code", "unclear", "odd"]


def mask_codes(
    values: Floats,
    names: tuple[str, ...],
    groups: Ints,
    spec: DataSpec,
    notes: Notes,
    *,
    history: Floats | None = None,
    ask: bool = False,
) -> list[tuple[str, float]]:
    """Sets the evident codes in `values`, [columns, rows], to NaN, and gives them with their columns.

    Newer rows are judged together with a model's `history`. With `ask`, an unclear number is refused.
    """
    if spec.keep_codes:
        return []
    known = np.empty(0) if history is None else history
    found: dict[tuple[Verdict, float], dict[str, int]] = {}
    for extreme, codes in ((np.fmin, _LOW), (np.fmax, _HIGH)):
        ends = extreme.reduce(values, axis=1)
        for index in np.flatnonzero(np.isclose(ends[:, None], codes, rtol=1e-7, atol=0).any(axis=1)):
            column, end = values[index], ends[index]
            while (match := codes[np.isclose(end, codes, rtol=1e-7, atol=0)]).size and end not in known:
                coded = column == end
                if not (verdict := _judge(column, coded, groups, known, total=spec.total)):
                    break
                # Under --freq rows, the file is taken as it stands, as published benchmarks take it.
                verdict = "odd" if takes_rows(spec) or (verdict == "unclear" and not ask) else verdict
                found.setdefault((verdict, float(match[0])), {})[names[index]] = int(coded.sum())
                if verdict != "code":
                    break
                column[coded] = np.nan
                end = extreme.reduce(column)
    for (verdict, code), columns in found.items():
        times = counted(sum(columns.values()), "time")
        seen = f"{code:.10g} appears {times} in {listed(columns, 3)}, far from the other values"
        if verdict == "unclear":
            raise InputError(
                f"{seen}. If it means missing, give --missing-value={code:.10g}; "
                "if it is a value, --keep-codes."
            )
        notes.append(
            f"{seen}, and was taken as missing; --keep-codes keeps it."
            if verdict == "code"
            else WarningNote(f"{seen}. If it means missing, give --missing-value={code:.10g}.")
        )
    return [
        (name, code) for (verdict, code), columns in found.items() if verdict == "code" for name in columns
    ]


def _judge(
    column: Floats, coded: np.ndarray, groups: Ints, history: Floats, *, total: bool
) -> Verdict | None:
    """What a column's extreme is, or None if it is a value like the others."""
    code, count = column[coded][0], int(coded.sum())
    # A file may have several codes, as -9999 and -999.
    others = ~np.isnan(column) & ~coded & ~np.isin(column, _LOW[_LOW <= -888] if code < 0 else ())
    rest = np.append(column[others], history[~np.isnan(history)])
    if len(rest) < 3:
        return None
    low, high = rest.min(), rest.max()
    gap, varied = max(low - code, code - high), bool(((rest > low) & (rest < high)).any())
    if code > 0:
        # A number that its series never departs from is that series' level, as a price of 999 is.
        if (
            total
            or gap <= (high - low) / 2
            or not (len(history) or np.isin(groups[coded], groups[others]).any())
        ):
            return None
        if code >= 5 * max(high, -low) and (varied or code > 9999):
            return "code" if count > 1 or code not in (99.9, 99.99, 999, 999.99) else "odd"
        return "unclear" if count > 2 and varied and code >= 2 * high else "odd"
    if code > -10:
        apart = not total and low >= 0 and count > 1 and gap > max(2, 0.2 * (high - low))
        return ("code" if varied else "odd") if apart else None
    if gap > high - low and (code <= -888 or (varied and not total and -code > high)):
        return "code"
    if low >= 0 and count > 2 and varied and not total:
        return "code"
    return "odd" if low >= 0 or gap > 0.2 * (high - low) else None
