"""What the models can say of themselves: WEITS' bands and stacks, and CATN's tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from forecast_platform.data.panel import Floats
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.catn import Catn
from forecast_platform.models.catn.clustering import Merge
from forecast_platform.models.model import Model
from forecast_platform.models.weits import Weits
from forecast_platform.stages.report import style
from forecast_platform.stages.report.content import Content
from forecast_platform.stages.report.segments import worst_first
from forecast_platform.stages.report.style import Figure, axis, figure, line, listed, literal, shortened
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.inference import history_needed

_MOST_LABELS = 60


@dataclass(frozen=True)
class Decomposition:
    """One window as WEITS takes it apart, in the data's units. The first row of each carries the level."""

    series: str
    bands: Floats
    """[stacks, L], which sum to the look-back."""
    stacks: Floats
    """[stacks, H], which sum to the network's forecast."""
    actual: Floats
    """[H]"""
    refined: bool
    """Whether a wrapper goes on to change that forecast."""


@torch.no_grad()
def decomposition(content: Content, dataset: WindowDataset) -> Decomposition | None:
    """By the first replica of the weightiest WEITS: the last scored window of a series of middling error."""
    model = _first(content, Weits)
    if model is None:
        return None
    problem, windows = content.problem, content.problem.windows(content.part)
    last, ranked = windows.first + windows.count - 1, worst_first(content.errors)
    ranked = ranked[(windows.count[ranked] > 0) & (last[ranked] >= history_needed(model, problem))]
    if not len(ranked):
        return None
    series = int(ranked[len(ranked) // 2])
    origin = int(last[series])
    batch, centre, spread = model.normalise(
        dataset.batch(WindowIndex(np.array([series]), np.array([origin])), model.shape)
    )
    mean, std = (float(problem.encoding.series[name][series]) for name in ("mean", "std"))
    parts = {}
    for name, part in model.network.explain(batch).items():
        parts[name] = part[0, 0].double().numpy() * float(spread) * std
        parts[name][0] += float(centre) * std + mean
    actual = problem.panel.series(series)[origin : origin + problem.horizon]
    name, refined = problem.panel.ids[series], type(model) is not Model
    return Decomposition(name, parts["bands"], parts["stacks"], actual, refined)


def bands_figure(parts: Decomposition) -> Figure:
    """A row for the whole, then one for each band beside its stack's forecast."""
    count, horizon = parts.stacks.shape
    before, after = list(range(1 - parts.bands.shape[1], 1)), list(range(1, horizon + 1))
    titles = ["Sum", "Trend", *(f"Detail {place}" for place in range(1, count))]
    rows = zip([parts.bands.sum(0), *parts.bands], [parts.stacks.sum(0), *parts.stacks], strict=True)
    mode = "lines" if horizon > 1 else "markers"
    traces, axes = list[dict[str, Any]](), dict[str, Any]()
    for row, (band, stack) in enumerate(rows):
        suffix = str(row + 1) if row else ""
        where: dict[str, Any] = {
            "yaxis": f"y{suffix}",
            "showlegend": not row,
            "hovertemplate": "Step %{x}: %{y:,.5~g}",
        }
        traces.append(line("Look-back", before, listed(band), style.ACTUAL, 1.2, legendgroup="a", **where))
        if not row:
            traces.append(
                line("Actual", after, listed(parts.actual), style.BASELINE, 1.2, mode=mode, **where)
            )
        traces.append(
            line("Forecast", after, listed(stack), style.FORECAST, mode=mode, legendgroup="f", **where)
        )
        domain = [1 - (row + 0.86) / len(titles), 1 - row / len(titles)]
        axes[f"yaxis{suffix}"] = axis(titles[row], domain=domain, nticks=4)
    steps = axis("Steps from the last value seen", showgrid=False, anchor=f"y{len(titles)}")
    return figure(traces, 80 + 110 * len(titles), xaxis=steps, **axes)


def tree(content: Content) -> Figure | None:
    """The dendrogram of the weightiest CATN."""
    model = _first(content, Catn)
    merges = model.network.merges() if model and isinstance(model.network, Catn) else []
    if not merges:
        return None
    ids, leaves = content.problem.panel.ids, _leaves(merges)
    places = {leaf: (float(place), 0.0) for place, leaf in enumerate(leaves)}
    x, y = list[float](), list[float]()
    for node, (left, right, height) in enumerate(merges, len(ids)):
        (left_x, left_y), (right_x, right_y) = places[left], places[right]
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


def _first(content: Content, network: type) -> Model | None:
    members = (bag.member for bag in sorted(content.scored.blend.bags, key=lambda bag: -bag.weight))
    models = (member.models[0] for member in members if isinstance(member, NetworkBag))
    return next((model for model in models if isinstance(model.network, network)), None)


def _leaves(merges: Sequence[Merge]) -> list[int]:
    """In an order in which no branches cross."""
    count = len(merges) + 1
    leaves, stack = [], [2 * count - 2]
    while stack:
        node = stack.pop()
        if node < count:
            leaves.append(node)
        else:
            stack += merges[node - count][1::-1]
    return leaves
