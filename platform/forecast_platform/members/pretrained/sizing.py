"""How much history, how many covariates and how many past windows a pretrained model has time for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from forecast_platform.data.neighbours import Groups
from forecast_platform.data.problem import Problem
from forecast_platform.members.pretrained.families import Family
from forecast_platform.members.pretrained.inputs import View

USUAL_HISTORY, LONGEST_HISTORY = 2048, 8192
_SHORT_HISTORY, _SHORTEST_HISTORY = 512, 64
_LEAST_WINDOWS, _PLENTY_OF_WINDOWS = 16, 256
"""Of a part. History is cut until the least are affordable, and more than the usual must leave plenty."""


@dataclass(frozen=True)
class Costs:
    problem: Problem
    family: Family
    token_seconds: float
    """As measured."""

    def window_seconds(self, view: View) -> float:
        """The mean from the end of the data, where histories are longest. A group takes its longest."""
        lengths = np.minimum(self.problem.panel.lengths, view.shape.lookback)
        firsts = np.arange(0, len(lengths), view.block)
        tokens = [
            self.family.tokens(int(n), view.shape.horizon) for n in np.maximum.reduceat(lengths, firsts)
        ]
        mean = float(np.average(tokens, weights=np.diff(firsts, append=len(lengths))))
        return self.token_seconds * view.rows * mean

    def least_windows(self, view: View) -> int:
        """That a part must be scored on, for this view to be worth its time."""
        windows = self.problem.windows("validation")
        group = int(np.bincount(Groups.of(self.problem.panel, windows).cohorts).max())
        least = _PLENTY_OF_WINDOWS if view.shape.lookback > USUAL_HISTORY else _LEAST_WINDOWS
        return max(min(least, len(windows)), group)


def smaller_views(view: View, *, history: bool, columns: bool) -> Iterator[View]:
    """The view, and then ever cheaper ones, as far as its `history` and its `columns` may be cut."""
    view = replace(view, columns=min(view.columns, max(view.shape.known, view.shape.past, 1)))
    while True:
        yield view
        steps = view.shape.lookback
        if columns and view.columns > 1 and (steps <= _SHORT_HISTORY or not history):
            view = replace(view, columns=view.columns // 2)
        elif history and steps > _SHORTEST_HISTORY:
            shorter = steps // 2 if steps >= 2 * USUAL_HISTORY else steps * 3 // 4 // 32 * 32
            view = replace(view, shape=replace(view.shape, lookback=max(shorter, _SHORTEST_HISTORY)))
        else:
            return
