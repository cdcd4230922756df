"""An experiment's report, and the chart of one forecast."""

import contextlib
import io
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from forecast_platform.data.problem import Part
from forecast_platform.errors import InputError, WorkError, suggest
from forecast_platform.folder import Folder
from forecast_platform.forecaster import Forecaster, bundle
from forecast_platform.forecaster.backtest import Backtest, backtest
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.stages.report import Content, Share, render, series_figure
from forecast_platform.tracking import attach, redact, tracking_uri
from forecast_platform.tracking.uri import sqlite_file, sqlite_uri
from forecast_platform.training.feed import Feed
from forecast_platform.training.fitting import notes_on
from forecast_platform.workflow.checking import Options, checked
from forecast_platform.workflow.experiment import FORECAST, REPORT, Experiment
from forecast_platform.workflow.lock import locked
from forecast_platform.workflow.options import ReportOptions
from forecast_platform.workflow.place import Place
from forecast_platform.workflow.progress import listener
from forecast_platform.workflow.result import PARTS, Result
from forecast_platform.workflow.session import log_folder
from forecast_platform.workflow.using import Name, concluded

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_NOT_DRAWN = "Warning: the report was not written"


def report(name: Name = None, **options: Unpack[ReportOptions]) -> str:
    """Write an experiment's HTML report, by default the latest's, and attach it to its MLflow run.

    Returns where the report is: in the experiment's folder, or at `out`.
    """
    given, heard = checked(ReportOptions, options), listener()
    place, copy = Place.of(given), _destination(given["out"]) if "out" in given else None
    if "tracking_uri" in given:
        tracking_uri(given["tracking_uri"], place.workspace)
    folder = concluded(name.directory if isinstance(name, Result) else name, place)[0].folder
    with locked(folder):
        # Another command may have ended between finding the experiment and locking it.
        experiment, result = concluded(str(folder), place)
        notes = tuple(note for note in result.notes if not note.startswith(_NOT_DRAWN))
        result = result.model_copy(update={"notes": notes, "report_file": str(folder / REPORT)})
        heard.stage("Drawing the report")
        scored = bundle.read(Folder(result.scored_bundle))
        detail = backtest(scored.blend, Feed(experiment.problem), _last_part(result))
        table = _forecast(experiment, bundle.read(Folder(result.bundle)) if result.refit else scored)
        page = render(_content(experiment, result, scored, detail, table))
        folder.write(REPORT, page)
        experiment.record_result(result)
        if copy:
            copy[0].write(copy[1], page)
        heard.stage("Attaching it to the MLflow run")
        if problem := _attach(experiment, result, page, given, place):
            heard.note(f"Warning: {problem} The report is in the experiment's folder.")
    return str(copy[0] / copy[1] if copy else folder / REPORT)


def write_report(experiment: Experiment, result: Result, backtests: Mapping[Part, Backtest]) -> Result:
    """At the end of a command, from the scores and the forecast that it has just made."""
    folder = experiment.folder
    try:
        table = None
        if result.forecast_file:
            table = pd.read_csv(io.BytesIO(folder.read(FORECAST)), usecols=_is_forecast_column)
        scored = bundle.read(Folder(result.scored_bundle))
        page = render(_content(experiment, result, scored, backtests[_last_part(result)], table))
        folder.write(REPORT, page)
    except Exception as error:
        # The training is worth more than its picture. One from an earlier round would now mislead.
        with contextlib.suppress(OSError, WorkError):
            folder.remove(REPORT)
        cause = redact(f"{type(error).__name__}: {error}")
        warning = f"{_NOT_DRAWN} ({cause}). The result is whole. 'platform report' tries again."
        listener().note(warning)
        return result.model_copy(update={"notes": (*result.notes, warning), "report_file": None})
    return result.model_copy(update={"report_file": str(folder / REPORT)})


