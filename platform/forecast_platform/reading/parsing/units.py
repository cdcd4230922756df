"""Units and words of scale that follow a number, and how they convert."""

import re
from collections.abc import Collection
from typing import NamedTuple

from forecast_platform.reading.parsing.numbers import CURRENCY, NARROW, QUANTITY


class Unit(NamedTuple):
    name: str
    dimension: str
    """Units of one dimension convert into each other."""
    size: float = 1.0


_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "h": 1e2}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_DATA = "k K M G T P Ki Mi Gi Ti Pi"
_PREFIXED = {
    "B": ("data", 1, _DATA),
    "b": ("data", 1 / 8, _DATA),
    "bit": ("data", 1 / 8, _DATA),
    "bps": ("data/s", 1 / 8, _DATA),
    "s": ("time", 1, "n µ μ u m"),
    "W": ("power", 1, "m k K M G T"),
    "Wh": ("energy", 3600, "k K M G T"),
    "J": ("energy", 1, "k M G T P"),
    "g": ("mass", 1, "µ μ u m k"),
    "t": ("mass", 1e6, "k M"),
    "m": ("length", 1, "m c k"),
    "l": ("volume", 1, "m c h"),
    "L": ("volume", 1, "m"),
    "V": ("voltage", 1, "m k"),
    "A": ("current", 1, "m k"),
    "Hz": ("frequency", 1, "k M G"),
    "Pa": ("pressure", 1, "h k M"),
    "bar": ("pressure", 1e5, "m"),
}
_NAMED = {
    "byte bytes": ("data", 1),
    "sec secs second seconds": ("time", 1),
    "min mins minute minutes": ("time", 60),
    "h hr hrs hour hours": ("time", 3600),
    "d day days": ("time", 86400),
    "week weeks": ("time", 604800),
    "lb lbs": ("mass", 453.59237),
    "oz": ("mass", 28.349523125),
    "tonne tonnes": ("mass", 1e6),
    "mi mile miles": ("length", 1609.344),
    "ft": ("length", 0.3048),
    "m³ m3": ("volume", 1000),
    "$ US$ USD": ("USD", 1),
    "€ EUR": ("EUR", 1),
    "£ Ł GBP": ("GBP", 1),
}
_UNITS = {
    prefix + base: Unit(prefix + base, dimension, size * _PREFIXES[prefix])
    for base, (dimension, size, prefixes) in _PREFIXED.items()
    for prefix in ("", *prefixes.split())
} | {name: Unit(names.split()[0], *measure) for names, measure in _NAMED.items() for name in names.split()}
_OTHER = re.compile(rf"{CURRENCY}|%|‰|°[CF]?|ppm|ppb|rpm|ops|iops|dBm?|mph|[^\W\d]+/\w+")
_SCALES = {
    word: 1000.0**power
    for power, words in enumerate(
        (
            "k thousand thousands tsd",
            "m mil mn mio million millions",
            "b bil bn mrd billion billions",
            "t tri tn trillion",
        ),
        1,
    )
    for word in words.split()
}


def unit_named(text: str) -> Unit | None:
    if text in _UNITS:
        return _UNITS[text]
    above, slash, below = text.partition("/")
    if slash and above in _UNITS:
        return Unit(text, f"{_UNITS[above].dimension}/{below}", _UNITS[above].size)
    if len(text) > 3 and text.lower() in _SCALES:
        return Unit(text.lower(), "count", _SCALES[text.lower()])
    return Unit(text, text) if _OTHER.fullmatch(text) else None


def read_suffix(suffix: str, before: str, others: Collection[str]) -> tuple[float, Unit | None] | None:
    """The scale and the unit of what follows a number, or None if it is neither.

    `before` is the currency in front. The column's `others` tell what B and m stand for.
    """
    text = suffix.strip()
    if not text:
        return 1.0, unit_named(before)
    dimensions = {
        unit.dimension for other in others if len(other.strip()) > 1 and (unit := unit_named(other.strip()))
    }
    scaled = any(other.strip() in ("k", "K", "M", "bn") for other in others)
    if text == "m" and "time" in dimensions:
        return 1.0, _UNITS["min"]
    billions = text == "B" and "data" not in dimensions and (scaled or suffix == text)
    millions = text == "m" and "length" not in dimensions and scaled
    unit = None if before or billions or millions else unit_named(text)
    if unit and unit.dimension != "count":
        return 1.0, unit
    for cut in range(min(len(text), 9), 0, -1):
        scale, rest = _SCALES.get(text[:cut].lower().rstrip(".")), text[cut:].strip()
        if scale and (not rest or (unit_named(rest) and (text[cut].isspace() or text[0] in "kKMBT"))):
            return scale, unit_named(rest or before)
    return (1.0, unit_named(before)) if before and re.fullmatch(CURRENCY, text) else None


def looks_like_quantity(cell: str) -> bool:
    """Whether a cell is a number with a unit, or a bound."""
    found = re.match(QUANTITY, cell.translate(NARROW), re.ASCII) if len(cell) < 60 else None
    return found is not None and read_suffix(found["scale"] + found["after"], found["before"], ()) is not None
