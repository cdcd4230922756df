"""What a single row is, judged by its own cells."""

import re

import numpy as np

from forecast_platform.reading.parsing import dates
from forecast_platform.reading.parsing.kinds import kind_of

COMMENT = r"^#(\s|#|$)"
_MARKER = re.compile(r"\d{1,2}|[a-z]", re.I)
_CREDIT = re.compile(
    r"(source|(foot)?note|quelle|(last )?update|download|extracte|generate|copyright)[sd]?\b", re.I
)


def filled(row: list[str]) -> int:
    return len(row) - row.count("")


def is_comment(row: list[str]) -> bool:
    return re.match(COMMENT, row[0]) is not None


def is_footnote(row: list[str]) -> bool:
    """A marker and a sentence, or a credit such as `Source: ONS, 2024`."""
    if not row[0] or filled(row) != 2:
        return False
    sentence = " " in row[1] and kind_of(row[1]) == "text" and not row[1][0].isdecimal()
    return bool(_CREDIT.match(row[0]) or (_MARKER.fullmatch(row[0]) and sentence))


def only_years(row: list[str]) -> bool:
    """Whether a row has numbers, and each could be a year, a month or a day."""
    numbers = [dates.unmarked(cell) for cell in row if kind_of(cell) == "number"]
    return bool(numbers) and all(re.fullmatch(dates.YEAR_MONTH_DAY, number) for number in numbers)


def are_years(row: list[str]) -> bool:
    """Whether a row's numbers are a run of periods, with a label or a gap before them."""
    if not only_years(row):
        return False
    numbers = [int(dates.unmarked(cell)) for cell in row if kind_of(cell) == "number"]
    steps = np.diff(list(dict.fromkeys(numbers)))
    in_order = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return bool(
        in_order and (len(numbers) < filled(row) or not row[0]) and np.median(abs(steps)) in (1, 5, 7, 10)
    )


def are_periods(row: list[str]) -> bool:
    """Whether a row could be the header of a table whose periods run across."""
    named = set()
    for cell in filter(None, row):
        kind = kind_of(cell)
        if kind == "number" and not re.fullmatch(dates.YEAR_MONTH_DAY, dates.unmarked(cell)):
            return False
        if kind == "date" or (kind == "text" and dates.is_part_of_year(cell)):
            named.add(cell)
    return kind_of(row[0]) != "date" and (len(named) > 2 or are_years(row))
