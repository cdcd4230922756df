"""The chart of what compute has bought."""

from forecast_platform.reporting import style
from forecast_platform.reporting.content import Content
from forecast_platform.reporting.style import Figure, axis, figure, line, listed

_AFTER = {"baselines": "Baselines", "search": "Search", "round": "Round {}"}


def error_by_compute(content: Content) -> Figure | None:
    points = content.error_by_compute
    if len(points) < 2:
        return None
    # The baselines are far behind, and would flatten the rest.
    shown = points[1:] if len(points) > 3 else points
    trace = line(
        content.label,
        listed([point.compute / 60 for point in shown]),
        listed([point.error for point in shown]),
        style.FORECAST,
        mode="lines+markers+text",
        text=[_AFTER[point.after].format(point.round) for point in shown],
        textposition="top center",
        cliponaxis=False,
        hovertemplate="%{text}: %{y:.1%} after %{x:.3~r} minutes<extra></extra>",
    )
    return figure(
        [trace],
        xaxis=axis("Minutes of training, over all the workers", showgrid=False, rangemode="tozero"),
        yaxis=axis("Validation error, against the best baseline's", tickformat=".1~%"),
    )
