"""Timing a member's forecasts."""

import time
from collections.abc import Callable

from forecast_platform.data.windows import WindowIndex
from forecast_platform.training.dataset import WindowDataset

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
