"""Weights and exclusions, put on a panel's steps."""

from dataclasses import replace

import numpy as np

from forecast_platform.data.ends import named
from forecast_platform.data.history import with_weights
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.assembly.positions import Positions
from forecast_platform.reading.notes import Notes, counted


def counting_excluded(placed: Positions, targets: Floats, marks: Covariates, last: int) -> Floats:
    """An excluded step is past even if its target is empty, unless it lies after the table's `last` value."""
    if "exclude" not in marks.names:
        return targets
    past = (marks.values[:, marks.names.index("exclude")] > 0) & (placed.positions <= last)
    return np.where(past & np.isnan(targets), 0.0, targets)


def marked(panel: Panel, marks: Covariates, spec: DataSpec, notes: Notes) -> tuple[Panel, Ints]:
    """The panel with its weights and with gaps at the excluded rows, and those rows."""
    columns = dict(zip(marks.names, marks.values.T, strict=True))
    excluded = np.flatnonzero(columns.get("exclude", np.zeros(0)) > 0)
    panel.values[excluded] = np.nan
    if len(excluded):
        notes.append(
            f"Excluded {counted(len(excluded), 'value')} of {len(panel.values):,}, marked in "
            f"{spec.exclude!r}: never learnt from, never scored."
        )
    return replace(panel, weights=columns.get("weight", panel.weights)), excluded


def with_every_weight(panel: Panel, spec: DataSpec, notes: Notes) -> Panel:
    """For a panel to train on."""
    if panel.weights is None:
        return panel
    empty = int((np.isnan(panel.weights) & (np.abs(panel.values) > 0)).sum())
    panel = with_weights(panel)
    assert panel.weights is not None
    if len(lacking := np.flatnonzero(np.isnan(panel.weights[panel.offsets[:-1]]))):
        raise InputError(
            f"The column {spec.weight!r} (--weight) has no value for {named(panel, lacking)}. Give every "
            "series a weight; 0 leaves one out of the training and the scores."
        )
    if not panel.weights[~np.isnan(panel.values)].any():
        raise InputError(f"The column {spec.weight!r} (--weight) is 0 throughout. Give weights above 0.")
    if empty:
        notes.append(
            f"{counted(empty, 'row')} with no weight took the last of their series, or else its next."
        )
    return panel
