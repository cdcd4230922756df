"""Cutting each series, in time order, into a training, a validation and a test part."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from forecast_platform.data.ends import common_end, labels, longest_delay, shares_dates
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.errors import InputError

DEFAULT = "0.7,0.1,0.2"
_LEAST_STEPS = 3
_LEAST_TO_SCALE = 14
"""With fewer training steps, a series' deviation is too unsure to divide its errors by."""
_FORMS = "Write fractions (0.7,0.1,0.2), counts (8640,2880,2880) or counts from the end (rest,48,48)."


@dataclass(frozen=True)
class Parts:
    """For each series, the step at which each part ends. All are 0 for one that began too late for any."""

    train: Ints
    validation: Ints
    test: Ints

    @property
    def typical_train(self) -> float:
        """The median steps of a training part, among the series that have one."""
        return float(np.median(self.train[self.train > 0]))


@dataclass(frozen=True)
class Cuts:
    """The calendar positions at which validation and the test part begin, in all series."""

    validation: int
    test: int | None
    typical_steps: int
    """Of a series' training part."""

    @classmethod
    def of(cls, panel: Panel, parts: Parts, text: str | None) -> "Cuts | None":
        """Those that gave these parts. None where each series was cut by its own length."""
        scored = parts.validation > parts.train
        firsts, seconds = ((panel.starts + part)[scored] for part in (parts.train, parts.validation))
        if (text and _counts(text)) or not scored.any() or np.ptp(firsts):
            return None
        test = int(seconds.max()) if (parts.test > parts.validation).any() else None
        return cls(int(firsts[0]), test, int(np.median(parts.train[scored])))

    def parts(self, panel: Panel) -> Parts:
        lengths = panel.lengths
        train = np.clip(self.validation - panel.starts, 0, lengths)
        validation = lengths if self.test is None else np.clip(self.test - panel.starts, 0, lengths)
        young = (train < lengths) & (train < np.clip(self.typical_steps // 2, 2, _LEAST_TO_SCALE))
        return Parts(*(np.where(young, 0, part) for part in (train, validation, lengths)))


def split_by_date(panel: Panel, text: str | None, horizon: int) -> tuple[Parts, list[str]]:
    """Cuts all the series at the same two dates, so that none trains on a date on which another is scored.

    Counts, and series that do not share their dates, are cut by each series' own length.
    """
    lengths, end = panel.lengths, common_end(panel, horizon)
    if panel.aligned or (text and _counts(text)):
        return split_by_length(lengths, text, horizon)
    live = panel.ends >= end - longest_delay(panel, horizon)
    longest = int((end - panel.starts)[live].max())
    if not shares_dates(panel, horizon) or longest <= 3 * horizon < lengths.max() // 2:
        parts, notes = split_by_length(lengths, text, horizon)
        apart = "The series end far apart, so each is split by its own length, and not at shared dates."
        return parts, [apart] * panel.calendar.dated + notes

    length = min(longest, _typical_length(panel, end, text, horizon))
    typical, notes = split_by_length(np.full(len(panel), length), text, horizon)
    first, second = (end - length + int(part[0]) for part in (typical.train, typical.validation))
    parts = Cuts(first, second if second < end else None, int(typical.train[0])).parts(panel)
    young = parts.train == 0
    if not (parts.validation - parts.train >= (typical.validation - typical.train + 1) // 2).any():
        return split_by_length(lengths, text, horizon)

    validation_from, test_from = labels(panel, np.array([first, second]))
    notes.append(
        f"All series are cut at the same dates: validation begins at {validation_from}"
        + (f", and the test part at {test_from}." if second < end else ".")
    )
    if young.any():
        notes.append(
            f"{int(young.sum()):,} of {len(panel):,} series, such as {panel.ids[young.argmax()]!r}, begin "
            "too late for the training part. They are not scored, but the refit learns from them, and they "
            "are forecast."
        )
    return parts, notes


def _typical_length(panel: Panel, end: int, text: str | None, horizon: int) -> int:
    """The length of a series up to `end` whose split, applied to all, holds out its share of all the rows.

    Given fractions are not widened, so it is at least what leaves a horizon in each part.
    """
    shares = _numbers(text or DEFAULT)[1]
    first = int(panel.starts.min())
    began, ended = (
        np.bincount(np.minimum(positions, end) - first, minlength=end - first + 1)
        for positions in (panel.starts, panel.ends)
    )
    rows_back = np.cumsum(np.cumsum(began - ended)[-2::-1])
    held_out = int(np.searchsorted(rows_back, float(1 - shares[0]) * rows_back[-1])) + 1
    length = int(rows_back[-1]) * held_out // int(rows_back[held_out - 1])
    least = math.ceil((horizon + 1) / min(share for share in shares if share)) if text else _LEAST_STEPS
    return max(length, least)


def split_by_length(lengths: Ints, text: str | None, horizon: int) -> tuple[Parts, list[str]]:
    return split(lengths, text, horizon) if text else default_split(lengths, horizon)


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


def _numbers(text: str) -> tuple[bool, list[Fraction]]:
    """Whether the split begins with `rest`, and its numbers: whole counts, or fractions that sum to 1."""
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
    whole = all(number.denominator == 1 for number in numbers)
    if not whole and (from_end or abs(float(sum(numbers)) - 1) > 1e-6):
        raise InputError(f"--split {text} is neither whole counts nor fractions that sum to 1. {_FORMS}")
    return from_end, numbers


def _counts(text: str) -> bool:
    return all(number.denominator == 1 for number in _numbers(text)[1])


def _sizes(lengths: Ints, text: str) -> tuple[Ints, Ints, Ints]:
    from_end, numbers = _numbers(text)
    if _counts(text):
        *first, validation, test = (np.full(len(lengths), int(number)) for number in numbers)
        if not from_end and sum(numbers) > int(lengths.max()):
            raise InputError(
                f"--split {text} counts {int(sum(numbers)):,} steps, and the longest series has "
                f"{lengths.max():,}. Lower the counts, or give fractions."
            )
        return (lengths - validation - test if from_end else first[0]), validation, test

    shares = [number.limit_denominator(10**6) for number in numbers]
    train, _, test = (lengths * share.numerator // share.denominator for share in shares)
    return train, lengths - train - test, test


def _too_short(text: str, horizon: int, room: dict[str, int]) -> str:
    part = min(room, key=room.__getitem__)
    return (
        f"A horizon of {horizon:,} is too long for --split {text}: the {part} part has room for "
        f"{max(room[part], 0):,} steps. Shorten --horizon, or widen that part."
    )
