"""Backtest a fitted model. A small job starts no Ray."""

import time
from typing import Unpack

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.data.problem import Part
from forecast_platform.data.task import point_metric
from forecast_platform.errors import InputError
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.comparison import ExistingWindows
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.scope import Scope
from forecast_platform.notes import WarningNote
from forecast_platform.reading.existing import read_existing
from forecast_platform.workflow import validation
from forecast_platform.workflow.baselines import baselines_for
from forecast_platform.workflow.comparing import comparison_of, groupings_to_compare
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import EvaluateOptions
from forecast_platform.workflow.results import BlendEntry, Evaluation, plain, stored_result
from forecast_platform.workflow.scoring import Scoring, window_counts
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace

_MOST_ROWS = 20_000_000
_SPELLING = ("separator", "encoding", "sheet", "header_row")


def evaluate(
    name: Name = None,
    *,
    data: Table | None = None,
    compare: Table | None = None,
    **options: Unpack[EvaluateOptions],
) -> Evaluation:
    """Backtest on rows that the model never saw: the experiment's test part, or the later rows of `data`.

    `compare` holds an existing forecast, which is scored on the same rows as ours.
    """
    heard, given = listener(), validation.checked(EvaluateOptions, options)
    if compare is None and (useless := {"compare_col", "group"} & set(given)):
        raise InputError(
            f"--{min(useless).replace('_', '-')} goes with --compare FILE. Give that, or leave it out."
        )
    if "out" in given:
        check_destination(given["out"])
    levels, found = validation.levels(given), Located.of(name, Workspace.of(given))
    fitted, experiment = bundle.read(found.scored), found.experiment
    spec = validation.data_spec(given, fitted.task.data)
    if "out" in given:
        protect_inputs([given["out"]], found, spec, data, None, compare)
    if data is not None:
        panel, notes = fitted.read(data, spec)
    elif experiment:
        for flag in ("weight", "exclude"):
            if getattr(spec, flag) != getattr(fitted.task.data, flag):
                raise InputError(
                    f"The stored data was read without this --{flag}. Give the file again with --data."
                )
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
    scope = Scope.of(problem, parts)
    if (most := fitted.blend.most_windows) and "out" not in given:
        scope = Scope.in_groups(problem, parts, most, fitted.blend.joint)
    if not scope.complete:
        notes.append(
            f"As in its run, up to {most:,} windows of a part are scored, since pretrained models are slow. "
            "--out FILE scores them all."
        )
    if compare is not None:
        # The flags that spell a file are of --data, if that is given.
        spelling = {key: given.get(key) if data is None else None for key in _SPELLING}
        existing = read_existing(
            compare, panel, spec.model_copy(update=spelling), given.get("compare_col"), notes
        )
        windows = ExistingWindows.of(existing, problem, parts[-1], notes, together=fitted.shares_dates)
        groupings = groupings_to_compare(panel, spec)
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
    scoring = Scoring(scope, fitted.calibration, baselines, levels, validation.quantiles(given), every)
    with Workers.for_verb(given, heard) as workers:
        assessment, comparison = scoring.run(fitted.blend, problem, workers), None
        if compare is not None:
            sums = windows.scored(fitted.blend, problem, parts[-1], workers)
            comparison = comparison_of(
                existing.name, panel, point_metric(fitted.task.metric), groupings, *sums
            )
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
        series_errors={"unique_id": list(panel.ids), **plain(detail.by_series)},
        step_errors={"step": list(range(1, problem.horizon + 1)), **plain(detail.by_step)},
        forecasts_file=str(Folder.at(given["out"])) if every else None,
        comparison=comparison,
        notes=tuple(notes),
    )
