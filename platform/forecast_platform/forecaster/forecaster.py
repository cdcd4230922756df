"""The forecaster that users hold."""

import os
from collections.abc import Sequence
from typing import Self

import pandas as pd

from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked, check_seed
from forecast_platform.forecaster.example import example_table
from forecast_platform.forecaster.explanation import Explanation, explanation_of
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.prediction import (
    DEFAULT_LEVELS,
)
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.states import copy_states
from forecast_platform.forecaster.streaming import streamed_forecast
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.shards.routing import small_tables


class Forecaster:
    """A fitted ensemble with its scaling, its calibration and each series' last look-back."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a bundle's folder, on a disk or in S3. It runs on the CPU, wherever it was trained."""
        return cls(bundle.read(Folder.at(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As a bundle, in a folder that is new or empty. Any shards go beside it."""
        folder = Folder.at(path)
        if folder.names():
            raise InputError(f"{folder} is not empty. Save the bundle in a new folder.")
        bundle.write(copy_states(self._fitted, folder), folder)

    @property
    def horizon(self) -> int:
        return self._fitted.task.horizon

    @property
    def models(self) -> tuple[str, ...]:
        """The names of the models in the blend."""
        return tuple(dict.fromkeys(bag.recipe.model for bag in self._fitted.blend.bags))

    def __repr__(self) -> str:
        bags = " + ".join(f"{b.weight:.2f} {b.recipe.model}×{b.replicas}" for b in self._fitted.blend.bags)
        fitted = self._fitted
        series = fitted.layout.series if fitted.layout and fitted.states else len(fitted.history)
        return f"Forecaster({bags}; {series:,} series, horizon {self.horizon})"

    def predict(
        self,
        data: Table | None = None,
        *,
        future: Table | None = None,
        level: float | Sequence[float] = DEFAULT_LEVELS,
        quantiles: float | Sequence[float] | None = None,
        mean: bool = False,
        cumulative: bool = False,
        samples: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The forecast table, from the end of the training data or of `data`.

        `data` holds newer rows or other series, in the columns of the training table. `future` holds the
        known covariates over the horizon. What there is to say about them is in the table's `attrs["notes"]`.
        `level` is an interval's, in percent; `quantiles=[0.1, 0.9]` adds the columns `p10` and `p90`.
        `mean` adds the expected value. With `cumulative`, each row is the total up to its step.
        `samples` gives so many paths in place of the forecast. Totals come from paths, which follow `seed`.
        """
        fitted, asked = self._fitted, Asked.of(level, quantiles, mean, cumulative, samples, seed)
        if not (fitted.states and fitted.layout):
            return forecast_tables(fitted, asked, data, future).asked
        spec = fitted.task.data
        return streamed_forecast(
            fitted, asked, *small_tables(data, future, spec), spec, fitted.layout.count, Runner()
        )

    def explain(
        self, data: Table | None = None, *, future: Table | None = None, seed: int = 0
    ) -> Explanation:
        """The components of the forecast that `predict` gives, and how much each covariate matters.

        That is measured on `data`, by shuffles that follow `seed`. With no `data` it is left empty.
        """
        check_seed(seed)
        return explanation_of(self._fitted, data, future, self._fitted.task.data, seed)

    def example(self) -> pd.DataFrame:
        """A small table that `predict` accepts as its `data`."""
        return example_table(self._fitted)