def forecast_figure(result: Result, series: str | None = None) -> "Figure":
    from plotly.graph_objects import Figure

    experiment = Experiment(Folder(result.directory))
    panel, levels = experiment.panel, experiment.plan.levels
    name = panel.ids[0] if series is None else str(series)
    if name not in panel.ids:
        raise InputError(f"There is no series {name!r}. {suggest(name, panel.ids)}")
    table = _forecast(experiment, bundle.read(Folder(result.bundle)))
    rows = None if table is None else table[table["unique_id"] == name]
    return Figure(series_figure(panel, panel.ids.index(name), rows, levels))


def _forecast(experiment: Experiment, fitted: Fitted) -> pd.DataFrame | None:
    """None for lack of known covariates."""
    return (
        None if fitted.lacking(fitted.history) else Forecaster(fitted).predict(level=experiment.plan.levels)
    )


def _is_forecast_column(name: str) -> bool:
    return name == "forecast" or name.startswith(("lo-", "hi-"))


def _last_part(result: Result) -> Part:
    return "test" if result.test else "validation"


def _content(
    experiment: Experiment, result: Result, scored: Fitted, detail: Backtest, table: pd.DataFrame | None
) -> Content:
    plan, problem = experiment.plan, experiment.problem
    bearing = {*problem.notes, *(note for bag in scored.blend.bags for note in notes_on(bag.recipe, problem))}
    routine = [note for note in plan.notes if not note.startswith("Warning: ") and note not in bearing]
    return Content(
        name=result.name,
        command=plan.command,
        source=plan.source.label,
        created=plan.created,
        problem=problem,
        scored=scored,
        refit=result.refit,
        levels=plan.levels,
        forecast=table,
        part=_last_part(result),
        backtest=detail,
        scores={part: scores for part in PARTS if (scores := getattr(result, part))},
        baselines=result.baselines,
        members=[
            Share(m.model, m.weight, m.replicas, m.trial, m.settings.get("lookback")) for m in result.members
        ],
        by_replicas=result.by_replicas,
        ranking=result.ranking,
        importances=_importances(experiment),
        notes=[note for note in result.notes if note not in routine],
        routine=routine,
    )


def _importances(experiment: Experiment) -> dict[str, dict[str, float]]:
    if not experiment.plan.spaces:
        return {}
    # Optuna is slow to import, and only a search needs it.
    from forecast_platform.stages.search.importance import importances

    return importances(experiment.attempts("trial"))


def _destination(out: str | os.PathLike[str]) -> tuple[Folder, str]:
    target = Folder.at(out)
    if not target.name.lower().endswith((".html", ".htm")) or (target.local and target.local.is_dir()):
        raise InputError(f"--out cannot be {target}. Give the name of a file that ends in .html.")
    return Folder(target.location.rpartition("/")[0] or "/"), target.name


def _attach(experiment: Experiment, result: Result, page: bytes, given: Options, place: Place) -> str:
    """What went wrong, if anything."""
    if result.mlflow_run_id is None:
        return (
            f"There is no MLflow run to attach to. This makes one: {place.resume_command(experiment.name)}."
        )
    stored = experiment.plan.tracking_uri
    if stored and "***" in stored:
        if not ("tracking_uri" in given or os.environ.get("MLFLOW_TRACKING_URI")):
            return f"To attach the report at {stored}, give --tracking-uri again, with its password."
        stored = None
    elif stored is None:
        stored = _workspace_store(experiment, result)
    try:
        uri = tracking_uri(given.get("tracking_uri", stored), place.workspace)
    except InputError as error:
        return str(error)
    if (database := sqlite_file(uri)) and not database.is_file():
        return f"MLflow's database {database} is not there. Say where it is with --tracking-uri."
    with log_folder(experiment) as logs:
        return attach(
            uri, place.workspace, result.mlflow_run_id, REPORT, page, log=logs / "mlflow.log"
        ).problem


def _workspace_store(experiment: Experiment, result: Result) -> str | None:
    """The database beside the experiment, which moves with it; failing that, the one that it last used."""
    beside = experiment.folder.local and experiment.folder.local.parent / "mlflow.db"
    return sqlite_uri(beside) if beside and beside.is_file() else result.tracking_uri
