"""Forecast with a fitted model. A small job starts no Ray."""

from typing import Unpack

import pandas as pd

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.experiment.progress import listener
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.workflow import validation
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import ForecastOptions
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace


def forecast(
    name: Name = None,
    *,
    data: Table | None = None,
    future: Table | None = None,
    **options: Unpack[ForecastOptions],
) -> pd.DataFrame:
    """The forecast table of an experiment, by default the latest, or of a bundle.

    It runs on from the end of the training data, or of `data`. `future` holds known covariates.
    """
    given = validation.checked(ForecastOptions, options)
    if "out" in given:
        check_destination(given["out"])
    found = Located.of(name, Workspace.of(given))
    fitted = bundle.read(found.bundle)
    spec = validation.data_spec(given, fitted.task.data)
    if "out" in given:
        protect_inputs([given["out"]], found, spec, data, future)
    of_paths = {key: given[key] for key in ("mean", "cumulative", "samples", "seed") if key in given}
    asked = Asked.of(validation.levels(given), validation.quantiles(given), **of_paths)
    with Workers.for_verb(given, listener()) as workers:
        table = forecast_tables(fitted, asked, data, future, spec, workers).asked
    for note in table.attrs["notes"]:
        listener().note(note)
    if "out" in given:
        write_table(table, given["out"])
    return table
