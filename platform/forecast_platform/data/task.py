"""The task: what is forecast, how far, and how it is judged."""

from collections.abc import Mapping
from typing import Any, Literal, Self, cast, get_args

from pydantic import BaseModel, ConfigDict, Field

from forecast_platform.data.spec import DataSpec

Metric = Literal["scaled_mse", "scaled_mae", "mae", "rmse", "mape", "smape", "wape", "mase", "sql", "wql"]
METRICS: tuple[Metric, ...] = get_args(Metric)
QUANTILE_METRICS: tuple[Metric, ...] = ("sql", "wql")
POINT_METRICS = tuple(metric for metric in METRICS if metric not in QUANTILE_METRICS)


def point_metric(metric: str) -> Metric:
    """What a metric comes to when every quantile is the point forecast."""
    return cast(Metric, {"sql": "mase", "wql": "wape"}.get(metric, metric))


class Task(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    data: DataSpec = DataSpec()
    horizon: int = Field(ge=1)
    split: str | None = None
    """As the user wrote it; None is the default split, which may be widened."""
    season: int | None = Field(None, ge=1)
    """None takes the calendar's."""
    lookback: int | None = Field(None, ge=1)
    metric: Metric = "scaled_mse"
    holidays: str | None = None
    """The country, or country and subdivision, whose public holidays are known covariates."""
    adjust: bool = True
    """Whether wild values, level shifts and the effects of events and covariates are taken out first."""
    preprocessing: Literal[1, 2, 3] = 3
    """The rules for the default split, scaling, gaps and padding. A model keeps those it was trained by."""

    @property
    def adjusts(self) -> bool:
        return self.adjust and self.preprocessing >= 3

    @classmethod
    def stored(cls, fields: Mapping[str, Any]) -> Self:
        """From a bundle or an experiment. Format 1 does not state its preprocessing."""
        task = cls(**{"preprocessing": 1, **fields})
        if task.preprocessing < 3 and task.data.freq and not (task.data.duplicates or task.data.total):
            # Under --freq, those rules averaged any repeated stamps.
            return task.model_copy(update={"data": task.data.model_copy(update={"duplicates": "mean"})})
        return task
