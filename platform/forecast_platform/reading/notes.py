"""Pieces of the notes and messages, and lists of words."""

from collections.abc import Iterable

import numpy as np

Notes = list[str]


def shown(cell: object) -> str:
    """A cell in quotes, cut short, with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(names: Iterable[object], most: int = 6) -> str:
    everything = list(names)
    more = f" and {len(everything) - most:,} more" if len(everything) > most else ""
    return ", ".join(map(shown, everything[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('series') else 's'}"


def moment(instant: int) -> str:
    text = np.datetime_as_string(np.datetime64(int(instant), "us"), unit="s")
    return str(text).replace("T", " ").removesuffix(" 00:00:00")


def vocabulary(text: str, separator: str = " ") -> frozenset[str]:
    return frozenset(text.split(separator))
