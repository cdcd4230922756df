"""One shard's rows of the forecast table, and what its paths add to the totals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.paths import PATHS, Marginals, Sampler, quantiles_at
from forecast_platform.forecaster.adaptation import adapted
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.latest import LatestWindows
from forecast_platform.forecaster.prediction import (
    Prediction,
    check_finite,
    in_chunks,
    in_units,
    levels_by_column,
    precision,
)
from forecast_platform.forecaster.sums import Cells, Draws, GroupSums

_BRIDGE_KEY = 0x2545F491_4F6CDD1
"""Times a few, it gives a window that bridges missing steps other paths than its series' last window."""


@dataclass(frozen=True)
class Rows:
    """Every array has an entry for each row. A series' rows are together, and in order."""

    series: Ints
    positions: Ints
    columns: dict[str, Floats]
    facts: dict[str, np.ndarray]
    """With paths: the fields of `Cells`, the `precision`, and whether the series is of `counts` or `rising`.

    As asked: `samples` [rows, N], and the `cumulative` columns [rows, columns].
    """
    sums: list[GroupSums]

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> Self:
        return cls(
            np.concatenate([part.series for part in parts]),
            np.concatenate([part.positions for part in parts]),
            {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
            {name: np.concatenate([part.facts[name] for part in parts]) for name in parts[0].facts},
            [sums for part in parts for sums in part.sums],
        )

    @property
    def cells(self) -> Cells:
        return Cells(*(self.facts[field.name] for field in fields(Cells)))


@dataclass(frozen=True)
class RowsWork:
    asked: Asked
    calibration: Calibration | SymmetricCalibration
    series: Ints
    """The shard's, by their places in the panel."""
    since: Ints
    """The calendar position from which each one's errors are still to be learnt from."""
    draws: Draws | None
    summed: int
    """How many paths are summed by group."""
    end: int
    """The calendar position at which the totals begin."""

    def __call__(self, blend: Blend, latest: LatestWindows) -> Rows:
        dataset, observed, asked = latest.dataset, latest.observed, self.asked
        panel, horizon = observed.panel, observed.problem.horizon
        calibration = adapted(self.calibration, blend, observed, self.since - panel.starts, latest.indices)
        paths = _Paths(self, self.draws, latest) if self.draws else None
        delivered, first = latest.delivered.reshape(-1, horizon), 0
        parts: list[Rows] = []
        for chunk in in_chunks(blend, latest.indices):
            late = (observed, latest.leads(chunk)) if observed is not dataset else None
            shown, first = delivered[first : first + len(chunk)], first + len(chunk)
            with torch.inference_mode():
                prediction = Prediction.of(
                    blend, dataset, chunk, calibration, asked.levels, asked.quantiles, late
                )
                check_finite(prediction.point)
                columns = {"forecast": prediction.point} | ({"mean": prediction.mean} if asked.mean else {})
                columns |= prediction.columns()
                facts = paths.facts(prediction, shown) if paths else {}
            positions = (panel.starts[chunk.series] + chunk.origins)[:, None] + np.arange(horizon)
            parts.append(
                Rows(
                    self.series[chunk.series].repeat(shown.sum(1)),
                    positions[shown],
                    {name: in_units(dataset, chunk.series, one)[shown] for name, one in columns.items()},
                    facts,
                    [paths.sums] if paths and self.summed and not parts else [],
                )
            )
        return Rows.joined(parts)


class _Paths:
    """Draws the paths of a shard's windows, in their order, and keeps only what is asked of them."""

    def __init__(self, work: RowsWork, draws: Draws, latest: LatestWindows) -> None:
        self._work, self._draws, self._dataset = work, draws, latest.dataset
        asked, panel, horizon = work.asked, latest.observed.panel, latest.observed.problem.horizon
        self._sampler = Sampler(
            draws.dependence,
            horizon,
            asked.samples or (PATHS if asked.cumulative else work.summed),
            draws.seed,
        )
        self.sums = GroupSums(draws, work.summed, horizon)
        self._counts = ~np.logical_or.reduceat(panel.values % 1 > 0, panel.offsets[:-1])
        self._bridged: dict[int, tuple[np.ndarray, float]] = {}
        """By series, the total of each path over the steps that were bridged so far, and its base."""

    def facts(self, prediction: Prediction, shown: np.ndarray) -> dict[str, np.ndarray]:
        """For the steps [windows, H] that are `shown`."""
        dataset, asked, indices = self._dataset, self._work.asked, prediction.indices
        series, marginals = indices.series, prediction.marginals(dataset)
        rising = indices.origins <= dataset.breaches.fall[series]
        by_window = {
            "precision": precision(dataset, series)[:, 0],
            "counts": self._counts[series],
            "rising": rising,
        }
        facts = {name: cells[shown] for name, cells in vars(Cells.of(prediction, marginals, dataset)).items()}
        facts |= {name: values.repeat(shown.sum(1)) for name, values in by_window.items()}

        to_last = dataset.panel.lengths[series] - indices.origins
        keys = self._draws.keys[:, series] ^ (to_last % 31 + (to_last > 0)) * _BRIDGE_KEY
        # Which of a window's steps falls on each step of the totals.
        origins = dataset.panel.starts[series] + indices.origins
        steps = np.where(to_last, -shown.shape[1], self._work.end - origins)[:, None] + np.arange(
            shown.shape[1]
        )
        levels, drawn = list(levels_by_column(asked.levels, prediction.quantiles).values()), defaultdict(list)
        shares = dataset.panel.level_share
        lasting = None if shares is None else shares[dataset.panel.offsets[series]]
        for windows, paths in self._sampler.paths(marginals, keys, lasting):
            if rising[windows].any():
                paths = paths.cummax(-1).values.where(torch.from_numpy(rising[windows, None, None]), paths)
            if self._work.summed:
                self._add(series[windows], paths, marginals.base[windows], steps[windows])
            if asked.samples:
                values = paths.numpy() + marginals.base[windows, None]
                drawn["samples"].append(values.swapaxes(1, 2)[shown[windows]])
            elif asked.cumulative:
                totals, bases = self._running(
                    series[windows], paths, marginals, windows, shown[windows], to_last[windows]
                )
                drawn["cumulative"].append(
                    (quantiles_at(totals, [0.5, *levels]) + bases)[:, shown[windows]].T
                )
        return facts | {name: np.concatenate(parts) for name, parts in drawn.items()}

    def _add(self, series: Ints, paths: Tensor, base: Floats, steps: Ints) -> None:
        inside = (steps >= 0) & (steps < steps.shape[1])
        if not inside.all():
            places = torch.from_numpy(steps * inside).unsqueeze(1).expand_as(paths)
            paths = paths.gather(2, places) * torch.from_numpy(inside).unsqueeze(1)
        self.sums.add(series, paths, base * inside)

    def _running(
        self,
        series: Ints,
        paths: Tensor,
        marginals: Marginals,
        windows: slice,
        shown: np.ndarray,
        to_last: Ints,
    ) -> tuple[np.ndarray, Floats]:
        """Each path's totals from its series' first row on, less their base; and that base [windows, H]."""
        totals, bases = paths.cumsum(-1).numpy(), marginals.base[windows] * np.arange(1, shown.shape[1] + 1)
        for row in range(len(series)) if self._bridged or to_last.any() else ():
            if earlier := self._bridged.pop(series[row], None):
                totals[row] += earlier[0][:, None]
                bases[row] += earlier[1]
            if to_last[row]:
                last = shown[row].sum() - 1
                self._bridged[series[row]] = totals[row, :, last].copy(), bases[row, last]
        return totals, bases
