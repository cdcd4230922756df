"""The charts of forecasts, errors, the search and the blend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecast_platform.data.calendar import Calendar
from forecast_platform.data.panel import Panel
from forecast_platform.data.task import point_metric
from forecast_platform.members.registry import recipe_of
from forecast_platform.reporting import style
from forecast_platform.reporting.content import Content, MemberSummary
from forecast_platform.reporting.formatting import METRICS, counted, number
from forecast_platform.reporting.segments import columns_of, segments_of
from forecast_platform.reporting.style import Figure, axis, figure, line, listed, literal

_MOST_SETTINGS = 8


def blank_series(calendar: Calendar, levels: Sequence[float], actual: str) -> tuple[Figure, list[int | None]]:
    """A series' chart with no values yet, and which forecast column each trace takes; None is the actual."""
    traces, slots = [], list[int | None]()
    for place, level in reversed(list(enumerate(levels))):
        colour = style.band(place)
        # A horizon of one step has no area to fill, so its bounds show as ticks.
        tick = {"color": style.FORECAST, "symbol": "line-ew-open"}
        group: dict[str, Any] = {"legendgroup": f"{level:g}", "legendrank": 3 + place, "marker": tick}
        traces += [
            line(f"Low {level:g}%", [], [], colour, 0, showlegend=False, **group),
            line(f"{level:g}% interval", [], [], colour, 0, fill="tonexty", fillcolor=colour, **group)
            | {"hovertemplate": f"High {level:g}% : %{{y}}<extra></extra>"},
        ]
        slots += [1 + 2 * place, 2 + 2 * place]
    traces += [
        line(actual, [], [], style.ACTUAL, 1.4, legendrank=1),
        line("Forecast", [], [], style.FORECAST, legendrank=2),
    ]
    time = f"Time ({calendar.zone})" if calendar.zone else "Time" if calendar.dated else "Step"
    chart = figure(
        traces,
        380,
        xaxis=axis(time, type="date" if calendar.dated else "linear", showgrid=False, ticks="outside")
        | {
            "tickcolor": style.GRID,
            "exponentformat": "none",
            "spikecolor": style.BASELINE,
            "spikethickness": 1,
        },
        yaxis=axis("Value", hoverformat=",.10~g"),
        hovermode="x unified",
    )
    return chart, [*slots, None, 0]


def series_figure(
    panel: Panel, series: int, forecast: pd.DataFrame | None, levels: Sequence[float]
) -> Figure:
    """One series' recent history, and its rows of the forecast table if there is one."""
    columns, chosen = columns_of(levels), np.array([series])
    rows = np.empty((len(columns), 0)) if forecast is None else forecast[columns].to_numpy(np.float64).T
    (segment,) = segments_of(panel, chosen, panel.lengths[chosen], max(7 * rows.shape[1], 96), [rows])
    times = segment.times.astype("M8[us]") if panel.calendar.dated else segment.times
    chart, slots = blank_series(panel.calendar, levels, "History")
    seen = len(segment.actual)
    for trace, slot in zip(chart["data"], slots, strict=True):
        trace["x"], trace["y"] = (
            (times[:seen], segment.actual)
            if slot is None
            else (times[len(times) - rows.shape[1] :], rows[slot])
        )
        if len(trace["x"]) == 1 or np.isnan(trace["y"]).any():
            trace |= {
                "mode": "lines+markers",
                "marker": trace["marker"] | {"size": 8 if len(trace["x"]) == 1 else 4},
            }
    title = panel.ids[series] + " (no forecast, for lack of known covariates)" * (forecast is None)
    chart["layout"]["title"] = {"text": literal(title), "x": 0.01, "font": {"color": style.INK}}
    chart["layout"]["margin"]["t"] = 80
    return chart


