"""The histories and scales of sharded data, which are stored by shard beside a bundle."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.history import joined, select, unstarted_apart, with_unstarted
from forecast_platform.data.new_items import has_new_items
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import panel_contents, panel_from
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.shards import archive
from forecast_platform.shards.layout import names_of, shards_of
from forecast_platform.shards.routing import Routable, small_tables

_GATHERED_SHARDS = 4
"""A request for the series of up to so many shards is answered as if they were the whole model."""


def write_state(fitted: Fitted, folder: Folder, shard: int) -> None:
    description, arrays = panel_contents(fitted.history)
    archive.write(folder, archive.name_of(shard), description, arrays | bundle.scales_of(fitted))


def state_of(model: Fitted, shard: int) -> Fitted:
    """The model of one shard's series. One that has no states is the same for every shard."""
    if not (model.states and model.layout and shard in model.layout.filled):
        return replace(model, states=None)
    description, arrays = archive.read(model.states, archive.name_of(shard))
    history = panel_from(description, arrays)
    return replace(
        model,
        history=history,
        encoding=replace(model.encoding, series=bundle.series_in(arrays)),
        calibration=bundle.calibration_in(arrays, model.calibration.window, history.ids),
        seen=arrays["seen"],
        states=None,
    )


def copy_states(model: Fitted, to: Folder) -> Fitted:
    """Beside the bundle that is to be saved there."""
    if not (model.states and model.layout):
        return model
    states = bundle.states_beside(to) / model.states.name
    for shard in model.layout.filled:
        states.write(archive.name_of(shard), archive.content_of(model.states, archive.name_of(shard)))
    return replace(model, states=states)


def few_names(model: Fitted, tables: Iterable[Routable | None]) -> list[str] | None:
    """Those of the series in these tables, if they are few enough to be `gathered`."""
    assert model.layout
    listed = [table.names for table in tables if table]
    names = list(dict.fromkeys(name for own in listed for name in own or ()))
    most = _GATHERED_SHARDS * model.layout.series / len(model.layout.filled)
    return None if None in listed or len(names) > most else names


def gathered(model: Fitted, names: Sequence[str]) -> Fitted:
    """The model of these series. If some are new items, the bundle's own are there to lend to them."""
    assert model.layout
    wanted, shards = pd.Index(names), np.unique(shards_of(names, model.layout.count)).tolist()
    parts = [_only(state_of(model, shard), wanted) for shard in shards if shard in model.layout.filled]
    found = {name for part in parts for name in names_of(part.history, model.task.data)}
    if len(found) < len(wanted) or any(has_new_items(part.history, model.task) for part in parts):
        parts.append(_only(model, pd.Index(names_of(model.history, model.task.data)).difference(list(found))))
    history, calibration = joined([part.history for part in parts]), model.calibration
    assert isinstance(calibration, Calibration)
    logs = [part.calibration.errors for part in parts if isinstance(part.calibration, Calibration)]
    scales = {
        name: _stacked([part.encoding.series[name] for part in parts]) for name in model.encoding.series
    }
    return replace(
        model,
        history=history,
        encoding=replace(model.encoding, series=scales),
        calibration=replace(
            calibration, errors=ErrorLog.joined([log.for_series(history.ids) for log in logs])
        ),
        seen=np.concatenate([part.seen for part in parts]),
        states=None,
    )


def for_few(
    model: Fitted, data: Table | None, future: Table | None, spec: DataSpec
) -> tuple[Fitted, Table | None]:
    """For what cannot be done by shard: the model of the series of `data`, or else of the bundle's own.

    Also their rows of the `future`.
    """
    rows, ahead = small_tables(data, future, spec)
    names = few_names(model, [rows]) if rows else [*{*names_of(model.history, model.task.data)}]
    if names is None:
        raise InputError("That is too many series to work on at once. Give --data with fewer.")
    return gathered(model, names), ahead.only(names) if ahead else None


def _only(fitted: Fitted, names: pd.Index) -> Fitted:
    kept = np.flatnonzero(pd.Index(names_of(fitted.history, fitted.task.data)).isin(names))
    # Joining copies them, so that the shard is let go.
    history, series = (
        joined([unstarted_apart(select(with_unstarted(fitted.history), kept))]),
        kept[kept < len(fitted.history)],
    )
    scales, calibration = (
        {name: array[series] for name, array in fitted.encoding.series.items()},
        fitted.calibration,
    )
    assert isinstance(calibration, Calibration)
    return replace(
        fitted,
        history=history,
        encoding=replace(fitted.encoding, series=scales),
        calibration=replace(calibration, errors=calibration.errors.for_series(history.ids)),
        seen=fitted.seen[series],
    )


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Each shard's table of events is as wide as its own series need."""
    shape = np.max([array.shape for array in arrays], 0)
    return np.concatenate([np.pad(a, [(0, 0), *((0, n) for n in (shape - a.shape)[1:])]) for a in arrays])
