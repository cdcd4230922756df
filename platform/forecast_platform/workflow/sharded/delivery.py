"""Delivering a model of sharded data: the workers store each shard's state, and its part of the forecast."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import sample_series, take
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.experiment.experiment import BUNDLE, FORECAST_PARTS
from forecast_platform.folder import PARTIAL, Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.adaptation import for_shard, through_the_end
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.group_totals import GroupTotals
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.states import write_state
from forecast_platform.forecaster.streaming import ShardForecast, Streaming
from forecast_platform.notes import stored_note
from forecast_platform.shards import archive
from forecast_platform.shards.output import PartsFolder, summary_of
from forecast_platform.shards.store import Shards
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.session import Session

NOT_WRITTEN = "No forecast was written; 'platform forecast --future' makes it. {}"
_KEPT_SERIES = 128
"""In the bundle itself: for its example, and for new items to start from."""
_MODEL = "model"
_MARGIN = 1.2
"""A blend's longer look-backs make a shard dearer than a rehearsal finds."""


def small_model(sample: Problem, fitted: Fitted, shards: Shards) -> Fitted:
    few = take(sample, sample_series(sample, np.arange(len(sample.panel)), _KEPT_SERIES))
    small = Fitted.of(few, fitted.blend, for_shard(fitted.calibration, few.panel, np.arange(len(few.panel))))
    return replace(small, layout=shards.layout, shares_dates=fitted.shares_dates, refitted=fitted.refitted)


def deliver_shards(
    session: Session, sample: Problem, fitted: Fitted, scored: Fitted, fits: Sequence[Attempt]
) -> None:
    """`fitted` is of the `sample`. `scored` never saw the test part, and measures the latest errors.

    The same `fits` find the shards that an interrupted command has done, and none of those is repeated.
    """
    experiment = session.experiment
    folder, shards = experiment.folder, experiment.shards
    assert shards
    if lacking := fitted.lacking(fitted.history):
        session.note(NOT_WRITTEN.format(lacking))
        (folder / FORECAST_PARTS).discard()
    model, forecasts = small_model(sample, fitted, shards), not lacking
    scored = replace(
        scored, history=model.history, encoding=replace(scored.encoding, series={}), layout=shards.layout
    )
    trained = sorted((fit.job.kind, fit.job.number, fit.started, fit.further_steps) for fit in fits)
    weights = [round(bag.weight, 3) for bag in fitted.blend.bags]
    key = hashlib.sha256(repr((trained, weights)).encode()).hexdigest()[:12]
    # An earlier delivery's states stay, as a model that MLflow holds may read them.
    states = bundle.states_beside(folder / BUNDLE) / key
    records = folder / f"{PARTIAL}shards-{key}"
    if (records / _MODEL).has(bundle.MANIFEST):
        model = bundle.read(records / _MODEL)
    else:
        bundle.write(model, records / _MODEL)
    model = replace(model, states=states)
    out = PartsFolder.at(str(folder / FORECAST_PARTS), key)
    delivery = _Delivery(shards, states, records, Streaming(_asked(session), shards.layout, out), forecasts)
    if summary_of(out.destination).get("key") != key or not states.names():
        done = set(records.names())
        tasks = {
            k: partial(delivery.on_shard, k) for k in shards.layout.filled if archive.name_of(k) not in done
        }
        session.listener.stage(f"Forecasting {len(tasks):,} shards")
        for _ in session.workers.each(tasks, model, scored):
            pass
        if forecasts:
            delivery.streaming.joined(model, delivery.finished(), key=key)
    for note in summary_of(out.destination).get("notes", ()):
        session.note(stored_note(note))
    bundle.write(model, folder / BUNDLE)
    records.discard()


def seconds_to_deliver(session: Session, model: Fitted) -> float:
    """Beside the members' own forecasts. Each worker delivers a shard with this trifling `model`."""
    experiment, shards = session.experiment, session.experiment.shards
    assert shards
    scratch, filled = experiment.folder / f"{PARTIAL}rehearsal", shards.layout.filled
    out = PartsFolder(scratch / "table", scratch / "parts")
    streaming = Streaming(_asked(session), shards.layout, out)
    delivery = _Delivery(shards, scratch / "states", scratch / "records", streaming, True)
    workers = min(session.cluster.workers if session.cluster else 1, len(filled))
    try:
        timed = list(
            session.workers.each({k: partial(delivery.on_shard, k) for k in filled[:workers]}, model, model)
        )
    finally:
        scratch.discard()
    seconds, values = np.sum(timed, 0)
    turns = -(-len(filled) // workers) / len(filled)
    return float(_MARGIN * seconds / values * shards.layout.values * turns)


def _asked(session: Session) -> Asked:
    plan = session.experiment.plan
    return replace(Asked.of(plan.levels, plan.quantiles, plan.mean, plan.cumulative), total=True)


@dataclass(frozen=True)
class _Delivery:
    shards: Shards
    states: Folder
    records: Folder
    """Of the shards that are done."""
    streaming: Streaming
    forecasts: bool

    def on_shard(self, shard: int, runner: Runner, model: Fitted, scored: Fitted) -> tuple[float, int]:
        """Returns its seconds and its values."""
        began = time.monotonic()
        layout, task, panel = self.shards.layout, model.task, self.shards.panel(shard)
        problem = layout.problem(panel, task, model.encoding, split=not model.refitted)
        measured = layout.problem(panel, task, scored.encoding, split=True) if model.refitted else problem
        assert isinstance(model.calibration, Calibration)
        calibration = replace(model.calibration, errors=ErrorLog())
        calibration = through_the_end(calibration, scored.blend, measured, measured.start("test"), runner)
        fitted = replace(
            Fitted.of(problem, model.blend, calibration),
            refitted=model.refitted,
            shares_dates=model.shares_dates,
            layout=layout,
        )
        write_state(fitted, self.states, shard)
        forecast = ShardForecast()
        if self.forecasts:
            forecast = self.streaming.on_shard(shard, fitted, *fitted.given(None, None, task.data), runner)
        archive.write(self.records, archive.name_of(shard), *_contents(forecast))
        return time.monotonic() - began, len(panel.values)

    def finished(self) -> Iterator[ShardForecast]:
        for shard in self.shards.layout.filled:
            yield _restored(*archive.read(self.records, archive.name_of(shard)))


def _contents(forecast: ShardForecast) -> archive.Contents:
    totals, table = forecast.totals, forecast.table
    description = {
        "columns": None if table is None else {name: str(dtype) for name, dtype in table.dtypes.items()},
        "labels": totals and [{name: list(texts) for name, texts in own.items()} for own in totals.labels],
        "notes": forecast.notes,
        "counts": {name: getattr(forecast, name) for name in ("part", "rows", "answered", "refusal")},
    }
    return description, totals.sums if totals else {}


def _restored(description: dict[str, Any], sums: dict[str, np.ndarray]) -> ShardForecast:
    columns, labels = description["columns"], description["labels"] or ()
    groupings = tuple({name: np.array(texts, object) for name, texts in own.items()} for own in labels)
    return ShardForecast(
        table=columns and pd.DataFrame(columns=list(columns)).astype(columns),
        totals=GroupTotals(groupings, sums) if groupings else None,
        notes=list(map(stored_note, description["notes"])),
        **description["counts"],
    )
