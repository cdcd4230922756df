"""The scores of an existing forecast beside ours: overall, by group and by series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from forecast_platform.data.groups import Grouping, groupings_of
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Metric
from forecast_platform.evaluation.scores import ScoreSums
from forecast_platform.workflow.results import Comparison, plain

_MOST_GROUPS = 100
"""Without --group, each id part or static category with up to so many values is a grouping."""
_TIE = 1e-3
"""Errors that differ by a smaller share are the same, but for rounding."""


def groupings_to_compare(panel: Panel, spec: DataSpec) -> list[Grouping]:
    names = spec.group or (*panel.keys, *panel.static.categories)
    found = groupings_of(panel, spec.model_copy(update={"group": names}))[:-1]
    return [one for one in found if spec.group or 1 < len(one.ids) <= min(_MOST_GROUPS, len(panel) - 1)]


def comparison_of(
    name: str,
    panel: Panel,
    metric: Metric,
    groupings: Sequence[Grouping],
    series: Ints,
    ours: ScoreSums,
    theirs: ScoreSums,
) -> Comparison:
    """The sums have a row for each of `series`."""
    tables = {"ours": ours.by_series(), "theirs": theirs.by_series()}
    # Within a series, these rank as the metric does, and are defined even where it never sold.
    judged = {"scaled_mse": "rmse", "rmse": "rmse", "mape": "mape", "smape": "smape"}.get(metric, "mae")
    own, other = (np.nan_to_num(table[judged]) for table in tables.values())
    tied = np.isclose(own, other, _TIE, 1e-6 * ours.error_scales.std)
    won, rows = (own < other) & ~tied, tables["ours"]["observed"]
    shown = list(dict.fromkeys([metric, "wape", "bias"]))

    def summary(which: Ints) -> dict[str, Any]:
        return {
            "series": len(which),
            "rows": int(rows[which].sum()),
            "ours": ours.take(which).scores(),
            "theirs": theirs.take(which).scores(),
            "series_won": float(won[which].mean()),
            "series_tied": float(tied[which].mean()),
        }

    groups = []
    for grouping in groupings:
        codes, ids = grouping.codes[series], grouping.ids
        for code in np.unique(codes):
            row = summary(np.flatnonzero(codes == code))
            scores = {side: row.pop(side) for side in tables}
            row |= {f"{side}_{key}": scores[side][key] for key in shown for side in tables}
            groups.append({"group": grouping.name, "unique_id": ids[code]} | row)
    by_series = {f"{side}_{key}": tables[side][key] for key in shown for side in tables}
    return Comparison(
        name=name,
        metric=metric,
        **summary(np.arange(len(series))),
        groups=tuple(groups),
        series_errors={"unique_id": [panel.ids[i] for i in series], "won": won.tolist(), **plain(by_series)},
    )
