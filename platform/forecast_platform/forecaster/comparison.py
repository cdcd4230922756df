"""An existing forecast beside the blend's, on the same rows and from the same origins."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import torch

from forecast_platform.data.ends import labels, named
from forecast_platform.data.neighbours import whole_blocks
from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.evaluation.scores import ScoreSums
from forecast_platform.forecaster.backtest import error_scales_of
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.runner import Runner, Work
from forecast_platform.reading.existing import ExistingForecast
from forecast_platform.training.dataset import WindowDataset


@dataclass(frozen=True)
class ExistingWindows:
    """The existing forecast, laid out as windows."""

    indices: WindowIndex
    """By series, then by origin."""
    values: Floats
    """[windows, H] In the data's units; NaN where it has none."""

    @classmethod
    def of(
        cls, existing: ExistingForecast, problem: Problem, part: Part, notes: list[str], *, together: bool
    ) -> Self:
        """With no cutoffs, origins lie a horizon apart from the first date: of each series, or `together`."""
        panel, horizon, series = problem.panel, problem.horizon, existing.series
        steps, start = existing.positions - panel.starts[series], np.maximum(problem.start(part), 1)[series]
        inside = (steps >= start) & (steps < getattr(problem.parts, part)[series])
        if existing.origins is None:
            firsts = (
                pd.Series(existing.positions).groupby(series * (not together)).transform("min").to_numpy()
            )
            first = np.maximum(firsts - panel.starts[series], start)
            origins = steps - (steps - first) % horizon
        else:
            origins = existing.origins - panel.starts[series]
        kept = inside & (origins >= start) & (origins <= steps) & (steps < origins + horizon)
        if not kept.any():
            raise InputError(_apart(existing, problem, part, too_early=bool(inside.any())))
        if left := int((~kept).sum()):
            notes.append(
                f"{left:,} of the {len(kept):,} values of {existing.name} are not compared. They lie "
                f"outside the {part} part"
                + (
                    ", or their cutoff lies before it or over a horizon back."
                    if (inside > kept).any()
                    else "."
                )
            )
        series, origins, steps, values = (one[kept] for one in (series, origins, steps, existing.values))
        span = int(panel.lengths.max())
        windows, rows = np.unique(series * span + origins, return_inverse=True)
        table = np.full((len(windows), horizon), np.nan)
        table[rows, steps - origins] = values
        if len(twice := np.flatnonzero(table[rows, steps - origins] != values)):
            one = series[twice[:1]]
            (day,) = labels(panel, panel.starts[one] + steps[twice[:1]], one)
            raise InputError(
                f"{existing.name} (--compare) has several forecasts of {panel.ids[one[0]]!r} for {day}. Keep "
                "one, or add a column 'cutoff' with the last date that each forecast knew."
            )
        if existing.origins is None:
            (day,) = labels(panel, (panel.starts[series] + origins).min(keepdims=True))
            again = f", and anew every {horizon:,} steps" * (len(windows) > len(np.unique(series)))
            notes.append(
                f"{existing.name} does not say when it was made, so ours is made just before {day}{again}. A "
                "column 'cutoff' gives both the same lead."
            )
        if len(lacking := np.setdiff1d(np.flatnonzero(problem.windows(part).count), series)):
            notes.append(f"{existing.name} has nothing to compare for {named(panel, lacking)}.")
        return cls(WindowIndex(*np.divmod(windows, span)), table)

    def scored(
        self, blend: Blend, problem: Problem, part: Part, runner: Runner
    ) -> tuple[Ints, ScoreSums, ScoreSums]:
        """The series that were compared, the blend's sums for them, and the existing forecast's."""

        def work_for(series: Ints) -> Work[tuple[ScoreSums, ScoreSums]]:
            rows = np.isin(self.indices.series, series)
            indices = WindowIndex(
                np.searchsorted(series, self.indices.series[rows]), self.indices.origins[rows]
            )
            return partial(replace(self, indices=indices, values=self.values[rows])._on_shard, part)

        wanted = np.arange(len(problem.panel)) if blend.joint else np.unique(self.indices.series)
        wanted = whole_blocks(wanted, len(problem.panel)) if blend.block > 1 else wanted
        shards = [sums for _, sums in runner.by_series(blend, problem, work_for, wanted)]
        ours, theirs = (ScoreSums.joined(sums) for sums in zip(*shards, strict=True))
        if not len(rows := np.flatnonzero(ours.by_series()["observed"])):
            raise InputError(
                "The data has no value on any row of the forecast to compare. Give --data that has."
            )
        return wanted[rows], ours.take(rows), theirs.take(rows)

    @torch.no_grad()
    def _on_shard(self, part: Part, blend: Blend, dataset: WindowDataset) -> tuple[ScoreSums, ScoreSums]:
        ours, theirs = (ScoreSums(error_scales_of(dataset, part)) for _ in range(2))
        order, size = np.argsort(self.indices.origins, kind="stable"), blend.chunk_size(dataset)
        for rows in np.split(order, range(size, len(order), size)):
            indices, values = self.indices[rows], self.values[rows]
            mean, std = (
                dataset.problem.encoding.series[name][indices.series, None] for name in ("mean", "std")
            )
            actuals = dataset.actuals(indices).only(dataset.tensor(np.isfinite(values).astype(np.float32)))
            ours.add(actuals, blend.forecast(blend.members(dataset, indices)))
            theirs.add(actuals, dataset.tensor(np.nan_to_num((values - mean) / std).astype(np.float32)))
        return ours, theirs


def _apart(existing: ExistingForecast, problem: Problem, part: Part, *, too_early: bool) -> str:
    if not len(existing.values):
        return f"{existing.name} (--compare) has no value for any series of the data. Check its columns."
    panel, scored = problem.panel, problem.windows(part).count > 0
    first, end = (
        (panel.starts + steps)[scored] for steps in (problem.start(part), getattr(problem.parts, part))
    )
    days = labels(
        panel, np.array([existing.positions.min(), existing.positions.max(), first.min(), end.max() - 1])
    )
    if too_early:
        return (
            f"No forecast of {existing.name} (--compare) was made from {days[2]} on, and at most "
            f"{problem.horizon:,} steps ahead, as ours are. Give later cutoffs, or leave that column out."
        )
    later = existing.positions.min() >= end.max()
    return (
        f"{existing.name} (--compare) runs from {days[0]} to {days[1]}, and the {part} part from "
        f"{days[2]} to {days[3]}. "
        + ("Give what happened since with --data." if later else "Give a forecast of those dates.")
    )
