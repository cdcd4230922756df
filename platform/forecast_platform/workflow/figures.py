"""The chart of one series' forecast."""

from typing import TYPE_CHECKING

import pandas as pd

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.experiment import BUNDLE, Experiment
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.reporting import fan_levels, series_figure

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def forecast_figure(directory: str, series: str | None = None) -> "Figure":
    from plotly.graph_objects import Figure

    experiment = Experiment(Folder(directory))
    panel, levels = experiment.panel, fan_levels(experiment.plan.levels)
    name = panel.ids[0] if series is None else str(series)
    if name not in panel.ids:
        raise InputError(f"There is no series {name!r}. {suggest(name, panel.ids)}")
    table = fan_forecast(experiment, bundle.read(experiment.folder / BUNDLE))
    rows = None if table is None else table[table["unique_id"] == name]
    shown = None if rows is None or rows.empty else rows
    return Figure(series_figure(panel, panel.ids.index(name), shown, levels))


def fan_forecast(experiment: Experiment, fitted: Fitted) -> pd.DataFrame | None:
    """With the intervals of the fan. None for lack of known covariates."""
    if fitted.lacking(fitted.history):
        return None
    return forecast_tables(fitted, Asked(fan_levels(experiment.plan.levels), total=True)).steps
