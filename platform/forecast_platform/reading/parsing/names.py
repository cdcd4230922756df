"""What the name of a column says about its role."""

import re
from collections.abc import Iterable

from forecast_platform.reading.notes import vocabulary
from forecast_platform.reading.table import fold, words

_PARTS = {
    "year": "year yr yy yyyy jahr année annee año ano anno jaar rok år год 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mo mon mm monat mois mes mês mese maand месяц 月",
    "week": "week wk weekofyear isoweek epiweek woche kw semaine semana settimana",
    "doy": "doy dayofyear",
    "day": "day dy dd dom dayofmonth tag jour dia día giorno dag день 日",
    "hour": "hour hr hh he hourending hourofday stunde heure hora ora uur час",
    "minute": "minute mn mi minuto",
    "second": "second sec ss",
    "weekday": "weekday dow dayofweek wochentag",
}
_PART_OF = {word: part for part, known in _PARTS.items() for word in known.split()}
_DATE = vocabulary(
    "ds date dates datetime timestamp time dt ts epoch unix unixtime period datum zeit "
    "zeitstempel uhrzeit fecha dato tarih дата время 日期 时间 日付 yearmonth "
    "yyyymm yyyymmdd yearweek timeperiod"
)
_COUNTER = vocabulary("t step timestep idx timeidx timeindex tick")
_ROW_NUMBER = re.compile(
    r"column_1|unnamed: 0|index|level_0|rownames?|row( ?(id|number))?|id|no\.?|nr\.?|#|x|instant|record"
    r"|\.\.\.1"
)
_SERIAL = vocabulary(
    "id code sku zip key no nr nbr nummer receipt invoice ean gtin upc barcode serial ref mpan wban"
)
_ID = _SERIAL | vocabulary(
    "store shop item product dept department station stn site sensor meter device series ticker symbol "
    "customer client region zone number account order transaction ticket"
)
_AMOUNT = vocabulary(
    "sales sale sold revenue turnover units quantity qty orders amount umsatz menge absatz ventes ventas"
)
CURRENCY_NAMES = vocabulary("currency währung devise moneda")
_UNIT = CURRENCY_NAMES | vocabulary("unit units uom einheit unité unidad")
CONVENTIONAL_IDS = ("unique_id", "series_id", "item_id", "series", "series_name", "ticker", "symbol", "id")
CONVENTIONAL_TARGETS = ("y", "target", "value", "obs_value", "values", "series_value")
_TOTAL = re.compile(
    r"(grand |sub-?)?totals?\b.*|.*\btotal|sum|summe|gesamt\w*|insgesamt|average|avg|mean|min|max|"
    r"totale|totaal|suma|итого|合计|合計|annual|all"
)


def part_of(name: str) -> str | None:
    """Which part of a date a column of this name holds."""
    parts = [word for word in words(name) if word not in ("number", "num", "no", "calendar", "iso", "fiscal")]
    return _PART_OF.get("".join(parts))


def parts_of(columns: Iterable[str]) -> dict[str, str | None]:
    """As `part_of`, where `mm` after the hour is the minute."""
    parts: dict[str, str | None] = {}
    previous = None
    for name in columns:
        previous = parts[name] = "minute" if previous == "hour" and fold(name) == "mm" else part_of(name)
    return parts


def is_date_name(name: str) -> bool:
    """Whether the name is that of a time, like `order_date`, and not of a duration, like `lead_time`."""
    parts = words(name)
    strong = set(parts) & (_DATE - {"time", "period", "dt", "ts", "zeit"})
    with_unit = len(parts) > 1 and parts[0] == "time" and len(parts[1]) < 5
    return bool(strong) or "".join(parts) in _DATE or with_unit


def counted_period(name: str) -> str | None:
    """The period that a column such as `Nth day` counts from the start of a report."""
    parts = words(name)
    return parts[1] if len(parts) == 2 and parts[0] == "nth" else None


def is_time_name(name: str) -> bool:
    counter = "".join(words(name)) in _COUNTER or counted_period(name)
    return bool(is_date_name(name) or part_of(name) or counter)


def is_clock_name(name: str) -> bool:
    """Whether a column of this name may number the steps of a day."""
    return re.fullmatch(r"time|hhmm|(settlement|trading)?[ _]?(period|interval)", fold(name)) is not None


def is_unit_name(name: str) -> bool:
    return not _UNIT.isdisjoint(parts := words(name)) and {"price", "cost", "sold"}.isdisjoint(parts)


def is_amount_name(name: str) -> bool:
    """Whether a column of this name holds what adds up over time, as sales do."""
    parts = words(name)
    return not _AMOUNT.isdisjoint(parts) and {"price", "rate", "mean", "average", "avg", "per"}.isdisjoint(
        parts
    )


def is_end_name(name: str) -> bool:
    return bool(set(words(name)) & {"end", "to", "bis", "until", "fin", "updated", "modified"})


def is_row_number_name(name: str) -> bool:
    return _ROW_NUMBER.fullmatch(fold(name)) is not None


def is_id_name(name: str) -> bool:
    parts = words(name)
    return bool(parts) and parts[-1] in _ID


def is_serial_name(name: str) -> bool:
    """Unlike `store` or `meter`, such a name cannot be that of a series in a wide table."""
    *front, last = words(name) or [""]
    numbered = last == "number" or name.endswith("#")
    return (last in _SERIAL and bool(front or len(last) > 2)) or (
        numbered and not _ID.isdisjoint(words(name)[:1]) and fold(name) != "number"
    )


def is_place_name(name: str) -> bool:
    return fold(name) in ("latitude", "longitude", "lat", "lon", "elevation")


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(fold(cell).rstrip(": ")) is not None
