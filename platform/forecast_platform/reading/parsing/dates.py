"""From the text of a date to a day. A column's distinct dates are few, so this need not be vectorised."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forecast_platform.data.panel import Ints
from forecast_platform.reading.notes import vocabulary

NO_DAY = np.iinfo(np.int64).min
CLOCK = (
    r"(?i)^(?P<date>|.*?[^\d:+]|\d{4}-\d\d-\d\d:|[^:]*\d{4}:)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?\s?m\b\.?)?|\s*(?P<alone>[ap]m)\b)"
    r"\s*(?:uhr|hrs|h\b)?\s*\(?(?P<zone>z\b|(?:utc|gmt)?\s?[-+]\d\d?(?::?\d\d)?|(?:utc|gmt|[a-z]{1,3}[tz])\b)?\)?"
    r"(?:\s?[a-z]{3,4}$|\s?\(.*\)$|\[.*\]$)?(?P<rest>[\s,].*|)$"
)
"""Parts a time of day and its zone from the date around it. It serves both Python and Arrow."""
_DAY_WITH_YEAR = r"\d+[-./]\d+[-./]\d+|\d\d?\.? \w{3,9}\.? \d{4}|\w{3,9}\.? \d\d?,? \d{4}"
DAY_RANGE = rf"^({_DAY_WITH_YEAR})(?:\s+(?:-|to|bis)\s+|\s*–\s*|/)({_DAY_WITH_YEAR})$"
REWRITES = (
    # A stretch of time stands for its start.
    (r"^(.*\d:\d\d.*?)\s*(?:\s-\s|–|\sto\s|\sbis\s)\s*\d.*\d?:\d\d.*$", r"\1"),
    (r"^(.*\d:\d\d\S*)(?:/|--)(?:\d{4}-\d\d-\d\d[T ]\d.*|\d\d:\d\d\S*|P\w+)$", r"\1"),
    (r"^(.*\d:\d\d)-\d+[-./]\d+[-./]\d+[T ]\d.*$", r"\1"),
    (DAY_RANGE, r"\1"),
    (r"^(\S{8,10})\s+(?:-|–|to|bis)\s+\d\S{3,}$", r"\1"),
    (r"^(\d\d?:\d\d)-\d\d?:\d\d$", r"\1"),
    # Times written without colons.
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _]?(\d\d)(\d\d)(\d\d)(Z|[-+]\d{4}|)$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _]?(\d\d)(\d\d)(Z|[-+]\d{4}|)$", r"\1 \2:\3\4"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _]?(\d\d)(Z?)$", r"\1 \2:00\3"),
    (r"^(\S{6,}[\sT]\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
    (r"^(\S*\d[-./]\d\S+\s\d\d?)\.(\d\d)$", r"\1:\2"),
)
"""Replacements, for Python and Arrow, after which `CLOCK` finds the time of day."""
NUMBERED = r"(?i)^(?:d|day|w|week|t|v|m|month|period|step)[ _-]?"
"""The word before a counter's number."""
YEAR = r"(?:1[6-9]|2[01])\d\d"
YEAR_MONTH_DAY = rf"{YEAR}(?:(?:0[1-9]|1[0-2])(?:\d\d)?)?"
"""A year, a month or a day in digits alone."""
SERIAL = r"[1-7]\d{4}(?:\.\d+)?"
"""A spreadsheet's number for a date."""
MONTH_DOT_YEAR = r"^(0?[1-9]|1[0-2])\.(1[89]|20)\d\d$"
PLAIN_NUMBER = r"^-?\d+([.,]\d*)?([eE][-+]?\d+)?$"

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari январь января",
    "february februar fevrier febrero febbraio fevereiro februari февраль февраля",
    "march marz maerz mrz mars marzo marco maart mrt март марта",
    "april avril abril aprile апрель апреля",
    "may mai mayo maggio maio mei maj май мая",
    "june juni juin junio giugno junho июнь июня",
    "july juli juillet julio luglio julho июль июля",
    "august aout agosto augustus augusti август августа",
    "september septembre septiembre settembre setembro сентябрь сентября",
    "october oktober octobre octubre ottobre outubro октябрь октября",
    "november novembre noviembre novembro ноябрь ноября",
    "december dezember decembre diciembre dicembre dezembro декабрь декабря",
)
_FILLER = vocabulary(
    "monday tuesday wednesday thursday friday saturday sunday mon tue tues wed thu thur thurs fri "
    "sat sun montag dienstag mittwoch donnerstag freitag samstag sonntag mo di mi do fr sa so "
    "lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes "
    "sabado domingo st nd rd th er of de del at um fy cy yr year annual jahr "
    "年 月 日 년 월 일"
)
_PERIODS = {
    **dict.fromkeys(("q", "qtr", "quarter", "quartal", "k", "t", "trimestre"), 3),
    **dict.fromkeys(("h", "s"), 6),
    **dict.fromkeys(("m", "month"), 1),
    **dict.fromkeys(("w", "wk", "week", "kw", "cw"), 0),
}
"""Months in a period; 0 is a week."""
_MARK = re.compile(
    r"(?<=\w)(\s*[\[(]([a-z]|(note )\d+|(prov|prel|rev|est|forec|vorl)\w*\.?)[\])]"
    r"|\s*\[\d+\]|\(\d\)|\s*[*†¹²³]+)$",
    re.I,
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Date(NamedTuple):
    year: int
    month: int
    """Or minus the week, and then `day` is the weekday."""
    day: int = 1
    span: int = 1
    """About how many days the period lasts."""


Readings = dict[str, Date]
"""By the way of reading. "" is the only way to read a text."""


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower()
    letters = (c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    return unicodedata.normalize("NFC", "".join(letters))


MONTHS = {
    _plain(name)[:size]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in (3, 4, len(name))
    if name[:size] != "jui"
}


def month_named(text: str) -> int | None:
    return MONTHS.get(_plain(text).rstrip("."))


def unmarked(text: str) -> str:
    """Without the mark of a footnote or of a provisional figure, as in `2021 (p)`."""
    return _MARK.sub("", text)


def is_year(text: str) -> bool:
    return re.fullmatch(YEAR, unmarked(text)) is not None


def is_part_of_year(text: str) -> bool:
    """Whether a text names a month or a quarter, and no year."""
    text = unmarked(text)
    return bool(month_named(text) or re.fullmatch(r"(?i)(q|qtr|quarter) ?[1-4]", text))


def rewritten(cell: str) -> str:
    for pattern, replacement in REWRITES if re.search(r"[-–:/.]|\d{8}", cell) else ():
        cell = re.sub(pattern, replacement, cell)
    return cell


def looks_like_date(cell: str) -> bool:
    """Whether a text is a date or a time of day, by any reading."""
    if len(cell) > 70:
        return False
    if found := re.match(CLOCK, cell := rewritten(cell)):
        cell = f"{found['date']} {found['rest']}".strip()
        if not cell:
            return True
    return any(_day(reading, century=2000) != NO_DAY for reading in _readings(cell).values())


def candidates(texts: Sequence[str]) -> tuple[dict[str, Ints], dict[str, Ints]]:
    """Under each way of reading that some text allows: each text's day from 1970, or NO_DAY, and its span."""
    readings = [_readings(text) for text in texts]
    ways = list(dict.fromkeys(way for options in readings for way in options if way)) or [""]
    found, spans = {}, {}
    for way in ways:
        chosen = [options.get(way) or options.get("") for options in readings]
        if way == "months" and len({each.year for each in chosen if each}) == 1:
            # Within one year, a 13 is more likely a week.
            chosen = [
                None if each and each.span > 30 and "" not in its else each
                for each, its in zip(chosen, readings, strict=True)
            ]
        centuries = _centuries({each.year for each in chosen if each and each.year < 100})
        days = [_day(each, centuries.get(each.year, 0), way) if each else NO_DAY for each in chosen]
        found[way] = np.array(days, np.int64)
        spans[way] = np.array([each.span if each else 0 for each in chosen], np.int64)
    return found, spans


def _centuries(years: set[int]) -> dict[int, int]:
    """For two-digit years: the shortest run that holds them all, starting no later than next year."""
    ordered = sorted(years)
    if not ordered:
        return {}
    first = ordered[int(np.argmax(np.diff(ordered, prepend=ordered[-1] - 100)))]
    latest = datetime.date.today().year + 1
    start = latest - (latest - first) % 100
    if start + max((year - first) % 100 for year in ordered) > latest + 15:
        start -= 100
    return {year: start + (year - first) % 100 - year for year in ordered}


def _day(date: Date, century: int, way: str = "") -> int:
    year, month, day, _ = date
    year += century if year < 100 else 0
    try:
        if month >= 0:
            return datetime.date(year, month, day).toordinal() - _EPOCH
        if way == "epidemic weeks":
            # These start on Sunday, and the first holds 4 January.
            fourth = datetime.date(year, 1, 4).toordinal()
            start = fourth - fourth % 7 + 7 * (-month - 1)
            return start - _EPOCH if datetime.date.fromordinal(start + 3).year == year else NO_DAY
        return datetime.date.fromisocalendar(year, -month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return NO_DAY


def _weeks(year: int, week: int, weekday: int | None = None) -> Readings:
    return (
        dict.fromkeys(("ISO weeks", "epidemic weeks"), Date(year, -week, weekday or 1, 1 if weekday else 7))
        if week
        else {}
    )


def _readings(text: str) -> Readings:
    text = re.sub(r"(?<=\d)t\s*$|\s*\[yr\d{4}\]", "", _plain(unmarked(text)).strip())
    if re.search(r"[^\w\s.,/'’:-]", text) or len(text) > 50:
        return {}
    tokens = [token for token in re.findall(r"[0-9]+|[^\W\d_]+", text) if token not in _FILLER]
    digits = [token for token in tokens if token.isdecimal()]
    names = [token for token in tokens if not token.isdecimal()]
    if len(names) == 2 and list(map(len, digits)) == [4] and all(name in MONTHS for name in names):
        # Jan-Mar 2020. A period that runs into the next year could be dated by either year.
        first, last = (MONTHS[name] for name in names)
        return {"": Date(int(digits[0]), first, span=(last - first + 1) * 365 // 12)} if first < last else {}
    if not digits or len(names) > 1:
        return {}
    if not names:
        return _numeric(digits)
    if names[0] in MONTHS:
        return _with_month(MONTHS[names[0]], digits, tokens)
    return _with_period(_PERIODS[names[0]], digits, tokens) if names[0] in _PERIODS else {}


def _numeric(digits: list[str]) -> Readings:
    sizes = tuple(map(len, digits))
    if sizes in ((6,), (8,)) and digits[0][:2] in ("17", "18", "19", "20", "21"):
        return _numeric([part for part in (digits[0][:4], digits[0][4:6], digits[0][6:]) if part])
    numbers = [int(digit) for digit in digits]
    if sizes == (4,):
        return {"": Date(numbers[0], 1, span=365)} if 1000 <= numbers[0] < 2300 else {}
    if len(sizes) == 2 and 4 in sizes:
        year, other = numbers if sizes[0] == 4 else numbers[::-1]
        if not 1500 <= year < 2300:
            return {}
        if sizes == (4, 3) and 1 <= other <= 366:
            date = datetime.date(year, 1, 1) + datetime.timedelta(other - 1)
            return {"": Date(date.year, date.month, date.day)}
        spans = (
            {"years": Date(year, 1, span=365)}
            if sizes[0] == 4 and other in (year + 1, (year + 1) % 100)
            else {}
        )
        # Some offices number the year's total as month 13.
        month = Date(year, 1, span=365) if other == 13 else Date(year, other, span=30)
        return {"months": month, **_weeks(year, other), **spans}
    if len(sizes) != 3 or sizes[1] > 2:
        return {}
    first, middle, last = numbers
    if sizes[0] == 4 and sizes[2] <= 2:
        return {"": Date(first, middle, last)}
    if sizes[0] > 2 or sizes[2] not in (2, 4):
        return {}
    year_first = {"ymd": Date(first, middle, last)} if sizes == (2, 2, 2) else {}
    return {"dmy": Date(last, middle, first), "mdy": Date(last, first, middle), **year_first}


def _with_month(month: int, digits: list[str], tokens: list[str]) -> Readings:
    numbers = [int(digit) for digit in digits]
    if len(digits) == 1:
        return {"": Date(numbers[0], month, span=30)} if len(digits[0]) in (2, 4) else {}
    if len(digits) != 2:
        return {}
    if len(digits[0]) == 4:
        return {"": Date(numbers[0], month, numbers[1])}
    if len(digits[1]) == 2 and len(digits[0]) == 2 and tokens[0].isdecimal():
        return {"dMy": Date(numbers[1], month, numbers[0]), "yMd": Date(numbers[0], month, numbers[1])}
    return (
        {"dMy" if len(digits[1]) == 2 else "": Date(numbers[1], month, numbers[0])}
        if len(digits[1]) in (2, 4)
        else {}
    )


def _with_period(months: int, digits: list[str], tokens: list[str]) -> Readings:
    if len(digits) == 3 and len(digits[0]) == 4 and not months:
        return _weeks(*map(int, digits))
    if len(digits) != 2:
        return {}
    year_first = len(digits[0]) == 4 or (len(digits[0]) == 2 and tokens[0].isdecimal() and len(digits[1]) < 4)
    year, number = digits if year_first else digits[::-1]
    if len(year) != 4 and (len(year) != 2 or months != 3):
        return {}
    if not months:
        return _weeks(int(year), int(number))
    return (
        {"": Date(int(year), (int(number) - 1) * months + 1, span=months * 365 // 12)} if int(number) else {}
    )
