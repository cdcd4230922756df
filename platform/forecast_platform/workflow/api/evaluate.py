"""Backtest a fitted model. A small job starts no Ray."""

import time
from typing import Any, Unpack

import numpy as np

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.data.panel import Floats
from forecast_platform.data.problem import Part
from forecast_platform.errors import InputError
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.scope import Scope
from forecast_platform.notes import WarningNote
from forecast_platform.workflow import validation
from forecast_platform.workflow.baselines import baselines_for
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import EvaluateOptions
from forecast_platform.workflow.results import BlendEntry, Evaluation, stored_result
from forecast_platform.workflow.scoring import Scoring, window_counts
from forecast_platform.workflow.workers import Workers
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
    candidates: tuple[Part, ...] = ("validation", "test")
    parts = [part for part in candidates if len(problem.windows(part))]
    if "test" not in parts:
        notes.append(
            WarningNote("there is no test part. The model was chosen on validation, so that flatters it.")
        )
    for note in notes:
        heard.note(note)

    every = given.get("every", 1) if "out" in given else None
    if every and (rows := len(problem.windows(parts[-1])) * problem.horizon) // every > _MOST_ROWS:
        raise InputError(
            f"The past forecasts make {rows // every:,} rows, and a file may have {_MOST_ROWS:,}. "
            f"Write fewer cutoffs, with --every {-(-rows // _MOST_ROWS)}."
        )
    heard.quiet_stage("Scoring")
    # The stored ridge saw the rows that the scored bundle saw, and a refitted bundle saw more.
    baselines = baselines_for(problem, None if fitted.refitted else experiment)
    scoring = Scoring(
        Scope.of(problem, parts), fitted.calibration, baselines, levels, validation.quantiles(given), every
    )
    with Workers.for_verb(given, heard) as workers:
        assessment = scoring.run(fitted.blend, problem, workers)
    if assessment.past is not None:
        write_table(assessment.past, given["out"])
    stored, backtests = stored_result(experiment) if experiment else None, assessment.backtests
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
        baselines=assessment.baselines,
        replicas=fitted.blend.replicas,
        members=tuple(
            BlendEntry(
                model=bag.recipe.model,
                weight=bag.weight,
                replicas=bag.replicas,
                settings=bag.recipe.settings,
            )
            for bag in fitted.blend.bags
        ),
        series_errors={"unique_id": list(panel.ids), **_plain(detail.by_series)},
        step_errors={"step": list(range(1, problem.horizon + 1)), **_plain(detail.by_step)},
        forecasts_file=str(Folder.at(given["out"])) if every else None,
        notes=tuple(notes),
    )


def _plain(columns: dict[str, Floats]) -> dict[str, list[Any]]:
    return {name: [float(v) if np.isfinite(v) else None for v in values] for name, values in columns.items()}
