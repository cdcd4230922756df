"""Time and peak memory of reading a CSV file and then windowing it, as the number of values grows.

    python benchmarks/reading.py [--millions 1,2,5,10] [--steps 1000]

Each file is measured in a process of its own. Memory is the peak above what the imports take.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import csv

HORIZON, LOOKBACK, BATCH = 24, 96, 1024


def write(path: Path, layout: str, series: int, steps: int) -> None:
    """Hourly random walks, with one value in a hundred missing."""
    random = np.random.default_rng(0)
    values = (100 + random.standard_normal((series, steps)).cumsum(axis=1)).round(3)
    values[random.random(values.shape) < 0.01] = np.nan
    stamps = pa.array(pd.date_range("2020-01-01", periods=steps, freq="h", unit="s"))
    ids = [f"s{index}" for index in range(series)]
    if layout == "wide":
        columns = {"ds": stamps} | {
            id_: pa.array(row, from_pandas=True) for id_, row in zip(ids, values, strict=True)
        }
    else:
        columns = {
            "unique_id": pa.array(ids).take(np.repeat(np.arange(series), steps)),
            "ds": stamps.take(np.tile(np.arange(steps), series)),
            "y": pa.array(values.ravel(), from_pandas=True),
        }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def measure(path: Path) -> tuple[float, float, float, float]:
    """Seconds and megabytes after reading, and after gathering every training window once."""
    from forecast_platform.data.problem import Problem
    from forecast_platform.data.task import Task
    from forecast_platform.models.inputs import Shape
    from forecast_platform.reading import read_panel
    from forecast_platform.training.dataset import WindowDataset

    before = psutil.Process().memory_info().rss

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - before) / 1e6

    task, began = Task(horizon=HORIZON), time.perf_counter()
    panel = read_panel(path, task.data).panel
    read, read_peak = time.perf_counter(), peak()
    problem = Problem.of(panel, task)
    dataset, shape = WindowDataset(problem), Shape(LOOKBACK, HORIZON)
    windows = problem.training_windows(LOOKBACK)
    for start in range(0, len(windows), BATCH):
        indices = windows.by_series(np.arange(start, min(start + BATCH, len(windows))))
        dataset.target(indices, dataset.batch(indices, shape).history, "metric")
    return read - began, read_peak, time.perf_counter() - read, peak()


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", default="1,2,5,10", help="the numbers of values")
    parser.add_argument("--steps", type=int, default=1000, help="the length of each series")
    options = parser.parse_args()
    print("| layout | values | series | file, MB | read, s | peak, MB | window, s | peak of both, MB |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "data.csv")
        for layout in ("wide", "long"):
            for millions in map(float, options.millions.split(",")):
                series = round(millions * 1e6 / options.steps)
                apart(write, path, layout, series, options.steps)
                read, read_peak, window, peak = apart(measure, path)
                print(
                    f"| {layout} | {series * options.steps:,} | {series:,} | {path.stat().st_size / 1e6:.0f} "
                    f"| {read:.2f} | {read_peak:.0f} | {window:.2f} | {peak:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
