"""The columns of --weight and --exclude, which say how much each row counts."""

import numpy as np

from forecast_platform.data.panel import Covariates, Floats, Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.columns.roles import Roles
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.notes import Notes, counted, listed, shown, vocabulary
from forecast_platform.reading.parsing.numbers import MISSING
from forecast_platform.reading.table import Table, fold, labels

_YES = vocabulary("1 1.0 1,0 1.00 1,00 true t yes y x ja j wahr oui vrai si sí verdadero")
_NO = vocabulary("0 0.0 0,0 0.00 0,00 false f no n nein falsch non faux falso") | MISSING | {""}


def read_marks(
    table: Table, roles: Roles, spec: DataSpec, groups: Ints, notes: Notes, *, newer: bool
) -> Covariates:
    """For each row, its `weight` and its `exclude`, where the table has those columns."""
    marks = {}
    if roles.weight:
        marks["weight"] = read_weights(table, roles.weight[0], spec, groups, notes, newer=newer)
    if roles.exclude:
        marks["exclude"] = _marked(table, roles.exclude[0])
    return Covariates(np.stack([*marks.values()], 1), tuple(marks)) if marks else Covariates.none(len(table))


def read_weights(
    table: Table, name: str, spec: DataSpec, groups: Ints, notes: Notes, *, newer: bool
) -> Floats:
    # A weight of -1 must be refused, and not pass for a code that means missing.
    numbers = Numbers(table, spec.model_copy(update={"keep_codes": True, "codes": ()}), newer=newer)
    if not numbers.is_numeric(name):
        texts = listed(filter(None, labels(table.columns[name])[1]), 3)
        raise InputError(
            f"The column {name!r} (--weight) holds {texts}, and a weight is a number. "
            "Give a column such as a price or a margin."
        )
    (weights,) = numbers.read((name,), notes, groups)
    if len(negative := np.flatnonzero(weights < 0)):
        raise InputError(
            f"The column {name!r} (--weight) has {counted(len(negative), 'negative weight')}, first "
            f"{weights[negative[0]]:g} at {table.where(negative[0])}. Give weights from 0 up."
        )
    return weights


def _marked(table: Table, name: str) -> Floats:
    """1 or 0. Beside empty cells alone, any one word is a mark."""
    codes, texts = labels(table.columns[name])
    words = [fold(text) for text in texts]
    filled = set(words) - {""}
    word = len(filled) == 1 and "" in words and not any(map(str.isdigit, "".join(filled)))
    if not word and (odd := [code for code, text in enumerate(words) if text not in _YES | _NO]):
        row = int(np.argmax(np.isin(codes, odd)))
        raise InputError(
            f"The column {name!r} (--exclude) holds {shown(texts[codes[row]])} at {table.where(row)}. Mark "
            "the rows to exclude with 1, true, yes or x, and the others with 0, false, no or nothing."
        )
    return np.array([text not in _NO for text in words], float)[codes]
