"""The protocol of a task: the test windows, what is known before each, and the scores.

It works on the task's own table and on forecast tables, and shares no code with an experiment's scoring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Floats
from forecast_platform.errors import InputError, WorkError
from forecast_platform.workflow.api.benchmarking.suite import TaskEntry

QUANTILES = tuple(tenths / 10 for tenths in range(1, 10))
COLUMNS = [f"p{100 * quantile:.0f}" for quantile in QUANTILES]
_KEYS = ["unique_id", "ds"]

Predict = Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]
"""From a history and the window's rows without `y`, to a table with `forecast`, and perhaps the quantiles."""


@dataclass(frozen=True)
class HeldOutTask:
    """The test windows are the last `horizon * windows` rows of each series, back to back."""

    table: pd.DataFrame
    horizon: int
    windows: int
    season: int

    @classmethod
    def read(cls, file: Path, entry: TaskEntry) -> Self:
        columns = [*_KEYS, "y", *entry.known]
        try:
            table = pd.read_parquet(file) if file.suffix == ".parquet" else _read_csv(file)
            table = table[columns].astype({"unique_id": str, "y": float})
        except (KeyError, ValueError, OSError) as error:
            raise InputError(
                f"{file} must be a Parquet or CSV table of {', '.join(columns)}, with ISO dates: {error}"
            ) from None
        if table.duplicated(_KEYS).any():
            raise InputError(f"{file} repeats a date within a series. Give each step one row.")
        return cls(table.sort_values(_KEYS, ignore_index=True), entry.horizon, entry.windows, entry.season)

    def shifted(self, times: int) -> Self:
        """The task made of this one's training rows, with no more windows than fill half a typical series."""
        if not times:
            return self
        table = self.training
        room = int(table.groupby("unique_id").size().median()) // 2
        windows = max(1, min(self.windows, room // self.horizon))
        return type(self)(table, self.horizon, windows, self.season).shifted(times - 1)

    @property
    def training(self) -> pd.DataFrame:
        rows = self.table[self._rows_left() > self.horizon * self.windows]
        if rows["y"].isna().all():
            raise InputError("No value precedes the test windows. Lower --shift, or the task's windows.")
        return rows

    def scores(self, predict: Predict) -> dict[str, float]:
        """`mase` and, if the forecasts have quantiles, `sql` and `coverage_80`."""
        left = self._rows_left()
        points = pd.concat(
            self._scored_points(
                predict, self.table[left > end], self.table[left.between(end - self.horizon + 1, end)]
            )
            for end in range(self.horizon * self.windows, 0, -self.horizon)
        )
        actual, scale = points["y"].to_numpy(), points["scale"].to_numpy()
        scores = {"mase": float(np.mean(np.abs(actual - points["forecast"].to_numpy()) / scale))}
        if COLUMNS[0] not in points:
            return scores
        errors: Floats = (actual[:, None] - points[COLUMNS].to_numpy()) / scale[:, None]
        pinball = np.maximum(errors * QUANTILES, errors * np.subtract(QUANTILES, 1))
        covered = (errors[:, 0] >= 0) & (errors[:, -1] <= 0)
        return scores | {"sql": float(2 * pinball.mean()), "coverage_80": float(covered.mean())}

    def seasonal_naive(self, history: pd.DataFrame, future: pd.DataFrame) -> pd.DataFrame:
        """The last season over again, with gaps filled from the past; or the last value, if there is less."""
        filled = history["y"].groupby(history["unique_id"]).ffill()
        lengths = history.groupby("unique_id").size()
        ends = future["unique_id"].map(lengths.cumsum()).to_numpy()
        seasons = np.where(future["unique_id"].map(lengths) >= self.season, self.season, 1)
        rows = ends - seasons + future.groupby("unique_id").cumcount().to_numpy() % seasons
        return future.assign(forecast=filled.groupby(history["unique_id"]).bfill().to_numpy()[rows])

    def _rows_left(self) -> pd.Series:
        """For each row, how many its series has from it on."""
        return self.table.groupby("unique_id").cumcount(ascending=False) + 1

    def _scored_points(self, predict: Predict, history: pd.DataFrame, window: pd.DataFrame) -> pd.DataFrame:
        by_series = history.groupby("unique_id")["y"]
        scales = by_series.diff(self.season).abs().groupby(history["unique_id"]).mean()
        # A forecast starts after the last value, so a history that ends in a gap has that value carried on.
        last = ~history["unique_id"].duplicated(keep="last")
        history = history.assign(y=history["y"].mask(last, by_series.ffill()))
        observed = history["unique_id"][history["y"].notna()].unique()
        history, window = (rows[rows["unique_id"].isin(observed)] for rows in (history, window))

        forecast = predict(history, window.drop(columns="y"))
        forecast = forecast[[*_KEYS, "forecast", *forecast.columns.intersection(COLUMNS)]]
        points = window[[*_KEYS, "y"]].assign(scale=window["unique_id"].map(scales))
        points = points[points["y"].notna() & (points["scale"] > 0)].merge(forecast, how="left", on=_KEYS)
        if len(lacking := points[points.isna().any(axis=1)]):
            series, stamp = lacking.iloc[0][_KEYS]
            raise WorkError(
                f"The forecast lacks {series!r} at {stamp}. Check that the task has a row for every step."
            )
        return points


def _read_csv(file: Path) -> pd.DataFrame:
    table = pd.read_csv(file, dtype={"unique_id": str})
    return (
        table
        if table["ds"].dtype.kind == "i"
        else table.assign(ds=pd.to_datetime(table["ds"], format="ISO8601"))
    )
