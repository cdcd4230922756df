"""From what was trained to what is delivered: the blend, its scores, the bundles and the forecast."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from forecast_platform.data.export import csv_bytes
from forecast_platform.data.problem import Part, Problem
from forecast_platform.errors import WorkError
from forecast_platform.evaluation.scores import Scores
from forecast_platform.experiment.experiment import BUNDLE, FORECAST, SCORED_BUNDLE, Experiment
from forecast_platform.forecaster import Forecaster, bundle
from forecast_platform.forecaster.backtest import Backtest
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.prediction import interval_columns
from forecast_platform.reporting import fan_levels
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import (
    bagged_replicas,
    can_serve,
    finished,
    trained_networks,
    weights_of,
)
from forecast_platform.workflow.pretrained import note_on_scores
from forecast_platform.workflow.results import Member, Result
from forecast_platform.workflow.scoring import assess, baseline_scores, window_counts
from forecast_platform.workflow.search_record import ranking, search_gain
from forecast_platform.workflow.session import Session, bag_of

if TYPE_CHECKING:
    from forecast_platform.cluster import Cluster

Weighted = list[tuple[list[Attempt], float]]


def conclude(
    session: Session, cluster: "Cluster | None", baselines_validation: dict[str, Scores]
) -> tuple[Result, dict[Part, Backtest], pd.DataFrame | None]:
    """With the backtests and the forecast that the report draws, which would be slow to make again."""
    experiment = session.experiment
    plan, problem = experiment.plan, experiment.problem
    session.listener.stage("Scoring")
    members = _members(session)

    def blend_for(whole: Problem | None) -> Blend:
        return Blend(tuple(bag_of(experiment, bag, weight, whole) for bag, weight in members), plan.combine)

    blend, slow_share = blend_for(None), 0.0
    if blend.quick is not blend:
        session.note(note_on_scores(session, blend))
        blend, slow_share = blend.quick, sum(bag.weight for bag in blend.bags if bag.member.slow)
    parts: list[Part] = ["validation"]
    baselines = {name: {"validation": scores} for name, scores in baselines_validation.items()}
    if plan.command != "search" and len(problem.windows("test")):
        parts.append("test")
        for name, scores in baseline_scores(experiment, session.trainer.dataset, "test").items():
            baselines[name]["test"] = scores
    arguments = blend, parts, plan.levels, plan.gpus_per_worker != 0, plan.quantiles
    if cluster:
        from forecast_platform.cluster.tasks import call_on_gpu

        calibration, backtests = call_on_gpu(cluster, problem, assess, *arguments)
    else:
        calibration, backtests = assess(problem, *arguments)

    windows, delivered = window_counts(problem, blend), Fitted.of(problem, blend, calibration)
    refit = plan.refit
    if refit or slow_share:
        bundle.write(delivered, experiment.folder / SCORED_BUNDLE)
        # Forty replicas and their refits need not be in memory together.
        del blend, delivered
        whole = problem.whole() if refit else None
        calibration = calibration.for_refit(int(problem.parts.train.sum())) if refit else calibration
        calibration = replace(calibration, heads_share=max(calibration.heads_share, slow_share))
        delivered = Fitted.of(whole or problem, blend_for(whole), calibration)
    bundle.write(delivered, experiment.folder / BUNDLE)
    table = write_forecast(session, delivered, fan_levels(plan.levels))

    trials, replicas = experiment.attempts("trial"), experiment.attempts("replica")
    statuses = Counter(trial.status for trial in trials)
    result = Result(
        name=experiment.name,
        command=plan.command,
        round=plan.round,
        directory=str(experiment.folder),
        bundle=str(experiment.folder / BUNDLE),
        scored_bundle=str(experiment.folder / (SCORED_BUNDLE if refit or slow_share else BUNDLE)),
        forecast_file=None if table is None else str(experiment.folder / FORECAST),
        refit=refit,
        quantiles=plan.quantiles or None,
        seconds=session.elapsed,
        metric=plan.task.metric,
        windows=windows,
        validation=backtests["validation"].scores,
        test=backtests["test"].scores if "test" in backtests else None,
        baselines=baselines,
        by_replicas={part: scored.by_replicas for part, scored in backtests.items() if scored.by_replicas},
        trials={status: statuses[status] for status in ("finished", "pruned", "failed")},
        ranking=ranking(experiment) if plan.spaces else (),
        search_gain=search_gain(experiment),
        studies=experiment.studies() or None,
        replicas=sum(map(len, _bags(experiment))),
        steps=sum(attempt.all_steps for attempt in trials + replicas),
        members=tuple(_member(experiment, bag, weight) for bag, weight in members),
        notes=tuple(session.notes),
    )
    return result, backtests, table


def _bags(experiment: Experiment) -> list[list[Attempt]]:
    allocation = experiment.allocation()
    return list(bagged_replicas(allocation, experiment.attempts("replica")).values()) if allocation else []


def _members(session: Session) -> Weighted:
    """What is delivered, weightiest first."""
    experiment = session.experiment
    plan, bags = experiment.plan, _bags(experiment)
    baselines = [[attempt] for attempt in finished(experiment.attempts("baseline"))]
    trained = sum(map(len, bags))
    networks = trained_networks(experiment) if plan.command == "run" else bags
    networks = networks or [
        [trial] for trial in finished(experiment.attempts("trial"))[:1] if can_serve(experiment, trial)
    ]
    if networks and trained < plan.replicas:
        failed = sum(attempt.status == "failed" for attempt in experiment.attempts("replica"))
        cause = f"{failed} failed" if failed and not plan.budget else "the time budget allowed no more"
        session.note(f"{trained} of {plan.replicas} replicas were trained: {cause}.")
    if not networks and (plan.spaces or plan.configuration):
        session.note("Warning: the time budget left no room to train a network, so the baselines stand in.")
    if not networks + baselines:
        raise WorkError(
            "No model could be fitted, not even a baseline. Look in the experiment's baselines folder."
        )
    if plan.command != "run":
        return [((networks + baselines)[0], 1.0)]

    candidates = networks + baselines
    weights = weights_of(session, candidates)
    members = sorted(
        ((b, w) for b, w in zip(candidates, weights, strict=True) if w), key=lambda pair: -pair[1]
    )
    if networks and not any(weights[: len(networks)]):
        names = " and ".join(dict.fromkeys(bag[0].job.model for bag, _ in members))
        session.note(f"No network improved on the baselines on validation: the forecast is {names} alone.")
    return members


def _member(experiment: Experiment, bag: list[Attempt], weight: float) -> Member:
    job = bag[0].job
    repeated = job.bag if experiment.plan.spaces and job.bag >= 0 else None
    trial = {"trial": job.number, "replica": repeated}.get(job.kind)
    return Member(model=job.model, weight=weight, replicas=len(bag), trial=trial, settings=job.settings)


def write_forecast(session: Session, fitted: Fitted, drawn: Sequence[float] = ()) -> pd.DataFrame | None:
    """Returns the table, with intervals at the `drawn` levels too. None for lack of known covariates."""
    plan, folder = session.experiment.plan, session.experiment.folder
    if lacking := fitted.lacking(fitted.history):
        folder.remove(FORECAST)
        session.note(f"No forecast was written; 'platform forecast --future' makes it. {lacking}")
        return None
    table = Forecaster(fitted).predict(level=[*plan.levels, *drawn], quantiles=plan.quantiles)
    for note in table.attrs["notes"]:
        session.note(note)
    unasked = [name for level in set(drawn) - set(plan.levels) for name in interval_columns(level)]
    folder.write(FORECAST, csv_bytes(table.drop(columns=unasked)))
    return table
