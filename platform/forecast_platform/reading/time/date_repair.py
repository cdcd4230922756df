"""Dates that a spreadsheet has partly rewritten.

A spreadsheet converts the dates that fit its own order of day, month and year, and leaves the rest as text.
Those that it left are right, and show where the others belong.
"""

import datetime
import re
from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd

from forecast_platform.data.grids import DAY
from forecast_platform.data.panel import Ints
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.notes import Notes, counted, moment, shown
from forecast_platform.reading.parsing.dates import NO_DAY, SERIAL

_EPOCH = datetime.date(1970, 1, 1)
_CONVERTED = re.compile(rf"\d{{4}}[-/]\d\d?[-/]\d\d?T?|{SERIAL}")
_NUMERIC = re.compile(r"(\d\d?)[-./](\d\d?)[-./](\d\d|\d{4})")
_AS_WRITTEN, _SWAPPED = (0, 1, 2), (0, 2, 1)
_DAY_IS_YEAR = (2, 1, 3)
"""Jan-05 taken for the 5th of January."""


def untouched(written: list[str]) -> tuple[np.ndarray, bool] | None:
    """Which texts a spreadsheet would have left alone, if there are others too.

    Also whether they are its telltale: all of one spelling, which no date that could be read both ways has.
    """
    shapes = [
        re.sub(r"\b\d\d?\b", "0", re.sub(r"\d{4}", "Y", re.sub(r"[^\W\d]+", "M", text))) for text in written
    ]
    dated = Counter(shape for shape, text in zip(shapes, written, strict=True) if re.search(r"\d", text))
    if len(dated) < 2:
        return None
    for shape in sorted(dated, key=lambda shape: ("Y" in shape, -dated[shape]))[:9]:
        found = [_NUMERIC.fullmatch(text) for text, its in zip(written, shapes, strict=True) if its == shape]
        if all(each and max(int(each[1]), int(each[2])) > 12 for each in found):
            return np.array(shapes) == shape, True
    converted = np.array([bool(_CONVERTED.fullmatch(text)) for text in written])
    return (~converted, False) if 0 < converted.sum() < dated.total() else None


def repair(
    days: Ints, kept: np.ndarray, telltale: bool, monthly: bool, written: list[str], name: str, notes: Notes
) -> Ints:
    """The distinct dates of a column, in the file's order, with those that are not `kept` put right."""
    valid = days != NO_DAY
    anchors, doubtful = days[kept & valid], ~kept & valid
    if not len(anchors) or not doubtful.any():
        return days
    options = [days]
    for order in [_DAY_IS_YEAR] if monthly else permutations(_AS_WRITTEN):
        if (moved := _reordered(days[doubtful], order, int(np.median(anchors)))) is not None:
            options.append(days.copy())
            options[-1][doubtful] = moved
            if any((options[-1] == other).all() for other in options[:-1]):
                options.pop()
    if len(options) == 1:
        return days
    reach = max(366, 5 * _usual_step(anchors))
    near = [each for each in options if _distance(each[doubtful], anchors) <= reach]
    settled = _settled([each[valid] for each in near], anchors, strict=not telltale)
    first = int(np.flatnonzero(doubtful if settled is None else near[settled] != days)[:1].sum())
    # Shown again in the spreadsheet's own order, a date has its numbers where they were.
    converted = not _NUMERIC.fullmatch(written[first])
    far = bool(near) and near[0] is not days and doubtful.sum() > 1
    if settled is None and (far or (telltale and converted)):
        raise InputError(
            f"The dates in {name!r} are written in two ways, as {shown(written[np.argmax(kept & valid)])} "
            f"and as {shown(written[first])}. A spreadsheet seems to have rewritten some, perhaps with day, "
            "month and year mixed up, and their neighbours do not settle it. Export the data again without "
            "opening it in a spreadsheet, or write all the dates in one way."
        )
    if settled is None or near[settled] is days:
        return days
    _note(days, near[settled], shown(written[first]), name, notes)
    return near[settled]


