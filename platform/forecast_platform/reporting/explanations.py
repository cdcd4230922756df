"""The charts of the tables that `platform explain` writes, for the model that was scored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Floats
from forecast_platform.data.task import point_metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.explanation.components import components_table, lookback_parts, splits
from forecast_platform.forecaster.explanation.covariates import covariates_of
from forecast_platform.forecaster.explanation.importance import Effort, importance_of
from forecast_platform.forecaster.explanation.structure import covariate_weights_table, tree_table
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.weits import Weits
from forecast_platform.reporting import style
from forecast_platform.reporting.content import Content
from forecast_platform.reporting.formatting import METRICS
from forecast_platform.reporting.segments import worst_first
from forecast_platform.reporting.style import Figure, axis, figure, line, listed, literal, shortened
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.inference import history_needed

_MOST_LABELS = 60
_MOST_BARS = 16


@dataclass(frozen=True)
class Split:
    """The chart of one member's components, for one window."""

    member: str
    series: str
    figure: Figure
    has_bands: bool


def splits_of(content: Content) -> list[Split]:
    """For the weightiest bag of each model that names its parts."""
    blend, found = content.scored.blend, dict[str, Split]()
    for label, bag in sorted(zip(blend.labels, blend.bags, strict=True), key=lambda pair: -pair[1].weight):
        member = bag.member
        if splits(member) and bag.recipe.model not in found and (window := _window(content, member)):
            dataset, places = content.dataset_of(window.series)
            found[bag.recipe.model] = _split(
                label, member, blend, dataset, WindowIndex(places, window.origins)
            )
    return list(found.values())


def importance(content: Content) -> Figure | None:
    """Left out where measuring it would hold up the end of a run."""
    blend, problem = content.scored.blend, content.problem
    covariates = covariates_of(problem.encoding, problem.task)
    if not any(covariate.reaches(bag.shape) for covariate in covariates for bag in blend.bags):
        return None
    if not Effort.of(blend, problem, "validation").bounded:
        return None
    table = importance_of(blend, problem, "validation").table.dropna()
    title = f"Growth of {METRICS[point_metric(content.metric)][0]} on validation"
    return _bars(table["covariate"], table["importance"], title)


def covariate_weights(content: Content) -> Figure | None:
    table = _first_member(covariate_weights_table(content.scored))
    table = table.sort_values("weight", key=abs, ascending=False, kind="stable")
    return _bars(table["covariate"], table["weight"], "Weight, where the target's is 1")


def tree(content: Content) -> Figure | None:
    """The dendrogram of the weightiest CATN."""
    table = _first_member(tree_table(content.scored)).set_index("node")
    if table.empty:
        return None
    children = {int(parent): list(rows.index) for parent, rows in table.groupby("parent")}
    ids, leaves = table["unique_id"], _leaves(children)
    places = {leaf: (float(place), 0.0) for place, leaf in enumerate(leaves)}
    x, y = list[float](), list[float]()
    for node, (left, right) in children.items():
        (left_x, left_y), (right_x, right_y), height = places[left], places[right], table["height"][node]
        places[node] = ((left_x + right_x) / 2, height)
        x += [left_x, left_x, right_x, right_x, np.nan]
        y += [left_y, height, height, right_y, np.nan]
    across, labelled = list(range(len(leaves))), len(leaves) <= _MOST_LABELS
    tips = line("Series", across, [0] * len(leaves), style.FORECAST, mode="markers", hoverinfo="text")
    tips["text"] = [literal(shortened(ids[leaf], 120)) for leaf in leaves]
    tips["marker"]["size"] = 7 if labelled else 4
    labels = [literal(shortened(ids[leaf], 28)) for leaf in leaves]
    ticks = {"tickvals": across, "ticktext": labels} if labelled else {"showticklabels": False}
    return figure(
        [line("Tree", listed(x), listed(y), style.ACTUAL, 1.2, hoverinfo="skip"), tips],
        420,
        showlegend=False,
        xaxis=axis("Series" if labelled else "Series (point at one for its name)", showgrid=False, **ticks),
        yaxis=axis("Distance at which groups join"),
    )


