"""Which training windows make each batch."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from forecast_platform.data.activity import LAUNCH_STEPS
from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex, Windows
from forecast_platform.models.inputs import Shape
from forecast_platform.models.settings import Settings

_LEAST_BLOCKS = 50
_DRAWN_AT_ONCE = 4096
_LEAST_CYCLES = 1.25
"""A series of so many seasons has enough windows after its first one."""
_RECENCY = 1.5
"""A window's distance from the latest is an even draw to this power: half lie in the last 35%."""


def every_origin(problem: Problem) -> Windows:
    """Training windows from early in each series to its last step, so their horizons may run past it."""
    starts, ends = problem.active
    first = starts + np.clip(
        (ends - starts) // 4, np.where(starts, LAUNCH_STEPS, 1), max(2 * problem.season, 12)
    )
    # A window with under a season behind it lacks the lags that the forecast will have, and blurs them.
    seasoned = (ends - starts >= _LEAST_CYCLES * problem.season) & (problem.task.preprocessing >= 3)
    first = np.maximum(first, starts + problem.season * seasoned)
    if not (ends > first).any():
        first, ends = np.ones_like(first), np.maximum(problem.parts.train, 2)
    return Windows(first, np.maximum(ends - first, 0))


class Sampler:
    """Draws examples at random: from all the training windows, or from one bootstrap sample of them.

    Neighbouring windows nearly repeat each other, so the bootstrap draws whole blocks of them, each about
    a horizon or a season long. Blocks wrap around, so that the latest windows are as likely as any.
    """

    def __init__(
        self, problem: Problem, shape: Shape, config: Settings, bootstrap: Literal["block", "none"], seed: int
    ) -> None:
        self._joint = shape.group > 1
        self._recent = config.sampling == "recent" and not self._joint
        if self._recent:
            windows = every_origin(problem)
        else:
            windows = problem.training_windows(config.lookback or shape.lookback, alone=not self._joint)
        kept = np.ceil(config.span * windows.count).astype(np.int64)
        self._windows, self._series = (
            Windows(windows.first + windows.count - kept, kept),
            np.flatnonzero(kept),
        )
        self._random = np.random.default_rng(seed)
        self.examples = len(self._windows) // shape.group
        self._block, self._starts = self.examples, np.zeros(1, np.int64)
        if bootstrap == "block":
            self._block = max(1, min(max(shape.horizon, shape.season), self.examples // _LEAST_BLOCKS))
            self._starts = self._random.integers(self.examples, size=self.examples // self._block)

    def batches(self, examples: int, rank: int = 0, ranks: int = 1) -> Iterator[Ints]:
        """This rank's share of each batch, by the examples' numbers, which mean the same to every replica.

        Many are drawn at once, so that a large pack's sampling does not keep a GPU waiting.
        """
        size = max(examples, ranks)
        bounds, steps = [[len(self._starts)], [self._block]], max(1, _DRAWN_AT_ONCE // size)
        while True:
            blocks, places = self._random.integers(bounds, size=(steps, 2, size)).swapaxes(0, 1)
            yield from ((self._starts[blocks] + places) % self.examples)[:, rank::ranks]

    def windows(self, numbers: Ints) -> WindowIndex:
        windows = self._windows
        if not self._recent:
            return windows.by_origin(numbers) if self._joint else windows.by_series(numbers)
        # Each series gets an equal run of the numbers, and its later windows get more of them.
        earliness, place = np.modf((numbers + 0.5) * (len(self._series) / self.examples))
        series = self._series[place.astype(np.int64)]
        back = (windows.count[series] * earliness**_RECENCY).astype(np.int64)
        return WindowIndex(series, windows.first[series] + windows.count[series] - 1 - back)