def unswap(wall: Ints, name: str, notes: Notes) -> Ints:
    """Times of one spelling, with day and month changed back where that alone puts the dates in order."""
    if len(wall) < 8 or (wall[1:] >= wall[:-1]).all() or (wall == NO_DAY).all():
        return wall
    distinct = pd.unique(wall)
    days = pd.unique(distinct[distinct != NO_DAY] // DAY)
    doubtful = days.astype("M8[D]") - days.astype("M8[D]").astype("M8[M]") < np.timedelta64(12, "D")
    anchors = days[~doubtful]
    if len(anchors) < 2 or _reversals(anchors, anchors) or not _reversals(days, anchors):
        return wall
    if (moved := _reordered(days[doubtful], _SWAPPED, 0)) is None:
        return wall
    fixed = days.copy()
    fixed[doubtful] = moved
    if _reversals(fixed, anchors) or (fixed != days).sum() < 4 or _jumps(fixed, anchors) > len(days) / 10:
        return wall
    _note(days, fixed, moment(days[fixed != days][0] * DAY), name, notes)
    shift = (fixed - days)[pd.Index(days).get_indexer(wall // DAY)] * DAY
    return np.where(wall == NO_DAY, NO_DAY, wall + shift)


def _note(days: Ints, fixed: Ints, example: str, name: str, notes: Notes) -> None:
    moved = fixed[fixed != days]
    notes.append(
        WarningNote(
            f"a spreadsheet seems to have rewritten {counted(len(moved), 'date')} in {name!r}. They "
            f"were repaired from their neighbours, such as {example} to {moment(moved[0] * DAY)}."
        )
    )


def _reordered(days: Ints, order: tuple[int, ...], near: int) -> Ints | None:
    """The days with their year, month and day taken in another order, if all of them are then dates."""
    moved = []
    try:
        around = (_EPOCH + datetime.timedelta(near)).year
        for day in days.tolist():
            date = _EPOCH + datetime.timedelta(day)
            year, month, day = ((date.year % 100, date.month, date.day, 1)[place] for place in order)
            year = date.year if order[0] == 0 else around + (year - around + 50) % 100 - 50
            moved.append((datetime.date(year, month, day) - _EPOCH).days)
    except (ValueError, OverflowError):
        return None
    return np.array(moved, np.int64)


def _settled(options: list[Ints], anchors: Ints, *, strict: bool) -> int | None:
    """The one option that is in order, or else the one without gaps. If `strict`, it must be both."""
    if _reversals(anchors, anchors) > len(anchors) / 5:
        options, anchors = [np.sort(each) for each in options], np.sort(anchors)
    reversals = [_reversals(each, anchors) for each in options]
    found = [index for index, count in enumerate(reversals) if count <= 3 * _reversals(anchors, anchors)]
    if strict or len(found) > 1:
        found = [index for index in found if _jumps(options[index], anchors) <= len(options[index]) // 50]
    return found[0] if len(found) == 1 else None


def _usual_step(days: Ints) -> float:
    return float(np.median(np.diff(distinct))) if len(distinct := np.unique(days)) > 1 else 1.0


def _reversals(days: Ints, anchors: Ints) -> int:
    """How many steps go against the direction of the anchors."""
    direction = -1 if np.sign(np.diff(anchors)).sum() < 0 else 1
    return int(np.count_nonzero(np.diff(days) * direction < 0))


def _jumps(days: Ints, anchors: Ints) -> int:
    """How many steps are far longer than those of the anchors, or lead to the same date again."""
    steps = abs(np.diff(days))
    return int(np.count_nonzero((steps > 5 * _usual_step(anchors)) | (steps == 0)))


def _distance(days: Ints, anchors: Ints) -> int:
    """Between the two ranges, and 0 where they meet."""
    return int(max(days.min() - anchors.max(), anchors.min() - days.max(), 0))
