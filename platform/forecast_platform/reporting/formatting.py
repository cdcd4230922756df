"""Numbers and names as a reader sees them."""

import math
from typing import Any

import pandas as pd

METRICS = {
    "scaled_mse": ("Scaled MSE", "mean squared error, with each series standardised by its training part"),
    "scaled_mae": ("Scaled MAE", "mean absolute error, with each series standardised by its training part"),
    "mae": ("MAE", "mean absolute error, in the data’s units"),
    "rmse": ("RMSE", "root mean squared error, in the data’s units"),
    "mape": ("MAPE", "mean absolute error as a fraction of the actual value"),
    "smape": ("sMAPE", "mean absolute error as a fraction of the mean size of actual and forecast"),
    "wape": ("WAPE", "total absolute error as a fraction of the actual values’ total"),
    "sql": ("Scaled quantile loss", "deciles’ mean pinball loss, doubled, on the scale of MASE"),
    "wql": (
        "Weighted quantile loss",
        "deciles’ mean pinball loss, doubled, as a share of the actual values",
    ),
    "mase": ("MASE", "mean absolute error divided by that of repeating the last season, in earlier data"),
}
"""Each metric's title and meaning."""


def number(value: Any) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def percent(value: Any, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{round(value, 3) + 0.0:{'+' * signed},.1%}".replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def span(stamps: pd.Index) -> str:
    """From the least stamp to the greatest."""
    first, last = stamps.min(), stamps.max()
    if not isinstance(stamps, pd.DatetimeIndex):
        return f"steps {first} to {last}"
    if last - first > pd.Timedelta(days=3) or all(end == end.normalize() for end in (first, last)):
        return f"{first.date()} to {last.date()}"
    return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
