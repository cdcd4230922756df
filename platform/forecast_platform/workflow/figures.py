"""The chart of one series' forecast."""

from typing import TYPE_CHECKING

import pandas as pd

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.experiment import BUNDLE, FORECAST_PARTS, Experiment
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.states import gathered
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.reporting import fan_levels, series_figure
from forecast_platform.shards.layout import names_of
from forecast_platform.shards.output import summary_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def forecast_figure(directory: str, series: str | None = None) -> "Figure":
    from plotly.graph_objects import Figure

    experiment = Experiment(Folder(directory))
    panel, levels = experiment.panel, fan_levels(experiment.plan.levels)
    name, fitted = panel.ids[0] if series is None else str(series), bundle.read(experiment.folder / BUNDLE)
    if fitted.states:
        fitted = gathered(fitted, [name.rpartition("/")[0] if len(fitted.task.data.target) > 1 else name])
        panel = panel if name in panel.ids else fitted.history
    if name not in panel.ids:
        raise InputError(f"There is no series {name!r}. {suggest(name, panel.ids)}")
    table = fan_forecast(experiment, fitted)
    rows = None if table is None else table[table["unique_id"] == name]
    shown = None if rows is None or rows.empty else rows
    return Figure(series_figure(panel, panel.ids.index(name), shown, levels))


def fan_forecast(experiment: Experiment, fitted: Fitted, runner: Runner | None = None) -> pd.DataFrame | None:
    """With the intervals of the fan; of sharded data, the sample's. None for lack of known covariates."""
    sharded = fitted.states is not None
    if sharded:
        fitted = gathered(fitted, [*{*names_of(experiment.panel, fitted.task.data)}])
    if fitted.lacking(fitted.history):
        return None
    asked = Asked(fan_levels(experiment.plan.levels), total=not sharded)
    table = forecast_tables(fitted, asked, runner=runner).steps
    if sharded and (total := summary_of(experiment.folder / FORECAST_PARTS).get("total")):
        table.attrs["total"] = total
    return table
