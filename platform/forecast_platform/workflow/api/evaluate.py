"""Backtest a fitted model. This needs neither Ray nor MLflow."""

import time
from typing import Any, Unpack

import numpy as np
import pandas as pd

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.data.panel import Floats
from forecast_platform.data.problem import Part
from forecast_platform.errors import InputError
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.backtest import backtest, scores_to_compare
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.prediction import Prediction
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.workflow import validation
from forecast_platform.workflow.baselines import baselines_for
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import EvaluateOptions
from forecast_platform.workflow.results import Evaluation, Member, stored_result
from forecast_platform.workflow.scoring import window_counts
from forecast_platform.workflow.workspace import Workspace

_MOST_ROWS = 20_000_000


def evaluate(
    name: Name = None, *, data: Table | None = None, **options: Unpack[EvaluateOptions]
) -> Evaluation:
    """Backtest on rows that the model never saw: the experiment's test part, or the later rows of `data`."""
    heard, given = listener(), validation.checked(EvaluateOptions, options)
    if "out" in given:
        check_destination(given["out"])
    levels, found = validation.levels(given), Located.of(name, Workspace.of(given))
    fitted, experiment = bundle.read(found.scored), found.experiment
    spec = validation.data_spec(given, fitted.task.data)
    if "out" in given:
        protect_inputs([given["out"]], found, spec, data, None)
    if data is not None:
        panel, notes = fitted.read(data, spec)
    elif experiment:
        panel, notes = experiment.panel, []
    else:
        raise InputError("A bundle holds no data to score. Give it some with --data.")

    problem = fitted.own_split(panel)
    if problem is None:
        problem = fitted.held_out(panel)
        notes.append("Only rows after those that the model was trained and chosen on are scored.")
    dataset = WindowDataset(problem)
    candidates: tuple[Part, ...] = ("validation", "test")
    parts = [part for part in candidates if len(problem.windows(part))]
    if "test" not in parts:
        notes.append(
            "Warning: there is no test part. The model was chosen on validation, so that flatters it."
        )
    for note in notes:
        heard.note(note)

    past = _PastForecasts(dataset, parts[-1], given.get("every", 1)) if "out" in given else None
    backtests = {
        part: backtest(
            fitted.blend,
            dataset,
            part,
            fitted.calibration,
            levels,
            past if part == parts[-1] else None,
            validation.quantiles(given),
        )
        for part in parts
    }
    if past:
        write_table(past.table(), given["out"])
    stored = stored_result(experiment) if experiment else None
    # The stored ridge saw the rows that the scored bundle saw, and a refitted bundle saw more.
    baselines = baselines_for(problem, None if fitted.refitted else experiment)
    detail = backtests[parts[-1]]
    return Evaluation(
        name=experiment.name if experiment else found.bundle.name,
        directory=str(experiment.folder if experiment else found.bundle),
        bundle=str(found.bundle),
        scored_bundle=str(found.scored),
        tracking_uri=stored.tracking_uri if stored else None,
        mlflow_run_id=stored.mlflow_run_id if stored else None,
        seconds=round(time.time() - heard.began, 1),
        metric=fitted.task.metric,
        windows=window_counts(problem, fitted.blend),
        validation=backtests["validation"].scores if "validation" in parts else None,
        test=backtests["test"].scores if "test" in parts else None,
        baselines={
            model: {part: scores_to_compare(blend, dataset, part) for part in parts}
            for model, blend in baselines.items()
        },
        replicas=fitted.blend.replicas,
        members=tuple(
            Member(
                model=bag.recipe.model,
                weight=bag.weight,
                replicas=bag.replicas,
                settings=bag.recipe.settings,
            )
            for bag in fitted.blend.bags
        ),
        series_errors={"unique_id": list(panel.ids), **_plain(detail.by_series)},
        step_errors={"step": list(range(1, problem.horizon + 1)), **_plain(detail.by_step)},
        forecasts_file=str(Folder.at(given["out"])) if past else None,
        notes=tuple(notes),
    )


def _plain(columns: dict[str, Floats]) -> dict[str, list[Any]]:
    return {name: [float(v) if np.isfinite(v) else None for v in values] for name, values in columns.items()}


class _PastForecasts:
    def __init__(self, dataset: WindowDataset, part: Part, every: int) -> None:
        self._dataset, self._every, self._windows = dataset, every, dataset.problem.windows(part)
        self._tables: list[pd.DataFrame] = []
        rows = len(self._windows) * dataset.problem.horizon
        if rows // every > _MOST_ROWS:
            raise InputError(
                f"The past forecasts make {rows // every:,} rows, and a file may have {_MOST_ROWS:,}. "
                f"Write fewer cutoffs, with --every {-(-rows // _MOST_ROWS)}."
            )

    def __call__(self, prediction: Prediction) -> None:
        indices = prediction.indices
        kept = np.flatnonzero((indices.origins - self._windows.first[indices.series]) % self._every == 0)
        if len(kept):
            self._tables.append(prediction.take(kept).table(self._dataset, past=True))

    def table(self) -> pd.DataFrame:
        return pd.concat(self._tables).sort_values(["unique_id", "cutoff"], kind="stable", ignore_index=True)
