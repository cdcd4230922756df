"""How many values, shards and windows a budget pays for."""

import math

from forecast_platform.data.selection import SHARD_VALUES

REWEIGHING_WINDOWS = 1024
"""Of the test part, by which the delivered blend is weighed again."""
_TRAINING_VALUES_A_SECOND = 10_000
"""More rows than these would take the workers' time to prepare, and no training would reach them."""
_PREPARED_VALUES_A_SECOND = 200_000
"""To read, scale and adjust so many takes about a quarter of it."""
_MOST_SHARDS = 4
"""In one process at once."""
_SCORED_WINDOWS = 550
"""Times the root of the budget's seconds; fewer where the horizon is longer than `_SCORED_STEPS`."""
_SCORED_STEPS = 32
_LEAST_SCORED_WINDOWS = 2048


def training_values(seconds: float | None) -> float:
    """The most values that members train on. A larger panel is sampled by series."""
    return max(SHARD_VALUES, _TRAINING_VALUES_A_SECOND * (seconds or math.inf))


def sample_shards(seconds: float | None) -> float:
    """Of sharded data, the search and the blend take a sample with the values of so many shards."""
    return min(training_values(seconds) / SHARD_VALUES, _MOST_SHARDS)


def shards_to_learn(wanted: float, values: float, seconds: float | None) -> int:
    """How many shards of so many `values` a fit of `seconds` can prepare. With 0, it takes the sample."""
    in_time = math.inf if seconds is None else max(seconds, 0) * _PREPARED_VALUES_A_SECOND / values
    return int(min(math.ceil(wanted), _MOST_SHARDS, in_time))


def scored_windows(seconds: float, horizon: int) -> int:
    """The most windows of a part that are scored."""
    windows = _SCORED_WINDOWS * math.sqrt(seconds) * min(1, _SCORED_STEPS / horizon)
    return max(_LEAST_SCORED_WINDOWS, round(windows))
