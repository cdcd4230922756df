"""What all charts share. A figure is Plotly's plain JSON, which is far quicker to build than its objects."""

import html
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Figure = dict[str, Any]

INK, MUTED, GRID = "#1f2937", "#667085", "#eceff3"
ACTUAL, FORECAST, BASELINE = "#475467", "#2563eb", "#98a2b3"
MODELS = ("#2563eb", "#d97706", "#0d9488", "#9333ea", "#db2777", "#65a30d", "#0891b2", "#92400e")
_FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'


def literal(text: str) -> str:
    """Text that Plotly shows as it is, and reads as neither markup, a template nor TeX."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def band(place: int) -> str:
    """The forecast's colour, paler for each wider interval."""
    return f"rgba(37, 99, 235, {0.2 / (1 + place / 2):.2f})"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def listed(values: ArrayLike) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in np.asarray(values, float)]


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": literal(title), "standoff": 10, "font": {"size": 12}},
        "gridcolor": GRID,
        "linecolor": GRID,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "SI",
        **more,
    }


def line(name: str, x: Any, y: Any, colour: str, width: float = 2, **more: Any) -> dict[str, Any]:
    return {
        "type": "scatter",
        "mode": "lines",
        "name": literal(name),
        "x": x,
        "y": y,
        "line": {"color": colour, "width": width, **more.pop("line", {})},
        "marker": {"color": colour, "size": 7},
        **more,
    }


def figure(traces: list[dict[str, Any]], height: int = 320, **layout: Any) -> Figure:
    return {
        "data": traces,
        "layout": {
            "height": height,
            "margin": {"l": 8, "r": 16, "t": 32, "b": 8},
            "font": {"family": _FONT, "size": 12, "color": MUTED},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "hoverlabel": {"bgcolor": "white", "bordercolor": BASELINE, "font": {"color": INK}},
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
            "barcornerradius": 3,
            **layout,
        },
    }
