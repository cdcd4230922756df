"""The verbs that use a fitted model. They need neither Ray nor MLflow."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.data.panel import Floats, Panel
from forecast_platform.data.problem import Part, Problem
from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.backtest import backtest, scores_of
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.forecaster import forecast_table
from forecast_platform.forecaster.outlook import Outlook
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.feed import Feed
from forecast_platform.training.fitting import shape_of
from forecast_platform.workflow import checking
from forecast_platform.workflow.experiment import PLAN, Experiment
from forecast_platform.workflow.options import EvaluateOptions, ForecastOptions
from forecast_platform.workflow.place import Place
from forecast_platform.workflow.progress import listener
from forecast_platform.workflow.result import Evaluation, Member, Result
from forecast_platform.workflow.scoring import baseline_scores, window_counts

Name = str | os.PathLike[str] | Result | None
_MOST_ROWS = 20_000_000


def forecast(
    name: Name = None,
    *,
    data: Table | None = None,
    future: Table | None = None,
    **options: Unpack[ForecastOptions],
) -> pd.DataFrame:
    """The forecast table of an experiment, by default the latest, or of a bundle.

    It runs on from the end of the training data, or of `data`. `future` holds known covariates.
    """
    given = checking.checked(ForecastOptions, options)
    if "out" in given:
        check_destination(given["out"])
    fitted = bundle.read(_Located.of(name, Place.of(given)).bundle)
    table = forecast_table(
        fitted, data, future, checking.levels(given), checking.data_spec(given, fitted.task.data)
    )
    for note in table.attrs["notes"]:
        listener().note(note)
    if "out" in given:
        write_table(table, given["out"])
    return table


def evaluate(
    name: Name = None, *, data: Table | None = None, **options: Unpack[EvaluateOptions]
) -> Evaluation:
    """Backtest on rows that the model never saw: the experiment's test part, or the later rows of `data`."""
    heard, given = listener(), checking.checked(EvaluateOptions, options)
    if "out" in given:
        check_destination(given["out"])
    levels, found = checking.levels(given), _Located.of(name, Place.of(given))
    fitted, experiment = bundle.read(found.scored), found.experiment
    if data is not None:
        panel, notes = fitted.read(data, checking.data_spec(given, fitted.task.data))
    elif experiment:
        panel, notes = experiment.panel, []
    else:
        raise InputError("A bundle holds no data to score. Give it some with --data.")

    problem = _own_split(fitted, panel)
    if problem is None:
        problem = fitted.held_out(panel)
        notes.append("Only rows after those that the model was trained and chosen on are scored.")
    feed = Feed(problem)
    candidates: tuple[Part, ...] = ("validation", "test")
    parts = [part for part in candidates if len(problem.windows(part))]
    if "test" not in parts:
        notes.append(
            "Warning: there is no test part. The model was chosen on validation, so that flatters it."
        )
    for note in notes:
        heard.note(note)

    past = _PastForecasts(feed, parts[-1], given.get("every", 1)) if "out" in given else None
    backtests = {
        part: backtest(
            fitted.blend, feed, part, fitted.calibration, levels, past if part == parts[-1] else None
        )
        for part in parts
    }
    if past:
        write_table(past.table(), given["out"])
    stored = experiment.result() if experiment else None
    baselines = {part: _baselines(experiment if data is None else None, feed, part) for part in parts}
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
        baselines={model: {part: baselines[part][model] for part in parts} for model in baselines[parts[0]]},
        replicas=fitted.blend.replicas,
        members=tuple(
            Member(
                model=bag.recipe.model,
                weight=bag.weight,
                replicas=len(bag.models),
                settings=bag.recipe.settings,
            )
            for bag in fitted.blend.bags
        ),
        series_errors={"unique_id": list(panel.ids), **_plain(detail.by_series)},
        step_errors={"step": list(range(1, problem.horizon + 1)), **_plain(detail.by_step)},
        forecasts_file=str(Folder.at(given["out"])) if past else None,
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class _Located:
    bundle: Folder
    scored: Folder
    experiment: Experiment | None

    @classmethod
    def of(cls, name: Name, place: Place) -> Self:
        target = name.directory if isinstance(name, Result) else name
        if target is not None and place.named(target) is None and Folder.at(target).names():
            folder = Folder.at(target)
            parent = Folder(folder.location.rpartition("/")[0] or "/")
            return cls(folder, folder, Experiment(parent) if parent.has(PLAN) else None)
        experiment, result = concluded(target, place)
        return cls(Folder(result.bundle), Folder(result.scored_bundle), experiment)


def concluded(name: str | os.PathLike[str] | None, place: Place) -> tuple[Experiment, Result]:
    """The experiment named, or the latest that has a result."""
    experiment = place.find(name, lambda one: one.result() is not None)
    if (result := experiment.result()) is None:
        raise InputError(
            f"The experiment {experiment.name!r} has no result yet. "
            f"Finish it with: {place.resume_command(experiment.name)}"
        )
    if name is None:
        listener().say(f"Using the latest experiment, {experiment.name}.")
    return experiment, result


def _own_split(fitted: Fitted, panel: Panel) -> Problem | None:
    """The task's own split, if the model was fitted to these very steps, and not refitted."""
    if panel.ids != fitted.history.ids or not np.array_equal(panel.ends, fitted.history.ends):
        return None
    try:
        problem = Problem.of(panel, fitted.task)
    except InputError:
        return None
    if fitted.refitted or not np.array_equal(panel.starts + problem.parts.validation, fitted.seen):
        return None
    return replace(problem, encoding=fitted.encoding)


def _baselines(experiment: Experiment | None, feed: Feed, part: Part) -> dict[str, Any]:
    """Ridge was fitted to the experiment's data, so other data gets the two naive forecasts alone."""
    if experiment:
        return baseline_scores(experiment, feed, part)
    recipes = [Recipe.of(model) for model in ("seasonal_naive", "naive")]
    bags = [Bag.restore(recipe, shape_of(recipe, feed.problem), [{}]) for recipe in recipes]
    return {bag.recipe.model: scores_of(Blend((bag,)), feed, part) for bag in bags}


def _plain(columns: dict[str, Floats]) -> dict[str, list[Any]]:
    return {name: [float(v) if np.isfinite(v) else None for v in values] for name, values in columns.items()}


class _PastForecasts:
    def __init__(self, feed: Feed, part: Part, every: int) -> None:
        self._feed, self._every, self._windows = feed, every, feed.problem.windows(part)
        self._tables: list[pd.DataFrame] = []
        rows = len(self._windows) * feed.problem.horizon
        if rows // every > _MOST_ROWS:
            raise InputError(
                f"The past forecasts make {rows // every:,} rows, and a file may have {_MOST_ROWS:,}. "
                f"Write fewer cutoffs, with --every {-(-rows // _MOST_ROWS)}."
            )

    def __call__(self, outlook: Outlook) -> None:
        picks = outlook.picks
        kept = np.flatnonzero((picks.origins - self._windows.first[picks.series]) % self._every == 0)
        if len(kept):
            self._tables.append(outlook.take(kept).table(self._feed, past=True))

    def table(self) -> pd.DataFrame:
        return pd.concat(self._tables).sort_values(["unique_id", "cutoff"], kind="stable", ignore_index=True)
