"""What workers take to start, and when they repay it."""

import math

STAGE_START_SECONDS = 10.0
"""For the workers of Ray Tune or Ray Train to start."""
TASK_START_SECONDS = 5.0
"""For a task's process to import torch."""
RAY_START_SECONDS = 5.0
SHORTEST_SECONDS = 2.0
"""That a worker is given to train."""


def threads_speed(threads: int) -> float:
    """How many times faster one process is with so many threads. They help less than their number."""
    return float(min(threads, 4) ** 0.4)


def search_seconds(trial: float, trials: int, workers: int) -> float:
    """For a search of its own, with the start and the end of Ray Tune, and the last trial's margin."""
    return 3 * STAGE_START_SECONDS + trial * math.ceil(trials / workers)


def workers_worth(seconds: float, workers: int, threads: int, start: float) -> int:
    """How many workers to give work that takes one core so many `seconds`; 0 if the driver would be sooner.

    Each needs `start` seconds before it begins, and gets at least that much work.
    """
    used = int(min(workers, seconds / max(start, 1.0)))
    return used if used and start + seconds / used < seconds / threads_speed(threads) else 0


def refit_repays_ray(seconds: float, jobs: int, cores: int) -> bool:
    """Whether Ray Train would end jobs that take one core so many `seconds` sooner than the driver."""
    return bool(workers_worth(seconds, min(cores, jobs), cores, RAY_START_SECONDS + 2 * STAGE_START_SECONDS))
