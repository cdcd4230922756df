"""The explanation that users hold, and which model and rows each of its tables comes from."""

import math
import os
from dataclasses import dataclass

import pandas as pd

from forecast_platform.data.export import check_destination, csv_bytes
from forecast_platform.data.new_items import without_borrowed_rows
from forecast_platform.data.panel import Panel
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import point_metric
from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.explanation.components import (
    COLUMNS,
    Components,
    components_of,
    joined_components,
)
from forecast_platform.forecaster.explanation.covariates import covariates_of
from forecast_platform.forecaster.explanation.importance import importance_of, importance_table
from forecast_platform.forecaster.explanation.structure import covariate_weights_table, tree_table
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.latest import LatestWindows, over_latest_windows
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.states import for_few
from forecast_platform.notes import WarningNote

_TABLES = ("components", "importance", "covariate_weights", "tree")
_LEAST_UNSEEN_WINDOWS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """Why a model forecasts what it does. A table that does not apply has its columns, and no rows."""

    components: pd.DataFrame
    """`unique_id`, `ds`, `component`, `value`. At each step, the values add up to the forecast."""
    importance: pd.DataFrame
    """`covariate`, `importance`: by how much `score` grows when the covariate is shuffled."""
    covariate_weights: pd.DataFrame
    """`member`, `covariate`, `weight`: how TreeDRNet mixes each input column into the target."""
    tree: pd.DataFrame
    """`member`, `node`, `parent`, `unique_id`, `height`: how CATN groups the series."""
    metric: str
    score: float | None
    """In `metric`, with nothing shuffled. None if no importance was measured."""
    notes: tuple[str, ...]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By name: the components, the importance, and those of the others that have rows."""
        tables = {name: getattr(self, name) for name in _TABLES}
        return {name: table for name, table in tables.items() if len(table) or name in _TABLES[:2]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the `tables` into a folder, on a disk or in S3, as CSV files named after them."""
        folder = destination(path)
        for name in _TABLES:
            file, content = f"{name}.csv", csv_bytes(getattr(self, name))
            if name in self.tables:
                folder.write(file, content)
            elif folder.has(file) and folder.read(file).startswith(content):
                # By its header it is an earlier explanation's, and would pass for this one's.
                folder.remove(file)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(table):,} rows" for name, table in self.tables.items())
        return "\n".join([f"Explanation({sizes})", *self.notes])


def destination(path: str | os.PathLike[str]) -> Folder:
    """Refuses a folder in which the tables could not be written."""
    folder = Folder.at(path)
    if folder.name.lower().endswith((".csv", ".parquet")) or (folder.local and folder.local.is_file()):
        raise InputError(f"An explanation is several tables, and {folder} is a file's name. Give a folder.")
    for file in files_in(folder):
        check_destination(file)
    return folder


def files_in(folder: Folder) -> list[str]:
    """Those that saving an explanation may write or remove."""
    return [str(folder / f"{name}.csv") for name in _TABLES]


def explanation_of(
    fitted: Fitted,
    data: Table | None,
    future: Table | None,
    spec: DataSpec,
    seed: int,
    scored: tuple[Fitted, Panel] | None = None,
    runner: Runner | None = None,
) -> Explanation:
    """`scored` is an experiment's model that never saw the test part, with the experiment's rows.

    Importance is measured with those, or else with `fitted` on `data`.
    """
    whole = fitted.layout if fitted.states else None
    if whole:
        fitted, future = for_few(fitted, data, future, spec)
    panel, notes = fitted.given(data, future, spec)
    if whole and data is None:
        notes.append(
            f"The components are of {len(panel):,} of the {whole.series:,} series. --data names others."
        )
    known, components = fitted.known_ahead(panel), pd.DataFrame(columns=list(COLUMNS))
    if known.refusal and future is not None:
        raise InputError(known.refusal)
    if known.refusal:
        notes.append(WarningNote(f"there is no forecast to split into components. {known.refusal}"))
    else:
        shards, about = over_latest_windows(fitted, panel, known, lambda _: _components, runner or Runner())
        components, notes = joined_components(shards), [*notes, *about]

    scored = scored or (None if data is None else (fitted, without_borrowed_rows(panel)))
    importance, score, about = _importance(fitted, scored, seed)
    return Explanation(
        components,
        importance,
        covariate_weights_table(fitted),
        tree_table(fitted),
        point_metric(fitted.task.metric),
        score,
        (*notes, *about),
    )


def _components(blend: Blend, latest: LatestWindows) -> Components:
    labels, values = components_of(blend, latest.dataset, latest.indices)
    return labels[latest.delivered], {name: steps[latest.delivered] for name, steps in values.items()}


def _importance(
    fitted: Fitted, scored: tuple[Fitted, Panel] | None, seed: int
) -> tuple[pd.DataFrame, float | None, list[str]]:
    """The table, the score with nothing shuffled, and notes."""
    covariates = covariates_of(fitted.encoding, fitted.task)
    if not any(one.reaches(bag.shape) for one in covariates for bag in fitted.blend.bags):
        notes = ["No member takes covariates, so each has an importance of 0."] if covariates else []
        return importance_table(covariates, 0.0), None, notes
    unmeasured = importance_table(covariates, math.nan), None
    if scored is None:
        return *unmeasured, [
            WarningNote("a bundle holds no data to measure importance on. Give some with --data.")
        ]
    problem, part, rows = _rows_to_score(*scored)
    if not len(problem.windows(part)):
        return *unmeasured, [WarningNote("the data is too short to measure importance on. Give more rows.")]
    blend = scored[0].blend.cheap
    measured = importance_of(blend, problem, part, seed)
    if math.isnan(measured.score):
        metric = point_metric(fitted.task.metric)
        return *unmeasured, [
            WarningNote(f"{metric} is undefined on these rows, and so is importance. Give others.")
        ]
    notes = [rows.format(f"{measured.windows:,} window{'s' * (measured.windows != 1)}")]
    if fitted.blend.cheap is not fitted.blend:
        notes.append(
            "Importance leaves out the pretrained members, which are too slow for its many forecasts."
        )
    return measured.table, measured.score, notes


def _rows_to_score(fitted: Fitted, panel: Panel) -> tuple[Problem, Part, str]:
    """Validation, or else rows that the model never saw, or else the latest; and a note that says which."""
    if problem := fitted.own_split(panel):
        return problem, "validation", "Importance is measured on {} of the validation part."
    problem = fitted.unseen(panel)
    if len(problem.windows("test")) >= _LEAST_UNSEEN_WINDOWS:
        return problem, "test", "Importance is measured on {} that the model was not trained or chosen on."
    return (
        fitted.last_fifth(panel),
        "test",
        WarningNote(
            "importance is measured on {} in the last fifth of the data. The model has seen those rows, "
            "so a covariate that it overfitted looks important. Newer rows give a fairer measure."
        ),
    )
