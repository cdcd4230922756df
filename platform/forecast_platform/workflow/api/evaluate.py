"""Backtest a fitted model. A small job starts no Ray."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack, get_args

import numpy as np

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import point_metric
from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.comparison import ExistingWindows
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.scope import Scope
from forecast_platform.forecaster.streaming import NewerRows
from forecast_platform.notes import WarningNote
from forecast_platform.reading.existing import read_existing
from forecast_platform.shards.output import PartsFolder, discarded_on_failure
from forecast_platform.shards.store import Shards
from forecast_platform.workflow import validation
from forecast_platform.workflow.baselines import Baseline, baselines_for
from forecast_platform.workflow.comparing import comparison_of, groupings_to_compare
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import EvaluateOptions
from forecast_platform.workflow.results import BlendEntry, Evaluation, plain, stored_result
from forecast_platform.workflow.scoring import Scoring, check_past_rows, window_counts
from forecast_platform.workflow.sharded.evaluation import (
    LISTED_SERIES,
    ShardProblems,
    first_baselines,
    score_shards,
)
from forecast_platform.workflow.sharded.tables import routable, shards_for
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace

_ONLY_UNSEEN = "Only rows after those that the model was trained and chosen on are scored."
_NO_TEST = WarningNote("there is no test part. The model was chosen on validation, so that flatters it.")
_SLOW = (
    "As in its run, up to {:,} windows of a part are scored, since pretrained models are slow. --out FILE "
    "scores them all."
)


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
    validation.levels(given)
    found = Located.of(name, Workspace.of(given))
    fitted, experiment = bundle.read(found.scored), found.experiment
    spec = validation.data_spec(given, fitted.task.data)
    if data is None and experiment is None:
        raise InputError("A bundle holds no data to score. Give it some with --data.")
    for flag in ("weight", "exclude") if data is None else ():
        if getattr(spec, flag) != getattr(fitted.task.data, flag):
            raise InputError(
                f"The stored data was read without this --{flag}. Give the file again with --data."
            )
    own = experiment.shards if experiment and not fitted.refitted else None
    count = own.layout.count if own else shards_for(fitted, data, spec)
    if count and compare is not None and data is not None:
        raise InputError(
            "--compare needs all its series at once. With a model of sharded data, leave out --data, to "
            "compare on its sample. With another, give --data that fits in memory."
        )
    if "out" in given:
        protect_inputs([given["out"]], found, spec, data, None, compare)
    with Workers.for_verb(given, heard) as workers:
        if count and compare is None:
            scores = _by_shard(fitted, experiment, own, count, data, spec, given, workers)
        else:
            scores = _at_once(fitted, experiment, data, compare, spec, given, workers)
    stored = stored_result(experiment) if experiment else None
    return Evaluation(
        name=experiment.name if experiment else found.bundle.name,
        directory=str(experiment.folder if experiment else found.bundle),
        bundle=str(found.bundle),
        scored_bundle=str(found.scored),
        tracking_uri=stored.tracking_uri if stored else None,
        mlflow_run_id=stored.mlflow_run_id if stored else None,
        seconds=round(time.time() - heard.began, 1),
        metric=fitted.task.metric,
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
        forecasts_file=str(Folder.at(given["out"])) if "out" in given else None,
        **scores,
    )


def _at_once(
    fitted: Fitted,
    experiment: Experiment | None,
    data: Table | None,
    compare: Table | None,
    spec: DataSpec,
    given: Options,
    workers: Workers,
) -> dict[str, Any]:
    """The fields of an `Evaluation` that hold scores."""
    if "out" in given:
        check_destination(given["out"])
    problem, counts, notes = workers.while_starting(
        fitted.blend, partial(_held_out, fitted, experiment, data, spec)
    )
    panel = problem.panel
    parts = [part for part in get_args(Part) if len(problem.windows(part))]
    notes += [_NO_TEST] * ("test" not in parts)
    scope = Scope.of(problem, parts)
    if (most := fitted.blend.most_windows) and "out" not in given:
        scope = Scope.in_groups(problem, parts, most, fitted.blend.joint)
    notes += [] if scope.complete else [_SLOW.format(most)]
    if compare is not None:
        # The flags that spell a file are of --data, if that is given.
        own_spec = spec.for_another_file(given if data is None else {})
        existing = read_existing(compare, panel, own_spec, given.get("compare_col"), notes)
        windows = ExistingWindows.of(existing, problem, parts[-1], notes, together=fitted.shares_dates)
        groupings = groupings_to_compare(panel, spec)
    for note in notes:
        listener().note(note)

    check_past_rows(problem, parts[-1], _every(given))
    listener().quiet_stage("Scoring")
    # The stored ridge saw the rows that the scored bundle saw, and a refitted bundle saw more.
    baselines = baselines_for(problem, None if fitted.refitted else experiment)
    assessment = _scoring(fitted, scope, baselines, given).run(fitted.blend, problem, workers)
    comparison = None
    if compare is not None:
        sums = windows.scored(fitted.blend, problem, parts[-1], workers)
        comparison = comparison_of(existing.name, panel, point_metric(fitted.task.metric), groupings, *sums)
    if assessment.past is not None:
        write_table(assessment.past, given["out"])
    detail = assessment.backtests[parts[-1]]
    return {part: backtest.scores for part, backtest in assessment.backtests.items()} | {
        "windows": counts,
        "baselines": assessment.baselines,
        "series_errors": {"unique_id": list(panel.ids), **plain(detail.by_series)},
        "step_errors": {"step": list(range(1, problem.horizon + 1)), **plain(detail.by_step)},
        "comparison": comparison,
        "notes": tuple(notes),
    }


def _held_out(
    fitted: Fitted, experiment: Experiment | None, data: Table | None, spec: DataSpec
) -> tuple[Problem, dict[str, int], list[str]]:
    """The rows to score, how many windows they have, and notes."""
    if data is not None:
        panel, notes = fitted.read(data, spec)
    else:
        assert experiment
        panel = experiment.panel
        notes = [f"Only the sample of {len(panel):,} series is scored and compared."] * bool(
            experiment.shards
        )
    problem = fitted.own_split(panel)
    if problem is None:
        problem = fitted.held_out(panel)
        notes.append(_ONLY_UNSEEN)
    return problem, window_counts(problem, fitted.blend), notes


def _by_shard(
    fitted: Fitted,
    experiment: Experiment | None,
    own: Shards | None,
    count: int,
    data: Table | None,
    spec: DataSpec,
    given: Options,
    workers: Workers,
) -> dict[str, Any]:
    """As `_at_once`. `own` are the shards that this model was scored on."""
    if data is None and own is None:
        raise InputError(
            "This model has seen all its rows. Give newer ones with --data, or the experiment's name."
        )
    out = PartsFolder.at(given["out"]) if "out" in given else None
    with discarded_on_failure(out):
        table = routable(data, spec, workers)
        newer = NewerRows.of(table.routed(count), count, fitted, spec, workers) if table else None
        problems = ShardProblems(own, newer, spec)
        listener().stage(f"Scoring {len(problems.numbers):,} shards")
        if experiment and not fitted.refitted:
            panel = experiment.panel
            sample = own.layout.problem(panel, fitted.task, fitted.encoding, split=True) if own else None
            baselines = baselines_for(sample or fitted.own_split(panel) or fitted.unseen(panel), experiment)
        else:
            baselines = first_baselines(problems, fitted, workers)
        scoring = _scoring(fitted, Scope(np.zeros(0, np.int64), {}), baselines, given)
        found = score_shards(problems, fitted, scoring, out, workers)
    last: Part = "test" if "test" in found.parts else "validation"
    series = found.by_series(last, fitted.task.metric)
    notes = [*(newer.routed.notes if newer else ()), *found.notes, *[_ONLY_UNSEEN] * bool(newer)]
    notes += [_NO_TEST] * (last != "test")
    notes += [_SLOW.format(most)] if (most := fitted.blend.most_windows) and not out else []
    notes += [f"Only the {LISTED_SERIES:,} series with the most error are listed."] * (
        len(series) == LISTED_SERIES
    )
    for note in notes:
        listener().note(note)
    return {part: sums.scores() for part, sums in found.parts.items()} | {
        "windows": found.windows,
        "baselines": {
            name: {part: sums.baselines[name].scores() for part, sums in found.parts.items()}
            for name in baselines
        },
        "series_errors": {"unique_id": list(series.index), **plain(dict(series.items()))},
        "step_errors": {
            "step": list(range(1, fitted.task.horizon + 1)),
            **plain(found.parts[last].steps.by_step()),
        },
        "notes": tuple(notes),
    }


def _scoring(fitted: Fitted, scope: Scope, baselines: Mapping[str, Baseline], given: Options) -> Scoring:
    levels, quantiles = validation.levels(given), validation.quantiles(given)
    return Scoring(scope, fitted.calibration, baselines, levels, quantiles, _every(given))


def _every(given: Options) -> int | None:
    return given.get("every", 1) if "out" in given else None
