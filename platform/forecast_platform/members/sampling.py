"""Timing a member's forecasts and, for a slow one, making as many as there is time for."""

import time
from collections.abc import Callable

import numpy as np

from forecast_platform.data.panel import Ints
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import Member
from forecast_platform.training.dataset import WindowDataset

_MOST_WINDOWS = 1024
_FIRST_WINDOWS = 4
_ROUND_SECONDS = 2.0
_TIMED_WINDOWS = 256


def seconds_a_window(
    predict: Callable[[WindowDataset, WindowIndex], object], dataset: WindowDataset, indices: WindowIndex
) -> float:
    """Of one core, from the first few windows. Processor time leaves out the wait for a busy machine."""
    # The first call also fills the caches, and so is not timed.
    predict(dataset, indices[:8])
    timed, began = indices[:_TIMED_WINDOWS], time.process_time()
    predict(dataset, timed)
    return (time.process_time() - began) / len(timed)


def forecast_until(
    member: Member, dataset: WindowDataset, indices: WindowIndex, end: float
) -> tuple[Ints, float]:
    """Forecast windows in a fixed random order until `end`, by `time.monotonic`. The member remembers them.

    Returns their places among `indices`, ascending, and the seconds that one takes. A few are always done.
    """
    order = np.random.default_rng(0).permutation(len(indices))[:_MOST_WINDOWS]
    # The first call also loads the model, and so is not timed.
    member.predict(dataset, indices[order[:1]])
    done, size, began, each = 1, _FIRST_WINDOWS, time.monotonic(), 0.0
    while size > 0 and done < len(order):
        member.predict(dataset, indices[order[done : done + size]])
        done = min(done + size, len(order))
        each = max(time.monotonic() - began, 1e-6) / (done - 1)
        size = int(min(end - time.monotonic(), max(_ROUND_SECONDS, each)) / each + 1e-9)
    return np.sort(order[:done]), each
