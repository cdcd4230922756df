"""The protocol's scores, summed chunk by chunk so that no part is ever held whole.

Forecasts and actuals are [windows, H], standardised with each series' training mean and deviation.
A row's weight multiplies its term and its divisor, so a weight of 2 counts as the same row twice.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.task import POINT_METRICS, Metric
from forecast_platform.errors import WorkError

Scores = dict[str, float | None]
"""None where a score is undefined."""


class NotFinite(WorkError):
    """A forecast holds NaN or infinity."""


@dataclass(frozen=True)
class Actuals:
    series: Tensor
    """[windows]"""
    scaled: Tensor
    raw: Tensor
    """In the data's units; 0 where not observed."""
    observed: Tensor
    """1.0 or 0.0."""
    weights: Tensor | None = None
    """Those of `--weight`; 0 exactly where not observed. None if all count alike."""

    @property
    def weighted(self) -> Tensor:
        """How much each step counts."""
        return self.observed if self.weights is None else self.weights

    def take(self, rows: Tensor) -> "Actuals":
        weights = None if self.weights is None else self.weights[rows]
        return Actuals(self.series[rows], self.scaled[rows], self.raw[rows], self.observed[rows], weights)

    def only(self, steps: Tensor) -> "Actuals":
        """With the others not observed. `steps` is [windows, H], 1.0 or 0.0."""
        weights = None if self.weights is None else self.weights * steps
        return Actuals(self.series, self.scaled * steps, self.raw * steps, self.observed * steps, weights)


@dataclass(frozen=True)
class DecileLoss:
    """For each window, standardised."""

    pinball: Tensor
    """Twice the pinball loss, averaged over the deciles and summed over the weighted steps."""
    naive_error: Floats
    """The seasonal-naive error over the history before the window."""


@dataclass(frozen=True)
class ErrorScales:
    """For each series, in the data's units: its training deviation, and its seasonal-naive error."""

    std: Floats
    naive_error: Floats
    flat: np.ndarray | None = None
    """The series that were constant in training. With no deviation to divide by, scaled scores omit them."""


_SCALED: tuple[Metric, ...] = ("scaled_mse", "scaled_mae")
_SUMS: dict[Metric, str] = {
    "scaled_mse": "square",
    "rmse": "square",
    "scaled_mae": "absolute",
    "mae": "absolute",
    "mase": "absolute",
    "wape": "absolute",
    "mape": "mape",
    "smape": "smape",
    "sql": "sql",
    "wql": "pinball",
}
_COUNTED: tuple[Metric, ...] = ("mape", "smape", "sql")
"""Means over the terms whose divisor is not 0."""


def _quotient(name: str, above: float, below: float) -> float:
    value = float(above / below) if below else math.nan
    return math.sqrt(value) if name == "rmse" else value


@dataclass(frozen=True)
class ScoreTotals:
    """Over many series. Those of two shards add up."""

    ratios: dict[str, Floats]
    """For each score, what is divided and its divisor."""
    left_out: dict[str, int]

    def __add__(self, other: "ScoreTotals") -> "ScoreTotals":
        return ScoreTotals(
            {name: pair + other.ratios[name] for name, pair in self.ratios.items()},
            dict(Counter(self.left_out) + Counter(other.left_out)),
        )

    def scores(self) -> Scores:
        """Every metric, the bias, and how many terms were left out of any for a divisor of 0."""
        values = {name: _quotient(name, *pair) for name, pair in self.ratios.items()}
        scores: Scores = {name: None if math.isnan(value) else value for name, value in values.items()}
        return scores | {f"{metric}_left_out": terms for metric, terms in self.left_out.items() if terms}


