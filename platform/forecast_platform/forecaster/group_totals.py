"""The sums of each group's forecasts, and the columns that follow. Those of several shards add up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forecast_platform.data.groups import Grouping
from forecast_platform.data.panel import Floats
from forecast_platform.evaluation.paths import quantiles_at
from forecast_platform.evaluation.reconciliation import moved
from forecast_platform.forecaster.prediction import precision_for, to_precision


@dataclass(frozen=True)
class GroupTotals:
    labels: tuple[dict[str, np.ndarray], ...]
    """Of each grouping, as in `Grouping`. The grand total comes last."""
    sums: dict[str, Floats]
    """[groups, ...] The `mean`; and `samples`, or else `paths` with what moves them to that mean."""

    @property
    def groupings(self) -> list[Grouping]:
        return [Grouping(np.zeros(0, np.int64), labels) for labels in self.labels]

    def columns(self, levels: dict[str, float], cumulative: bool) -> dict[str, Floats]:
        """[groups × H] Each."""
        paths, mean = self._paths(), self.sums["mean"]
        if cumulative:
            paths, mean = paths.cumsum(-1), mean.cumsum(-1)
        quantiles = quantiles_at(paths, list(levels.values()))
        spread = np.abs(quantiles - quantiles[0, :, :1]).max((0, 2)) + 1e-3 * np.abs(mean).max(1)
        columns = dict(zip(levels, to_precision(quantiles, precision_for(spread, 6)[:, None]), strict=True))
        columns["mean"] = to_precision(mean, precision_for(np.abs(mean), 14))
        return {name: values.ravel() for name, values in columns.items()}

    def samples(self, cumulative: bool) -> Floats:
        """[groups × H, N]"""
        sums = self.sums["samples"]
        return (sums.cumsum(1) if cumulative else sums).reshape(-1, sums.shape[-1])

    def grand_total(self, levels: dict[str, float]) -> dict[str, float]:
        quantiles = quantiles_at(self._paths()[-1:].sum(-1, keepdims=True), list(levels.values())).ravel()
        return dict(zip(levels, quantiles.tolist(), strict=True)) | {
            "mean": float(self.sums["mean"][-1].sum())
        }

    def _paths(self) -> Floats:
        """[groups, paths, H]"""
        sums = self.sums
        return (
            moved(sums["paths"], sums["expected"], sums["unrecorded"], sums["floor"])
            + sums["recorded"][:, None]
        )


class RunningTotals:
    """Of the shards so far. Each holds only some of the groups."""

    def __init__(self) -> None:
        self._columns: list[tuple[str, ...]] = []
        self._sums: dict[tuple[int, tuple[str, ...]], dict[str, Floats]] = {}

    def __bool__(self) -> bool:
        return bool(self._sums)

    def add(self, shard: GroupTotals) -> None:
        self._columns = [tuple(labels) for labels in shard.labels]
        for row, group in enumerate(_groups(shard)):
            own = self._sums.setdefault(group, {})
            for name, sums in shard.sums.items():
                own[name] = own.get(name, 0) + sums[row]

    def whole(self) -> GroupTotals:
        groups = sorted(self._sums)
        labels = tuple(
            {
                name: np.array([texts[column] for own, texts in groups if own == place], object)
                for column, name in enumerate(names)
            }
            for place, names in enumerate(self._columns)
        )
        return GroupTotals(
            labels, {n: np.stack([self._sums[g][n] for g in groups]) for n in self._sums[groups[0]]}
        )


def _groups(totals: GroupTotals) -> Iterator[tuple[int, tuple[str, ...]]]:
    for place, labels in enumerate(totals.labels):
        yield from ((place, texts) for texts in (zip(*labels.values(), strict=True) if labels else [()]))
