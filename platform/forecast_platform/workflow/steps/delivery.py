"""From the chosen members to what is delivered: the scores, the bundles, the forecast and the report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from forecast_platform.data.export import csv_bytes
from forecast_platform.experiment.experiment import BUNDLE, FORECAST, SCORED_BUNDLE, Experiment
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.adaptation import through_the_end
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.group_scores import score_groups
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.prediction import interval_columns
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.forecaster.totals import refitted
from forecast_platform.reporting import fan_levels
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import origin_of, stored_bags
from forecast_platform.workflow.baselines import baselines_for
from forecast_platform.workflow.figures import fan_forecast
from forecast_platform.workflow.reporting import write_report
from forecast_platform.workflow.results import BlendEntry, Result, SampledScore
from forecast_platform.workflow.scoring import Scoring, scope_of, window_counts
from forecast_platform.workflow.scoring_time import light_members
from forecast_platform.workflow.search_record import ranking, search_gain
from forecast_platform.workflow.session import Session, bag_of
from forecast_platform.workflow.sharded.delivery import NOT_WRITTEN, deliver_shards


def score(session: Session) -> None:
    """Calibrates on validation and scores each part. The calibration then learns the latest errors."""
    experiment, workers = session.experiment, session.workers
    session.listener.stage("Scoring")
    plan, problem, blend = experiment.plan, experiment.problem, _blend(session)
    scope = scope_of(experiment, blend)
    workers.expect(blend, problem)
    calibration = workers.once(blend, experiment.training, calibrate)
    baselines = baselines_for(experiment.training, experiment)
    session.assessment = Scoring(
        scope, calibration, baselines, plan.levels, plan.quantiles, drawn=fan_levels(plan.levels)
    ).run(blend, problem, workers)
    measuring = blend.cheap if scope_of(experiment).complete and not plan.shards else _light_blend(session)
    # Pretrained members alone have no time for so many windows, and ridge's errors move much as theirs do.
    moving = baselines["ridge"].blend if measuring.most_windows else measuring
    if problem.task.data.group:
        session.listener.quiet_stage("Scoring the totals")
        summed = blend.cheap if blend.most_windows else blend
        if summed is not blend:
            session.note("The totals are scored without the pretrained members, which are too slow for that.")
        session.groups = score_groups(summed, problem, calibration, scope.parts, plan.levels, workers, moving)
        dependence = session.groups.dependence
    else:
        session.listener.quiet_stage("Measuring how errors move together")
        dependence = learn_dependence(moving, problem, calibration, scope.parts, workers)
    calibration = replace(calibration, dependence=dependence)
    if "test" in scope.parts:
        session.listener.quiet_stage("Measuring each series' latest errors")
        calibration = through_the_end(calibration, measuring, problem, problem.start("test"), workers)
    session.calibration = calibration
    if plan.refit or plan.shards:
        totals = session.groups.totals if session.groups else None

        def write() -> None:
            scored = replace(Fitted.of(problem, blend, calibration), totals=totals, layout=plan.shards)
            bundle.write(scored, experiment.folder / SCORED_BUNDLE)

        session.writing = session.background.submit(write)


def deliver(session: Session) -> None:
    """The bundle that forecasts, its forecast, and the result."""
    experiment = session.experiment
    plan, problem, folder = experiment.plan, experiment.problem, experiment.folder
    session.listener.stage("Forecasting")
    blend, calibration = _blend(session, refit=plan.refit), session.calibration
    if plan.refit:
        calibration = calibration.for_refit(int(problem.parts.train.sum()))
    fitted = Fitted.of(experiment.whole if plan.refit else problem, blend, calibration)
    groups = session.groups
    if groups:
        fitted = replace(
            fitted, totals=refitted(groups.totals, experiment.whole) if plan.refit else groups.totals
        )
    if experiment.shards:
        sample, fits = (
            experiment.whole if plan.refit else problem,
            [fit for bag, _ in session.members for fit in bag],
        )
        deliver_shards(
            session,
            sample,
            fitted,
            replace(fitted, blend=_light_blend(session), encoding=problem.encoding),
            fits,
        )
        session.note(_note_on_shards(fits, len(experiment.shards.layout.filled)))
        if groups:
            session.note("The totals are added up from the bottom. Their scores are of the sample's sums.")
        drawn = plan.command in ("run", "ensemble")
        session.forecast = (
            fan_forecast(experiment, bundle.read(folder / BUNDLE), session.workers) if drawn else None
        )
    else:
        bundle.write(fitted, folder / BUNDLE)
        session.forecast = write_forecast(session, fitted, fan_levels(plan.levels))

    if session.writing:
        session.writing.result()

    backtests, windows = session.assessment.backtests, window_counts(problem, blend)
    sampled: dict[str, SampledScore] = {
        part: SampledScore(windows=scored.windows, standard_error=scored.standard_error)
        for part, scored in backtests.items()
        if scored.windows < windows[part]
    }
    if sampled:
        session.note(_note_on_sample(sampled, windows, plan.task.metric, costly=blend.costly))
    trials, replicas = experiment.attempts("trial"), experiment.attempts("replica")
    statuses, history = Counter(trial.status for trial in trials), experiment.history()
    session.result = Result(
        name=experiment.name,
        command=plan.command,
        round=plan.round,
        rounds=len(history.rounds) or None,
        stopped_by=history.ending_of(plan),
        error_by_compute=history.curve or None,
        directory=str(folder),
        bundle=str(folder / BUNDLE),
        scored_bundle=str(folder / (SCORED_BUNDLE if plan.refit or plan.shards else BUNDLE)),
        forecast_file=experiment.forecast_file,
        shards=len(plan.shards.filled) if plan.shards else None,
        refit=plan.refit,
        quantiles=plan.quantiles or None,
        mean=plan.mean or None,
        cumulative=plan.cumulative or None,
        groups=groups.scores if groups else None,
        reconciliation=("mint" if groups.totals else "bottom_up") if groups else None,
        seconds=session.elapsed,
        metric=plan.task.metric,
        windows=windows,
        sampled=sampled or None,
        validation=backtests["validation"].scores,
        test=backtests["test"].scores if "test" in backtests else None,
        baselines=session.assessment.baselines,
        by_replicas={part: scored.by_replicas for part, scored in backtests.items() if scored.by_replicas},
        trials={status: statuses[status] for status in ("finished", "pruned", "failed")},
        ranking=ranking(experiment) if plan.spaces else (),
        search_gain=search_gain(experiment),
        studies=experiment.studies() or None,
        replicas=sum(map(len, stored_bags(experiment))),
        steps=sum(attempt.all_steps + attempt.further_steps for attempt in trials + replicas),
        members=tuple(_entry(experiment, bag, weight) for bag, weight in session.members),
        notes=tuple(session.notes),
    )


def draw_report(session: Session) -> None:
    session.listener.quiet_stage("Drawing the report")
    backtests = session.assessment.backtests
    session.result = write_report(session.experiment, session.result, backtests, session.forecast)


def write_forecast(session: Session, fitted: Fitted, drawn: Sequence[float] = ()) -> pd.DataFrame | None:
    """Returns the series' steps, with intervals at the `drawn` levels too; None for lack of covariates."""
    plan, folder = session.experiment.plan, session.experiment.folder
    if lacking := fitted.lacking(fitted.history):
        folder.remove(FORECAST)
        session.note(NOT_WRITTEN.format(lacking))
        return None
    asked = Asked.of([*plan.levels, *drawn], plan.quantiles, plan.mean, plan.cumulative)
    tables = forecast_tables(fitted, replace(asked, total=bool(drawn)), runner=session.workers)
    for note in tables.asked.attrs["notes"]:
        session.note(note)
    unasked = [name for level in set(drawn) - set(plan.levels) for name in interval_columns(level)]
    folder.write(FORECAST, csv_bytes(tables.asked.drop(columns=unasked)))
    return tables.steps


