"""The forecaster that users hold."""

import os
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Self

import pandas as pd
import torch

from forecast_platform.data.panel import Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.adaptation import adapted, for_shard
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.example import example_table
from forecast_platform.forecaster.explanation import Explanation, explanation_of
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.latest import LatestWindows, LatestWork, over_latest_windows
from forecast_platform.forecaster.prediction import (
    DEFAULT_LEVELS,
    Prediction,
    check_finite,
    in_chunks,
    levels_of,
    quantiles_of,
)
from forecast_platform.forecaster.runner import Runner


class Forecaster:
    """A fitted ensemble with its scaling, its calibration and each series' last look-back."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a bundle's folder, on a disk or in S3. It runs on the CPU, wherever it was trained."""
        return cls(bundle.read(Folder.at(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As a bundle, in a folder that is new or empty."""
        folder = Folder.at(path)
        if folder.names():
            raise InputError(f"{folder} is not empty. Save the bundle in a new folder.")
        bundle.write(self._fitted, folder)

    @property
    def horizon(self) -> int:
        return self._fitted.task.horizon

    @property
    def models(self) -> tuple[str, ...]:
        """The names of the models in the blend."""
        return tuple(dict.fromkeys(bag.recipe.model for bag in self._fitted.blend.bags))

    def __repr__(self) -> str:
        bags = " + ".join(f"{b.weight:.2f} {b.recipe.model}×{b.replicas}" for b in self._fitted.blend.bags)
        return f"Forecaster({bags}; {len(self._fitted.history):,} series, horizon {self.horizon})"

    def predict(
        self,
        data: Table | None = None,
        *,
        future: Table | None = None,
        level: float | Sequence[float] = DEFAULT_LEVELS,
        quantiles: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The forecast table, from the end of the training data or of `data`.

        `data` holds newer rows or other series, in the columns of the training table. `future` holds the
        known covariates over the horizon. What there is to say about them is in the table's `attrs["notes"]`.
        `level` is an interval's, in percent; `quantiles=[0.1, 0.9]` adds the columns `p10` and `p90`.
        """
        return forecast_table(self._fitted, data, future, level, self._fitted.task.data, quantiles)

    def explain(
        self, data: Table | None = None, *, future: Table | None = None, seed: int = 0
    ) -> Explanation:
        """The components of the forecast that `predict` gives, and how much each covariate matters.

        That is measured on `data`, by shuffles that follow `seed`. With no `data` it is left empty.
        """
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"The seed cannot be {seed!r}. Give a whole number from 0 up.")
        return explanation_of(self._fitted, data, future, self._fitted.task.data, seed)

    def example(self) -> pd.DataFrame:
        """A small table that `predict` accepts as its `data`."""
        return example_table(self._fitted)


def forecast_table(
    fitted: Fitted,
    data: Table | None,
    future: Table | None,
    level: float | Sequence[float],
    spec: DataSpec,
    quantiles: float | Sequence[float] | None = None,
    runner: Runner | None = None,
) -> pd.DataFrame:
    levels, asked = levels_of(level), quantiles_of(quantiles)
    panel, notes = fitted.given(data, future, spec)
    known = fitted.known_ahead(panel)
    if known.refusal:
        raise InputError(known.refusal)
    since = fitted.unlogged_from(panel)

    def work_for(series: Ints) -> LatestWork[pd.DataFrame]:
        return partial(_table, for_shard(fitted.calibration, panel, series), since[series], levels, asked)

    tables, about = over_latest_windows(fitted, panel, known, work_for, runner or Runner())
    table = pd.concat(tables, ignore_index=True)
    table.attrs["notes"] = [*notes, *about]
    return table


def _table(
    calibration: Calibration | SymmetricCalibration,
    since: Ints,
    levels: Sequence[float],
    quantiles: Sequence[float],
    blend: Blend,
    latest: LatestWindows,
) -> pd.DataFrame:
    """`since` is the calendar position from which each series' errors are still to be learnt from."""
    dataset, observed = latest.dataset, latest.observed
    calibration = adapted(calibration, blend, observed, since - observed.panel.starts, latest.indices)
    tables = []
    for chunk in in_chunks(blend, latest.indices):
        late = (observed, latest.leads(chunk)) if observed is not dataset else None
        with torch.inference_mode():
            prediction = Prediction.of(blend, dataset, chunk, calibration, levels, quantiles, late)
        check_finite(prediction.point)
        tables.append(prediction.table(dataset))
    return pd.concat(tables, ignore_index=True)[latest.delivered]
