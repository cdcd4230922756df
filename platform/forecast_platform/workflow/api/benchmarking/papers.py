"""Rows of the papers' tables: each is one configuration, trained by its paper's protocol."""

import hashlib
import json
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.progress import listener
from forecast_platform.members.registry import recipe_of
from forecast_platform.workflow import validation
from forecast_platform.workflow.api.benchmarking.experiments import fit_side_by_side, fitted
from forecast_platform.workflow.api.benchmarking.suite import Row
from forecast_platform.workflow.options import EnsembleOptions, FitOptions
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.validation import Options

_TOLERANCE = 1.05


def chosen_rows(rows: Mapping[str, Row], given: Options) -> dict[str, Row]:
    """Those that `--only` names or matches, with the rows that they are set against."""
    for key in sorted(given.keys() & {"time_budget", "pretrained", "trials"}):
        raise InputError(f"A paper's row trains as the paper says. Leave out --{key.replace('_', '-')}.")
    wanted: set[str | None] = set()
    for pattern in validation.listed(given.get("only", ())) or ["*"]:
        if not (names := [name for name in rows if fnmatchcase(name, pattern)]):
            raise InputError(f"The suite has no row {pattern!r}. {suggest(pattern, rows)}")
        wanted.update(names)
    for name, row in reversed(list(rows.items())):
        if name in wanted:
            wanted.add(row.against)
            _configuration(row)
    return {name: row for name, row in rows.items() if name in wanted}


def paper_table(
    prefix: str, rows: Mapping[str, Row], files: Mapping[str, Path], given: Options
) -> pd.DataFrame:
    """Our score beside the published one, for each row that has its file."""
    plans = {name: _experiments(prefix, rows[name], file, given) for name, file in files.items()}
    fit_side_by_side(
        {key: one for plan in plans.values() for key, one in plan.items() if "n" not in one[1]}, given
    )
    cells: dict[str, dict[str, Any]] = {}
    for name, plan in plans.items():
        row = rows[name]
        listener().say(f"Row {name}")
        results = [fitted(experiment, *one, given) for experiment, one in plan.items()]
        scores = [_score(name, row, result) for result in results]
        cells[name] = (
            {"row": name, "paper": row.paper, "table": row.table, "metric": row.metric}
            | {"ours": fmean(scores), "by_seed": scores, "published": row.published}
            | {"verdict": _verdict(row, fmean(scores))}
            | _gain(row, scores, cells.get(row.against or ""))
            | {"note": row.note, "seconds": sum(result.seconds for result in results)}
            | {"experiments": [result.name for result in results]}
        )
    return pd.DataFrame(list(cells.values()))


def _experiments(prefix: str, row: Row, file: Path, given: Options) -> dict[str, tuple[Path, Options]]:
    """The data and the options of each seed's, by its name."""
    stem, first = f"{prefix}-{row.model}-{_digest(row, file)}", given.get("seed", 0)
    return {
        f"{stem}-seed{seed}": (file, row.options | {"seed": seed}) for seed in range(first, first + row.seeds)
    }


def _configuration(row: Row) -> Options:
    """The row's checked options, with its preset and defaults spelt out."""
    options = validation.checked(EnsembleOptions if "n" in row.options else FitOptions, row.options)
    settings = recipe_of(row.model, validation.settings(options), options.get("preset")).settings
    return options | {"settings": settings, "preset": None}


def _digest(row: Row, file: Path) -> str:
    """Rows that train the same thing share its experiments, and a changed row gets new ones."""
    configuration = json.dumps(_configuration(row), sort_keys=True, default=str)
    return hashlib.sha256(configuration.encode() + file.read_bytes()).hexdigest()[:10]


def _score(name: str, row: Row, result: Result) -> float:
    if row.replicas:
        score = result.by_replicas.get("test", {}).get(row.replicas) if row.metric == result.metric else None
    else:
        score = (result.test or {}).get(row.metric)
    if score is None:
        sizes = ", and replicas of 1, 10, 20, 40 or 80 within n, under the fit's metric" * bool(row.replicas)
        raise InputError(f"The row {name!r} has no {row.metric} on test. It needs a test part{sizes}.")
    return score


def _verdict(row: Row, score: float) -> str:
    if row.published is None:
        return "no figure"
    if not row.same_data:
        return "other data"
    return "reproduced" if score <= _TOLERANCE * row.published else "missed"


def _gain(row: Row, scores: list[float], other: Mapping[str, Any] | None) -> dict[str, Any]:
    """By how much the row's score is lower than that of the row which it is set against."""
    if other is None:
        return dict.fromkeys(("against", "gain", "gain_by_seed", "published_gain"))
    # A row of one seed, such as ridge's, stands against each of ours.
    seeds = other["by_seed"] * (len(scores) if len(other["by_seed"]) == 1 else 1)
    return {
        "against": row.against,
        "gain": other["ours"] - fmean(scores),
        "gain_by_seed": [theirs - ours for theirs, ours in zip(seeds, scores, strict=False)],
        "published_gain": other["published"] - row.published
        if other["published"] and row.published
        else None,
    }