def coverage(content: Content) -> Figure | None:
    """The share of actual values that each central interval held, against the share that it should."""
    observed = content.backtest.coverage
    if not observed:
        return None
    ideal = line("Nominal", [0, 1], [0, 1], style.BASELINE, 1.5, line={"dash": "dash"}, hoverinfo="skip")
    held = line(
        "Observed",
        [level / 100 for level in observed],
        listed(list(observed.values())),
        style.FORECAST,
        mode="lines+markers",
        hovertemplate="The %{x:.3~%} interval held %{y:.1%}<extra></extra>",
    )
    shares: dict[str, Any] = {"tickformat": ".0%", "range": [0, 1.02], "dtick": 0.2}
    return figure(
        [ideal, held], xaxis=axis("Nominal coverage", **shares), yaxis=axis("Observed coverage", **shares)
    )


def step_metric(content: Content) -> str:
    """Not every metric is kept by step."""
    return content.metric if content.metric in content.backtest.by_step else "scaled_mae"


def by_step(content: Content) -> Figure | None:
    horizon, metric = content.problem.horizon, step_metric(content)
    errors = content.backtest.by_step[metric]
    if horizon == 1 or not np.isfinite(errors).any():
        return None
    trace = line(
        content.label,
        list(range(1, horizon + 1)),
        listed(errors),
        style.FORECAST,
        mode="lines+markers" if horizon <= 24 else "lines",
        hovertemplate="Step %{x}: %{y:.4~g}<extra></extra>",
    )
    return figure(
        [trace],
        xaxis=axis("Steps ahead", showgrid=False, **_whole_ticks(horizon)),
        yaxis=axis(METRICS[metric][0], rangemode="tozero"),
    )


def progress(content: Content) -> Figure | None:
    """Against time; a result of format 1 has only the trials' numbers."""
    trials = [row for row in content.ranking if row["trial"] is not None and row["score"] is not None]
    if len(trials) < 2:
        return None
    by = "elapsed" if "elapsed" in trials[0] else "trial"
    trials.sort(key=lambda row: row[by])
    numbers, scores = [row[by] for row in trials], [row["score"] for row in trials]
    best = listed(np.minimum.accumulate(scores))
    traces = [line("Best so far", numbers, best, style.ACTUAL, 1.4, line={"shape": "hv"}, hoverinfo="skip")]
    ends = [numbers[0], numbers[-1]]
    if content.default_score is not None:
        level = [content.default_score] * 2
        traces.append(
            line("Best defaults", ends, level, style.ACTUAL, 1, line={"dash": "dot"}, hoverinfo="skip")
        )
    if rival := next((r for r in content.ranking if r["trial"] is None and r["score"] is not None), None):
        level = [rival["score"]] * 2
        name = f"Best baseline ({rival['model']})"
        traces.append(line(name, ends, level, style.BASELINE, 1.5, line={"dash": "dash"}, hoverinfo="skip"))
        scores.append(rival["score"])
    for model, colour in colours(content).items():
        if own := [row for row in trials if row["model"] == model]:
            x, y, names = ([row[key] for row in own] for key in (by, "score", "trial"))
            hover = "Trial %{text}: %{y:.4~g}"
            traces.append(line(model, x, y, colour, mode="markers", text=names, hovertemplate=hover))
    logarithmic = min(scores) > 0 and max(scores) > 10 * min(scores)
    title = f"{METRICS[content.metric][0]} on validation{' (log scale)' * logarithmic}"
    return figure(
        traces,
        xaxis=axis("Seconds of search" if by == "elapsed" else "Trial", showgrid=False, rangemode="tozero"),
        yaxis=axis(title, **(_log_scale(max(scores) / min(scores)) if logarithmic else {})),
    )


def importances(content: Content) -> dict[str, Figure]:
    """For each model that has enough trials."""
    palette, charts = colours(content), {}
    for model, shares in content.importances.items():
        if top := dict([pair for pair in shares.items() if np.isfinite(pair[1])][:_MOST_SETTINGS]):
            colour = palette.get(model, style.FORECAST)
            charts[model] = _shares(top, [colour] * len(top), "Share of importance")
    return charts


