"""The two ways in which a command fails on purpose, and a fault that only loses a worker."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The request cannot be met as given. The message names the cause and the remedy. Exit status 2."""


class WorkError(RuntimeError):
    """The request was sound but the work failed. Exit status 1."""


class GpuFull(RuntimeError):
    """Other processes hold a worker's GPU memory. Neither its job nor its installation is to blame."""

    REASON = "Other processes held its GPU's memory; `nvidia-smi` on its node lists them."

    def __str__(self) -> str:
        return self.REASON


def suggest(word: str, options: Iterable[str], *, most: int = 20) -> str:
    """A sentence that offers the nearest of `options` to a misspelt word, or else lists them."""
    known = list(options)
    folded = {option.casefold().strip(): option for option in known}
    if near := difflib.get_close_matches(word.casefold().strip(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    more = f" and {len(known) - most} more" if len(known) > most else ""
    return f"Choose from: {', '.join(known[:most])}{more}."
