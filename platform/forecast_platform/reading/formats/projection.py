"""Which columns of a typed table are worth reading, judged from their names alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.parsing.names import is_clock_name, is_time_name, is_unit_name
from forecast_platform.reading.table import Table


@dataclass(frozen=True)
class Projection:
    unread: tuple[str, ...]
    """The columns that can have no role."""
    ids: tuple[str, ...]
    """Those that only name the series, whose text need not be repeated for each row."""
    needed: tuple[str, ...]
    """The ids, the time and the targets, as far as the flags or their names tell."""


def project(names: Sequence[str], spec: DataSpec) -> Projection:
    """While the time, the id or the target is still to be guessed, only what --ignore names is left out."""
    header = Table("", dict.fromkeys(names), np.empty(0, np.int64))
    covariates = header.find_present(spec.known + spec.past + spec.static + spec.group + spec.marks)
    ignored = header.find_present(spec.ignore)
    ids, time, target = (
        [name for name in header.find_present(given or (usual,)) if given or name not in covariates + ignored]
        for given, usual in ((spec.id_col, "unique_id"), (spec.time_col, "ds"), (spec.target, "y"))
    )
    used = {*ids, *time, *target, *covariates}
    spare = [name for name in (names if ids and time and target else ignored) if name not in used]
    if not spec.time_col:
        spare = [name for name in spare if name in ignored or not (is_time_name(name) or is_clock_name(name))]
    # Totals and units are judged with the columns beside them.
    if spec.total or any(map(is_unit_name, spare)) or len(header.columns) < len(names):
        spare = []
    return Projection(
        tuple(spare),
        tuple(name for name in ids if name not in (*time, *target, *covariates)),
        (*ids, *time, *target),
    )
