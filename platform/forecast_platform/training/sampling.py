"""Which training windows make each batch."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex, Windows
from forecast_platform.models.inputs import Shape

_LEAST_BLOCKS = 50
_DRAWN_AT_ONCE = 4096


class Sampler:
    """Draws examples at random: from all the training windows, or from one bootstrap sample of them.

    Neighbouring windows nearly repeat each other, so the bootstrap draws whole blocks of them, each about
    a horizon or a season long. Blocks wrap around, so that the latest windows are as likely as any.
    """

    def __init__(
        self,
        problem: Problem,
        shape: Shape,
        bootstrap: Literal["block", "none"],
        seed: int,
        span: float = 1.0,
    ) -> None:
        self._joint = shape.group > 1
        windows = problem.training_windows(shape.lookback, alone=not self._joint)
        kept = np.ceil(span * windows.count).astype(np.int64)
        self._windows = Windows(windows.first + windows.count - kept, kept)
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
        return self._windows.by_origin(numbers) if self._joint else self._windows.by_series(numbers)