class ScoreSums:
    """Running sums for each series, from which the scores follow."""

    def __init__(self, error_scales: ErrorScales, metrics: Sequence[Metric] = POINT_METRICS) -> None:
        self.error_scales, self.metrics = error_scales, metrics
        needed = {_SUMS[metric] for metric in metrics}
        extras = [f"{m}_{kind}" for m in _COUNTED if m in needed for kind in ("count", "weight")]
        extras += ["size"] * bool({"wape", "wql"} & {*metrics}) + ["signed"] * ("wape" in metrics)
        self._names = ["count", "weight", *sorted(needed), *extras]
        self.sums = torch.zeros(len(error_scales.std), len(self._names), dtype=torch.float64)

    @classmethod
    def joined(cls, shards: Sequence[Self]) -> Self:
        """The series of each shard, one shard after another."""
        scales = {
            field.name: np.concatenate([getattr(shard.error_scales, field.name) for shard in shards])
            for field in fields(ErrorScales)
            if getattr(shards[0].error_scales, field.name) is not None
        }
        whole = cls(ErrorScales(**scales), shards[0].metrics)
        whole.sums = torch.cat([shard.sums for shard in shards])
        return whole

    def take(self, series: Ints) -> Self:
        scales = {name: array[series] for name, array in vars(self.error_scales).items() if array is not None}
        part = type(self)(ErrorScales(**scales), self.metrics)
        part.sums = self.sums[torch.from_numpy(series)]
        return part

    def add(self, actuals: Actuals, forecast: Tensor, deciles: DecileLoss | None = None) -> None:
        """`sql` and `wql` need `deciles`."""
        signed = (forecast - actuals.scaled).mul_(actuals.observed)
        error = signed.abs()
        terms = {"weight": actuals.observed, "absolute": error, "signed": signed}
        totals = {"count": actuals.observed.sum(-1)}
        if deciles is not None:
            naive = torch.from_numpy(deciles.naive_error).to(error)
            totals["pinball"] = deciles.pinball
            totals["sql"] = (deciles.pinball / naive).where(naive > 0, 0.0)
            totals["sql_count"] = totals["count"] * (naive > 0)
            totals["sql_weight"] = actuals.weighted.sum(-1) * (naive > 0)
        if "square" in self._names:
            terms["square"] = error.square()
        if {"mape", "smape", "size"} & set(self._names):
            series = actuals.series.cpu().numpy()
            std = torch.from_numpy(self.error_scales.std[series, None]).to(error)
            terms["size"] = size = actuals.raw.abs()
            # The forecast is rebuilt from its error, so that one equal to an actual of 0 is exactly 0.
            divisors = {"mape": size, "smape": (size + torch.addcmul(actuals.raw, signed, std).abs_()) / 2}
            for name, divisor in divisors.items():
                terms[f"{name}_weight"] = divisor.sign()
                totals[f"{name}_count"] = terms[f"{name}_weight"].sum(-1)
                terms[name] = (error * std).div_(divisor).nan_to_num_(0.0, 0.0)
        for name in terms.keys() & self._names:
            totals[name] = (terms[name] if actuals.weights is None else terms[name] * actuals.weights).sum(-1)
        rows = torch.stack([totals[name] for name in self._names], -1).cpu().double()
        if not (rows.isfinite().all() and error.sum().isfinite()):
            raise NotFinite("The forecast is not finite.")
        self.sums.index_add_(0, actuals.series.cpu(), rows)

    def score(self, metric: Metric) -> float:
        """NaN where it is undefined."""
        above, below = self._pooled(metric)
        return _quotient(metric, above.sum(), below.sum())

    def shares(self, metric: Metric) -> Floats:
        """Each series' share of the metric, or under `rmse` of its square. NaN where it has no part in it."""
        above, below = self._pooled(metric)
        return np.where((above > 0) | (below > 0), above / (above.sum() or 1), np.nan)

    def scores(self) -> Scores:
        return self.totals().scores()

    def totals(self) -> "ScoreTotals":
        ratios: dict[str, tuple[Floats, Floats]] = {metric: self._pooled(metric) for metric in self.metrics}
        ratios |= {"bias": self._bias()} if "wape" in self.metrics else {}
        count = self._sum("count")
        left_out = {m: (count - self._sum(f"{m}_count")).sum() for m in _COUNTED if m in self.metrics}
        if (flat := self._flat()) is not None:
            left_out |= {metric: count[flat].sum() for metric in _SCALED if metric in self.metrics}
        if "mase" in self.metrics:
            left_out["mase"] = ((count > 0) & (self.error_scales.naive_error == 0)).sum()
        return ScoreTotals(
            {name: np.array([above.sum(), below.sum()]) for name, (above, below) in ratios.items()},
            {metric: int(terms) for metric, terms in left_out.items()},
        )

    def by_series(self) -> dict[str, Floats]:
        """NaN where a series has no such score."""
        table = {"observed": self._sum("count")}
        for metric in self.metrics:
            above, below = self._ratio(metric)
            value = above / np.where(below > 0, below, np.nan)
            table[metric] = np.sqrt(value) if metric == "rmse" else value
        if "wape" in self.metrics:
            excess, size = self._bias()
            table["bias"] = excess / np.where(size > 0, size, np.nan)
        return table

    def _bias(self) -> tuple[Floats, Floats]:
        """The forecasts less the actual values, and the size of those: above 0, forecasts are too high."""
        return self._sum("signed") * self.error_scales.std, self._sum("size")

    def _pooled(self, metric: Metric) -> tuple[Floats, Floats]:
        """What each series adds to the metric and its divisor. In `mase`, it counts by its mean weight."""
        above, below = self._ratio(metric)
        if metric != "mase":
            return above, below
        weights = (below > 0) * self._sum("weight") / np.maximum(self._sum("count"), 1)
        return weights * above / np.where(below > 0, below, 1), weights

    def _sum(self, name: str) -> Floats:
        return self.sums[:, self._names.index(name)].numpy()

    def _flat(self) -> np.ndarray | None:
        """The series that scaled scores omit: none, if that would be all that were scored."""
        flat = self.error_scales.flat
        return None if flat is None or flat[self._sum("count") > 0].all() else flat

    def _ratio(self, metric: Metric) -> tuple[Floats, Floats]:
        above, below, std = self._sum(_SUMS[metric]), self._sum("weight"), self.error_scales.std
        if metric in _COUNTED:
            return above, self._sum(f"{metric}_weight")
        if metric in ("wape", "wql"):
            return above * std, self._sum("size")
        if metric == "mase":
            return above * std, below * self.error_scales.naive_error
        if metric in _SCALED and (flat := self._flat()) is not None:
            return above * ~flat, below * ~flat
        return above * {"rmse": std**2, "mae": std}.get(metric, 1.0), below


