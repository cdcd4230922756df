"""The spellings of a number, and of a missing value."""

import re

from forecast_platform.reading.notes import vocabulary

MISSING = vocabulary(
    "|na|n/a|n.a.|n.a|n/d|nd|n.d.|k.a.|nan|-nan|nat|<na>|null|(null)|\\n|none|nil|missing|no data|"
    "not available|-|--|---|–|—|−|.|..|...|…|?|:|*|**|***|#n/a|#na|#nv|#n/d|#value!|"
    "#div/0!|#ref!|#num!|#name?|#null!|n/e|(blank)|(na)|undefined",
    "|",
)
CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£Ł¥₹₩₽₺₪₫฿¢₴₦₱￥]|USD|EUR|GBP|CHF|JPY|CNY|INR|AUD|CAD|BRL|SEK|NOK|DKK|PLN"
    r"|kr\.?|zł|Kč|Rs\.?)"
)
"""Ł is what £ becomes where Western text is taken for Central European."""
_GAP = "[ \xa0\u202f\u2009]"
GROUP = "[ \xa0\u202f\u2009'’]"
_FRONT = (
    rf"(?P<open>\(?)(?P<sign>[-+−–]?){_GAP}*(?P<before>{CURRENCY}?){_GAP}*(?P<inner>[-+−–(]?)"
    rf"(?P<digits>(?:\d{{1,3}}(?:{GROUP}\d{{3}})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)(?:[eE][-+]?\d+)?)"
)
_FLAG = r"(?P<flag> ?[*#†‡]+| [bcdefprsu]{1,3}| [EPR]| ?[ᴱᵖʳ]| ?\([a-zA-Z]\)| ?\[[a-zA-Z]\])?$"
_NUMBER = rf"^'?{_FRONT}[kKMBT]?\)?{_GAP}*(?:{CURRENCY}|%|°[CF]?|[kMG]Wh?|kg|km|mm)?[-)]?{_FLAG}"
QUANTITY = (
    rf"^'?(?P<bound>[<>]=?|[≤≥]|){_GAP}*{_FRONT}(?P<scale>[kKMBT]??)(?P<close>\)?)"
    rf"(?P<after>(?:{_GAP}*[^\d\s()*#†‡.,-][^()*#†‡]*?)??)(?P<end>(?:{_GAP}*[-)])?){_FLAG}"
)
"""A number with any unit, or a bound. Unlike a plain number it may be a label. It serves Python and Arrow."""
_EXPONENT = r"(?:[eE][-+]?\d+)?"
STYLES = {
    ".": rf"^(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}})(?:\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}$",
}
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""From full-width characters."""


def looks_like_number(cell: str) -> bool:
    if cell.isascii() and cell.replace(".", "", 1).isdecimal():
        return True
    found = re.match(_NUMBER, cell.translate(NARROW), re.ASCII)
    digits = re.sub(GROUP, "", found["digits"]) if found else ""
    return any(re.match(style, digits) for style in STYLES.values()) or cell.lower().lstrip("+-") == "inf"
