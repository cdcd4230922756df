"""Cutting each series, in time order, into a training, a validation and a test part."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from forecast_platform.data.panel import Ints
from forecast_platform.errors import InputError

DEFAULT = "0.7,0.1,0.2"
_LEAST_STEPS = 3
_FORMS = "Write fractions (0.7,0.1,0.2), counts (8640,2880,2880) or counts from the end (rest,48,48)."


@dataclass(frozen=True)
class Parts:
    """For each series, the step at which each part ends."""

    train: Ints
    validation: Ints
    test: Ints


def default_split(lengths: Ints, horizon: int) -> tuple[Parts, list[str]]:
    """The default shares, with the parts widened or shrunk to suit each series, and notes for the user."""
    if (longest := int(lengths.max())) < _LEAST_STEPS:
        raise InputError(
            f"The longest series has {longest} step{'s' * (longest > 1)}, and training and validation need "
            f"{_LEAST_STEPS}. Bring more data."
        )
    _, validation, test = _sizes(lengths, DEFAULT)
    # Origins beyond the first, as far as training keeps two horizons. They come out of the test part first.
    wanted = horizon + np.clip((lengths - 4 * horizon) // 4, 0, horizon // 2)
    widened = (validation < wanted) | (test < horizon)
    test = np.maximum(test - np.maximum(wanted - validation, 0), horizon)
    validation = np.maximum(validation, wanted)
    if np.median(lengths) > 3 * horizon:
        shrunk = np.zeros(len(lengths), bool)
    else:
        shrunk = (lengths <= 3 * horizon) & (lengths >= _LEAST_STEPS)
        validation = np.where(shrunk, np.minimum(lengths * 2 // 5, horizon + horizon // 2), validation)
        test = np.where(shrunk, 0, test)
    unscored = lengths - validation - test < 2
    train = np.where(unscored, lengths, lengths - validation - test)
    parts = Parts(train, np.minimum(train + validation, lengths), lengths)

    def some(which: np.ndarray) -> str:
        return f"{int(which.sum()):,} of {len(lengths):,} series"

    notes = []
    if (widened := widened & ~shrunk & ~unscored).any():
        notes.append(
            f"The default split leaves too little for the horizon in {some(widened)}, so it was widened "
            f"there: validation has up to {validation[widened].max():,} steps, and the test part "
            f"{test[widened].max():,}."
        )
    if shrunk.any():
        notes.append(
            f"{some(shrunk)} are too short for three parts of a horizon each, so they have no test part. Up "
            f"to {validation[shrunk].max():,} last steps are validation, whose scores flatter the model."
        )
    if unscored.any():
        notes.append(f"{some(unscored)} are too short for the split. They are forecast, but not scored.")
    return parts, notes


def split(lengths: Ints, text: str | None, horizon: int) -> tuple[Parts, list[str]]:
    """The parts, and notes for the user. Refuses a split that leaves nothing to train on or to score.

    With no text, this is the default of preprocessing 1.
    """
    train, validation, test = _sizes(lengths, text or DEFAULT)
    wants_test = text is None or float(text.split(",")[2]) > 0
    notes = []
    widened = np.zeros(len(lengths), bool)
    if text is None:
        widened = np.minimum(validation, test) < horizon
        validation, test = np.maximum(validation, horizon), np.maximum(test, horizon)
        train = lengths - validation - test

    # A series with no room for the held-out parts is not scored, and still gets a forecast.
    short = train < 2
    train = np.where(short, lengths, train)
    parts = Parts(
        train, *(np.minimum(lengths, end) for end in (train + validation, train + validation + test))
    )

    room = {
        "training": int(parts.train[~short].max(initial=0)) - 1,
        "validation": int((parts.validation - parts.train).max()),
    } | ({"test": int((parts.test - parts.validation).max())} if wants_test else {})
    if min(room.values()) < horizon:
        raise InputError(_too_short(text or DEFAULT, horizon, room))

    if count := int((widened & ~short).sum()):
        notes.append(
            f"The default split would leave a part shorter than the horizon in {count:,} of {len(lengths):,} "
            f"series, so it was widened to {horizon:,} steps there."
        )
    if count := int((parts.validation - parts.train < horizon).sum()):
        notes.append(
            f"{count:,} of {len(lengths):,} series are too short for the split. "
            "They are forecast, but not scored."
        )
    if left := int((lengths - parts.test).max()):
        notes.append(f"The split leaves the last {left:,} steps out of the scores.")
    return parts, notes


def _sizes(lengths: Ints, text: str) -> tuple[Ints, Ints, Ints]:
    words = [word.strip().lower() for word in text.split(",")]
    from_end = words[0] == "rest"
    try:
        numbers = [Fraction(str(float(word))) for word in words[from_end:]]
    except ValueError:
        numbers = []
    if len(words) != 3 or not numbers or min(numbers) < 0 or max(numbers) > 10**12:
        raise InputError(f"Cannot read --split {text}. {_FORMS}")
    if numbers[-2] == 0 or numbers[0] == 0:
        raise InputError(f"--split {text} leaves a part empty. Only the test part may be 0.")

    if all(number.denominator == 1 for number in numbers):
        *first, validation, test = (np.full(len(lengths), int(number)) for number in numbers)
        if not from_end and sum(numbers) > int(lengths.max()):
            raise InputError(
                f"--split {text} counts {int(sum(numbers)):,} steps, and the longest series has "
                f"{lengths.max():,}. Lower the counts, or give fractions."
            )
        return (lengths - validation - test if from_end else first[0]), validation, test

    if from_end or abs(float(sum(numbers)) - 1) > 1e-6:
        raise InputError(f"--split {text} is neither whole counts nor fractions that sum to 1. {_FORMS}")
    shares = [number.limit_denominator(10**6) for number in numbers]
    train, _, test = (lengths * share.numerator // share.denominator for share in shares)
    return train, lengths - train - test, test


def _too_short(text: str, horizon: int, room: dict[str, int]) -> str:
    part = min(room, key=room.__getitem__)
    return (
        f"A horizon of {horizon:,} is too long for --split {text}: the {part} part has room for "
        f"{max(room[part], 0):,} steps. Shorten --horizon, or widen that part."
    )