class StepSums:
    """Errors by step ahead."""

    def __init__(self, error_scales: ErrorScales, horizon: int) -> None:
        self._std = torch.from_numpy(error_scales.std)
        self._sums = torch.zeros(5, horizon, dtype=torch.float64)

    def add(self, actuals: Actuals, forecast: Tensor) -> None:
        plain = (forecast - actuals.scaled).abs_()
        error = plain * actuals.weighted
        square, std = plain.mul_(error), self._std[actuals.series.cpu()].to(error)
        sums = [actuals.weighted.sum(0), square.sum(0), error.sum(0), std @ error, std.square() @ square]
        self._sums += torch.stack(sums).cpu()

    def merge(self, other: "StepSums") -> None:
        self._sums += other._sums

    def by_step(self) -> dict[str, Floats]:
        square, absolute, mae, mse = (self._sums[1:] / self._sums[0]).numpy()
        return {"scaled_mse": square, "scaled_mae": absolute, "mae": mae, "rmse": np.sqrt(mse)}


def term_weights(metric: Metric, actuals: Actuals, error_scales: ErrorScales) -> tuple[Tensor, int]:
    """Weights w and a power p such that Σ w·|scaled error|^p ranks forecasts as the metric does.

    That is exact but for `smape`, whose divisor is taken here from the actual alone, and for `sql` and `wql`,
    whose term is that of the median.
    """
    std, naive = (
        torch.from_numpy(array)[actuals.series, None]
        for array in (error_scales.std, error_scales.naive_error)
    )
    weights = actuals.weighted.double()
    if metric in ("mae", "wape", "wql", "rmse"):
        weights = weights * std ** (2 if metric == "rmse" else 1)
    elif metric == "sql":
        weights = weights * std / naive
    elif metric == "mase":
        counts = torch.bincount(actuals.series, actuals.observed.double().sum(-1))[actuals.series, None]
        weights = weights * std / (naive * counts)
    elif metric in ("mape", "smape"):
        weights = weights * std / actuals.raw.abs()
    weights = weights.nan_to_num(0.0, 0.0)
    return (weights / weights.sum().clamp(min=1e-300)).float(), 2 if _SUMS[metric] == "square" else 1