def by_replicas(content: Content) -> Figure | None:
    traces = [
        line(
            part.capitalize(),
            list(curve),
            listed(list(curve.values())),
            style.FORECAST if part == content.part else style.BASELINE,
            mode="lines+markers",
            hovertemplate="%{x} combined: %{y:.4~g}",
        )
        for part, curve in content.by_replicas.items()
        if len(curve) > 1
    ]
    if not traces:
        return None
    return figure(
        traces,
        showlegend=True,
        xaxis=axis("Replicas combined", showgrid=False, tickvals=traces[0]["x"]),
        yaxis=axis(METRICS[point_metric(content.metric)][0]),
    )


def weights(content: Content) -> Figure | None:
    if len(content.members) < 2:
        return None
    palette, alike = colours(content), dict[tuple[str, str], list[MemberSummary]]()
    for member in content.members:
        if member.trial is not None:
            about = f"trial {member.trial}"
        elif recipe_of(member.model).is_neural:
            about = "defaults"
        else:
            about = f"look-back {member.lookback}" if member.lookback else ""
        alike.setdefault((member.model, about), []).append(member)
    shares, fills = {}, []
    # One bar stands for all the variants of a trial.
    for (model, about), own in sorted(alike.items(), key=lambda pair: -sum(one.weight for one in pair[1])):
        replicas = counted(sum(one.replicas for one in own), "replica")
        facts = f"{about}, {replicas}" if recipe_of(model).is_neural else about
        shares[f"{model} ({facts})" if facts else model] = sum(one.weight for one in own)
        fills.append(palette.get(model, style.BASELINE))
    return _shares(shares, fills, "Weight")


def spread(content: Content) -> Figure | None:
    """Every series' error, from the best to the worst."""
    errors = np.sort(content.errors[np.isfinite(content.errors)])
    if len(errors) < 20:
        return None
    places = np.unique(np.linspace(0, len(errors) - 1, 400).round().astype(int))
    trace = line(
        "Series",
        listed((places + 1) / len(errors)),
        listed(errors[places]),
        style.FORECAST,
        text=[number(error) for error in errors[places]],
        hovertemplate="%{x:.0%} of the series score %{text} or less<extra></extra>",
    )
    logarithmic = bool(errors[0] > 0 and errors[-1] > 30 * np.median(errors))
    scale = _log_scale(errors[-1] / errors[0]) if logarithmic else {"rangemode": "tozero"}
    return figure(
        [trace],
        xaxis=axis("Share of the series, best first", showgrid=False, tickformat=".0%"),
        yaxis=axis(METRICS[content.metric][0] + " (log scale)" * logarithmic, **scale),
    )


def colours(content: Content) -> dict[str, str]:
    """One for each model that was searched, the same in every chart."""
    models = sorted({row["model"] for row in content.ranking if row["trial"] is not None})
    return {model: style.MODELS[place % len(style.MODELS)] for place, model in enumerate(models)}


def _log_scale(ratio: float) -> dict[str, Any]:
    """Over few decades, ticks at 1, 2 and 5."""
    return {"type": "log", **({"dtick": "D2", "minorloglabels": "complete"} if ratio < 1e4 else {})}


def _whole_ticks(most: int) -> dict[str, Any]:
    return {"dtick": 1} if most <= 12 else {}


def _shares(shares: Mapping[str, float], fills: Sequence[str], title: str) -> Figure:
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": listed(list(shares.values())),
        "y": [literal(name) for name in shares],
        "marker": {"color": list(fills)},
        "width": 0.6,
        "texttemplate": "%{x:.0%}",
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
    }
    return figure(
        [bars],
        70 + 32 * len(shares),
        margin={"l": 8, "r": 40, "t": 8, "b": 8},
        xaxis=axis(title, tickformat=".0%", rangemode="tozero", fixedrange=True),
        yaxis=axis(type="category", autorange="reversed", ticklabelstandoff=8, fixedrange=True),
    )