def _window(content: Content, member: NetworkBag) -> WindowIndex:
    """The last scored window of a series of middling error, if any has the history that the member needs."""
    windows, ranked = content.problem.windows(content.part), worst_first(content.errors)
    last, needed = windows.first + windows.count - 1, history_needed(member.models[0], content.problem)
    ranked = ranked[content.scored_series[ranked] & (last[ranked] >= needed)]
    series = ranked[len(ranked) // 2 :][:1]
    return WindowIndex(series, last[series])


def _split(
    label: str, member: NetworkBag, blend: Blend, dataset: WindowDataset, window: WindowIndex
) -> Split:
    """A row for the member's forecast, then one for each component. WEITS' stacks follow their bands."""
    table = components_table(Blend((Bag(member),), blend.combine), dataset, window)
    parts = table.groupby(table["component"].str.partition("/")[2], sort=False)["value"]
    names = [str(name) for name, _ in parts][1:]
    rows = _rows(names, np.stack([values.to_numpy() for _, values in parts]))
    series, origin, shape = int(window.series[0]), int(window.origins[0]), member.shape
    values = dataset.panel.series(series)
    if has_bands := isinstance(member.models[0].network, Weits):
        lookbacks = _rows(names, lookback_parts(member, dataset, window, "bands")[0])
    else:
        lookbacks = {"sum": values[:origin][-max(2 * shape.horizon, 24) :]}

    after, mode = list(range(1, shape.horizon + 1)), "lines" if shape.horizon > 1 else "markers"
    traces, axes = list[dict[str, Any]](), dict[str, Any]()
    for row, (name, part) in enumerate(rows.items()):
        suffix = str(row + 1) if row else ""
        where: dict[str, Any] = {
            "yaxis": f"y{suffix}",
            "showlegend": not row,
            "hovertemplate": "Step %{x}: %{y:,.5~g}",
        }
        if (band := lookbacks.get(name)) is not None:
            before = list(range(1 - len(band), 1))
            traces.append(
                line("Look-back", before, listed(band), style.ACTUAL, 1.2, legendgroup="a", **where)
            )
        if not row:
            actual = listed(values[origin : origin + shape.horizon])
            traces.append(line("Actual", after, actual, style.BASELINE, 1.2, mode=mode, **where))
        traces.append(
            line("Forecast", after, listed(part), style.FORECAST, mode=mode, legendgroup="f", **where)
        )
        domain = [1 - (row + 0.86) / len(rows), 1 - row / len(rows)]
        axes[f"yaxis{suffix}"] = axis(name.replace("_", " ").capitalize(), domain=domain, nticks=4)
    steps = axis("Steps from the last value seen", showgrid=False, anchor=f"y{len(rows)}")
    chart = figure(traces, 80 + 100 * len(rows), xaxis=steps, **axes)
    return Split(label, dataset.panel.ids[series], chart, has_bands)


def _rows(names: Sequence[str], parts: Floats) -> dict[str, Floats]:
    """The sum, then each part. The first of `parts` is the offset, which is level, and joins the next."""
    return {"sum": parts.sum(0)} | dict(zip(names, [parts[0] + parts[1], *parts[2:]], strict=False))


def _bars(names: pd.Series, values: pd.Series, title: str) -> Figure | None:
    """Of the first rows. Names are ticks and not categories, so two that are cut alike stay apart."""
    if not (count := min(len(names), _MOST_BARS)):
        return None
    places, labels = list(range(count)), [literal(shortened(name, 40)) for name in names[:count]]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": listed(values[:count]),
        "y": places,
        "marker": {"color": style.FORECAST},
        "width": 0.6,
        "texttemplate": "%{x:.3~g}",
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
    }
    ticks: dict[str, Any] = {"tickvals": places, "ticktext": labels, "ticklabelstandoff": 8}
    return figure(
        [bars],
        70 + 32 * count,
        margin={"l": 8, "r": 40, "t": 8, "b": 8},
        xaxis=axis(title + f" (the first {count} of {len(names):,})" * (count < len(names)), fixedrange=True),
        yaxis=axis(autorange="reversed", showgrid=False, fixedrange=True, **ticks),
    )


def _first_member(table: pd.DataFrame) -> pd.DataFrame:
    """A blend lists its weightiest members first."""
    return table[table["member"].isin(table["member"][:1])]


def _leaves(children: Mapping[int, list[int]]) -> list[int]:
    """In an order in which no branches cross."""
    leaves, stack = [], [max(children)]
    while stack:
        node = stack.pop()
        if node in children:
            stack += children[node][::-1]
        else:
            leaves.append(node)
    return leaves