def _blend(session: Session, *, refit: bool = False) -> Blend:
    """From the folder. Forty replicas and their refits need never be in memory together."""
    experiment = session.experiment
    bags = (bag_of(experiment, bag, weight, refit=refit) for bag, weight in session.members)
    return Blend(tuple(bags), experiment.plan.combine)


def _light_blend(session: Session) -> Blend:
    light = light_members(session.experiment, session.members)
    return Blend(tuple(bag_of(session.experiment, [attempt], weight) for attempt, weight in light))


def _note_on_shards(fits: Sequence[Attempt], shards: int) -> str:
    if not (learnt := {shard for fit in fits for shard in fit.all_shards}):
        return "The members learnt from the sample alone."
    return f"Together the members learnt from {len(learnt):,} of the {shards:,} shards."


def _note_on_sample(
    sampled: Mapping[str, SampledScore], windows: Mapping[str, int], metric: str, *, costly: bool
) -> str:
    part, last = list(sampled.items())[-1]
    error = (
        ""
        if last.standard_error is None
        else f" Its {metric} has a standard error of {last.standard_error:.2g}."
    )
    why, flag = (
        ("As pretrained models are slow", " --out FILE") if costly else ("To keep the time budget", "")
    )
    return (
        f"{why}, the {part} part is scored on a sample: {last.windows:,} of "
        f"{windows[part]:,} windows.{error} 'platform evaluate{flag}' scores them all."
    )


def _entry(experiment: Experiment, bag: list[Attempt], weight: float) -> BlendEntry:
    job = bag[0].job
    trial = origin_of(experiment, job)
    return BlendEntry(model=job.model, weight=weight, replicas=len(bag), trial=trial, settings=job.settings)
