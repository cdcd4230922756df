"""The windows of a delivered forecast, which the forecast and its explanation share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.adjustment.outliers import wild_notes
from forecast_platform.data.new_items import borrowers
from forecast_platform.data.panel import Ints, Panel, ranges
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.bridging import bridged
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.known_ahead import KnownAhead
from forecast_platform.forecaster.notes import uneven_ends, unfamiliar_covariates
from forecast_platform.forecaster.runner import Runner, T, Work
from forecast_platform.training.dataset import WindowDataset


@dataclass(frozen=True)
class LatestWindows:
    """Of one shard."""

    indices: WindowIndex
    """In order: one for each series that is not withheld, after any that bridge its missing steps."""
    dataset: WindowDataset
    """What the members read: a series that reports late is bridged to the common end, and a new item has
    its `typical` history.
    """
    observed: WindowDataset
    """What the size of errors is judged from: gaps for the bridged steps, and a new item's drawn history."""
    delays: Ints
    """[series] The steps that are bridged."""

    def leads(self, indices: WindowIndex) -> Ints:
        """[windows] The bridged steps before each origin."""
        return indices.origins - (self.observed.panel.lengths - self.delays)[indices.series]

    @property
    def delivered(self) -> NDArray[np.bool_]:
        """[windows × H] The steps that the table shows. A bridge ends where the last window begins."""
        origins, ends = self.indices.origins[:, None], self.observed.panel.lengths[self.indices.series, None]
        return ((origins == ends) | (origins + np.arange(self.observed.problem.horizon) < ends)).ravel()


LatestWork = Callable[[Blend, LatestWindows], T]


def over_latest_windows(
    fitted: Fitted, panel: Panel, known: KnownAhead, work_for: Callable[[Ints], LatestWork[T]], runner: Runner
) -> tuple[list[T], list[str]]:
    """The result of each shard of the panel's series, and the notes on their forecast."""
    delays = fitted.delays(panel)
    problem = fitted.ahead_of(panel, delays)
    notes = [
        *known.notes,
        *unfamiliar_covariates(fitted, panel, delays),
        *(() if panel is fitted.history else _wild_values(fitted, WindowDataset(problem))),
        *uneven_ends(fitted, panel, delays, known.withheld),
        *fitted.fallback_note(problem, delays),
    ]

    def on_shard(series: Ints) -> Work[T]:
        return partial(_on_shard, work_for(series), delays[series], known.withheld[series])

    wanted = np.flatnonzero(~known.withheld | fitted.blend.joint)
    return [result for _, result in runner.by_series(fitted.blend, problem, on_shard, wanted)], notes


def _on_shard(
    work: LatestWork[T], delays: Ints, withheld: NDArray[np.bool_], blend: Blend, observed: WindowDataset
) -> T:
    horizon = observed.problem.horizon
    counts = (1 - (-delays // horizon)) * ~withheld
    series = np.repeat(np.arange(len(delays)), counts)
    leads = np.minimum(horizon * ranges(np.zeros_like(counts), counts), delays[series])
    indices = WindowIndex(series, (observed.panel.lengths - delays)[series] + leads)
    dataset = bridged(blend, _with_typical(observed), delays * ~withheld)
    return work(blend, LatestWindows(indices, dataset, observed, delays))


def _with_typical(dataset: WindowDataset) -> WindowDataset:
    panel = dataset.panel
    if panel.typical is None or not borrowers(panel).any():
        return dataset
    panel = replace(panel, values=np.where(np.isnan(panel.typical), panel.values, panel.typical))
    return WindowDataset(replace(dataset.problem, panel=panel), dataset.device)


def _wild_values(fitted: Fitted, dataset: WindowDataset) -> list[str]:
    """Among the rows that came after the stored history."""
    if dataset.adjusted is None:
        return []
    panel, rows = dataset.panel, dataset.adjusted.suspects(dataset.adjusted.values())
    series, steps = panel.locate(rows)
    index = fitted.index_of(panel)[series]
    newer = (index < 0) | (panel.starts[series] + steps >= fitted.history.ends[index])
    return wild_notes(
        panel, rows[newer & ~borrowers(panel)[series]], "The third in a short while is believed."
    )
