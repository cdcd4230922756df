"""Forecast with a fitted model. A small job starts no Ray."""

from typing import Unpack

import pandas as pd

from forecast_platform.data.export import check_destination, write_table
from forecast_platform.experiment.progress import listener
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.streaming import streamed_forecast
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.notes import WarningNote
from forecast_platform.shards.output import PartsFolder, discarded_on_failure
from forecast_platform.workflow import validation
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import ForecastOptions
from forecast_platform.workflow.sharded.tables import routable, shards_for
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
    Where `out` becomes a folder of Parquet parts, the rows are there, and not in the table that is returned.
    """
    given, heard = validation.checked(ForecastOptions, options), listener()
    found = Located.of(name, Workspace.of(given))
    fitted = bundle.read(found.bundle)
    spec, out = validation.data_spec(given, fitted.task.data), given.get("out")
    count, parts = shards_for(fitted, data, spec), None
    if out:
        protect_inputs([out], found, spec, data, future)
        if count and not str(out).lower().endswith(".csv"):
            parts = PartsFolder.at(out)
        else:
            check_destination(out)
    of_paths = {key: given[key] for key in ("mean", "cumulative", "samples", "seed") if key in given}
    asked = Asked.of(validation.levels(given), validation.quantiles(given), **of_paths)
    with discarded_on_failure(parts), Workers.for_verb(given, heard) as workers:
        if count:
            tables = routable(data, spec, workers), routable(future, spec, workers, future=True)
            table = streamed_forecast(fitted, asked, *tables, spec, count, workers, parts)
        else:
            table = forecast_tables(fitted, asked, data, future, spec, workers).asked
    if fitted.layout and not fitted.states:
        table.attrs["notes"].append(
            WarningNote(f"this bundle knows only a sample of the {fitted.layout.series:,} series.")
        )
    for note in table.attrs["notes"]:
        heard.note(note)
    if out and not parts:
        write_table(table, out)
    return table
