"""Covariate columns as numbers or categories."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from forecast_platform.data.panel import Covariates, Floats, Ints
from forecast_platform.notes import WarningNote
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.parsing.numbers import MISSING
from forecast_platform.reading.table import Table, fold, is_text, labels

# As labels these may well mean something: North America, no promotion.
_NO_LABEL = MISSING - {"na", "none", "nil", "nd"}


def read_covariates(
    table: Table,
    numbers: Numbers,
    columns: Sequence[str],
    like: Covariates | None,
    notes: Notes,
    groups: Ints,
) -> Covariates:
    """One row for each of the table's. With `like`, the columns keep its names, kinds and codes."""
    names = tuple(columns) if like is None else like.names
    values = np.empty((len(table), len(names)))
    categories = {}
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        if name in like.categories if like is not None else _is_categorical(table, numbers, column):
            seen = like.categories[name] if like is not None else ()
            values[:, index], categories[name] = _coded(table, column, seen, numbers.missing_words)
            if like is not None and not table.shard_of and (unseen := categories[name][len(seen) :]):
                notes.append(f"{name!r} has categories that the model never saw: {listed(unseen)}.")
        else:
            history = None if like is None else like.values[:, like.names.index(name)]
            values[:, index] = numbers.read((column,), notes, groups, history=history)[0]
    if categories and like is None:
        notes.append(f"Took {listed(categories)} as categorical.")
    if empty := [name for name, column in zip(names, values.T, strict=True) if np.isnan(column).all()]:
        notes.append(WarningNote(f"there are no values in {listed(empty)}."))
    return Covariates(values, names, categories)


def _is_categorical(table: Table, numbers: Numbers, name: str) -> bool:
    cells = table.columns[name]
    if name in table.categorical or not numbers.is_numeric(name):
        return True
    return is_text(cells) and bool(pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py())


def _coded(
    table: Table, name: str, seen: tuple[str, ...], missing: set[str]
) -> tuple[Floats, tuple[str, ...]]:
    """Spellings that differ only in case or blanks are one category: the model's, or else the commonest."""
    codes, texts = labels(table.columns[name])
    spelling: dict[str, str] = {}
    for text in (*seen, *(texts[code] for code in np.argsort(-np.bincount(codes), kind="stable"))):
        spelling.setdefault(fold(text), text)
    index, absent = {text: code for code, text in enumerate(seen)}, _NO_LABEL | missing
    recoded = [
        np.nan
        if text.lower() in absent
        else index.setdefault(text if text in index else spelling[fold(text)], len(index))
        for text in texts
    ]
    return np.array(recoded, float)[codes], tuple(index)
