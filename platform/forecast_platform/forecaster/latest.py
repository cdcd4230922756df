"""The windows of a delivered forecast, which the forecast and its explanation share."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecast_platform.data.adjustment.outliers import wild_notes
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.bridging import bridged
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.known_ahead import KnownAhead
from forecast_platform.forecaster.notes import uneven_ends, unfamiliar_covariates
from forecast_platform.training.dataset import WindowDataset


@dataclass(frozen=True)
class LatestWindows:
    indices: WindowIndex
    """One for each series that is not withheld."""
    dataset: WindowDataset
    """What the members read: a series that reports late is bridged to the common end."""
    observed: WindowDataset
    """The same with gaps in place of the bridged steps, which say nothing of the size of errors."""
    delays: Ints
    """[series] The steps that are bridged."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fitted: Fitted, panel: Panel, known: KnownAhead) -> Self:
        delays = fitted.delays(panel)
        observed = WindowDataset(fitted.ahead_of(panel, delays))
        notes = (
            *known.notes,
            *unfamiliar_covariates(fitted, panel, delays),
            *_wild_values(fitted, observed),
            *uneven_ends(fitted, panel, delays, known.withheld),
            *fitted.fallback_note(observed.problem, delays),
        )
        indices = WindowIndex(np.arange(len(panel)), observed.panel.lengths)[~known.withheld]
        return cls(
            indices, bridged(fitted.blend, observed, delays * ~known.withheld), observed, delays, notes
        )


def _wild_values(fitted: Fitted, dataset: WindowDataset) -> list[str]:
    """Among the rows that came after the stored history."""
    if dataset.adjusted is None:
        return []
    panel, rows = dataset.panel, dataset.adjusted.suspects(dataset.adjusted.values())
    series, steps = panel.locate(rows)
    index = fitted.index_of(panel)[series]
    newer = (index < 0) | (panel.starts[series] + steps >= fitted.history.ends[index])
    return wild_notes(panel, rows[newer], "The third in a short while is believed.")
