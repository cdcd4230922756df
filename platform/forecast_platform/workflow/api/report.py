"""Write an experiment's report, and attach it to its MLflow run."""

import os
from typing import Unpack

from forecast_platform.data.export import check_apart
from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import REPORT, Experiment
from forecast_platform.experiment.lock import locked
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.scope import Scope
from forecast_platform.notes import WarningNote
from forecast_platform.reporting import fan_levels, render
from forecast_platform.tracking import attach, tracking_uri
from forecast_platform.tracking.uri import sqlite_file, sqlite_uri
from forecast_platform.workflow.figures import fan_forecast
from forecast_platform.workflow.inputs import files_of
from forecast_platform.workflow.lookup import Name, concluded
from forecast_platform.workflow.options import ReportOptions
from forecast_platform.workflow.reporting import NOT_DRAWN, last_part, report_content
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.scoring import Scoring, scope_of
from forecast_platform.workflow.session import log_folder
from forecast_platform.workflow.validation import Options, checked
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace


def report(name: Name = None, **options: Unpack[ReportOptions]) -> str:
    """Write an experiment's HTML report, by default the latest's, and attach it to its MLflow run.

    Returns where the report is: in the experiment's folder, or at `out`.
    """
    given, heard = checked(ReportOptions, options), listener()
    workspace, copy = Workspace.of(given), _destination(given["out"]) if "out" in given else None
    if "tracking_uri" in given:
        tracking_uri(given["tracking_uri"], workspace.path)
    folder = concluded(name.directory if isinstance(name, Result) else name, workspace)[0].folder
    with locked(folder):
        # Another command may have ended between finding the experiment and locking it.
        experiment, result = concluded(str(folder), workspace)
        if copy:
            check_apart([given["out"]], files_of(experiment))
        if result.scores_from:
            raise InputError(
                f"{experiment.name!r} is a refit, which scores nothing. Its scores are in the report of "
                f"{result.scores_from!r}: give that name."
            )
        notes = tuple(note for note in result.notes if not note.startswith(NOT_DRAWN))
        result = result.model_copy(update={"notes": notes, "report_file": str(folder / REPORT)})
        heard.stage("Drawing the report")
        scored = bundle.read(Folder(result.scored_bundle))
        scope, part = scope_of(experiment, scored.blend), last_part(result)
        scoring = Scoring(
            Scope(scope.series, {part: scope.samples[part]}),
            scored.calibration,
            {},
            experiment.plan.levels,
            drawn=fan_levels(experiment.plan.levels),
        )
        with Workers.for_verb(given, heard) as workers:
            detail = scoring.run(scored.blend, experiment.problem, workers).backtests[part]
        delivered = scored if result.bundle == result.scored_bundle else bundle.read(Folder(result.bundle))
        table = fan_forecast(experiment, delivered)
        page = render(report_content(experiment, result, scored, detail, table))
        folder.write(REPORT, page)
        experiment.record_result(result)
        if copy:
            copy[0].write(copy[1], page)
        heard.stage("Attaching it to the MLflow run")
        if problem := _attach(experiment, result, page, given, workspace):
            heard.note(WarningNote(f"{problem} The report is in the experiment's folder."))
    return str(copy[0] / copy[1] if copy else folder / REPORT)


def _destination(out: str | os.PathLike[str]) -> tuple[Folder, str]:
    target = Folder.at(out)
    if not target.name.lower().endswith((".html", ".htm")) or (target.local and target.local.is_dir()):
        raise InputError(f"--out cannot be {target}. Give the name of a file that ends in .html.")
    return target.parent, target.name


def _attach(experiment: Experiment, result: Result, page: bytes, given: Options, workspace: Workspace) -> str:
    """What went wrong, if anything."""
    if result.mlflow_run_id is None:
        resume = workspace.resume_command(experiment.name)
        return f"There is no MLflow run to attach to. This makes one: {resume}."
    stored = experiment.plan.tracking_uri
    if stored and "***" in stored:
        if not ("tracking_uri" in given or os.environ.get("MLFLOW_TRACKING_URI")):
            return f"To attach the report at {stored}, give --tracking-uri again, with its password."
        stored = None
    elif stored is None:
        stored = _workspace_store(experiment, result)
    try:
        uri = tracking_uri(given.get("tracking_uri", stored), workspace.path)
    except InputError as error:
        return str(error)
    if (database := sqlite_file(uri)) and not database.is_file():
        return f"MLflow's database {database} is not there. Say where it is with --tracking-uri."
    with log_folder(experiment) as logs:
        return attach(
            uri, workspace.path, result.mlflow_run_id, REPORT, page, log=logs / "mlflow.log"
        ).problem


def _workspace_store(experiment: Experiment, result: Result) -> str | None:
    """The database beside the experiment, which moves with it; failing that, the one that it last used."""
    beside = experiment.folder.local and experiment.folder.local.parent / "mlflow.db"
    return sqlite_uri(beside) if beside and beside.is_file() else result.tracking_uri
