"""The table's problems. Each ends before the rows on which its data set is tested."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.reading import read_panel
from forecast_platform.workflow.api.benchmarking.protocol import HeldOutTask
from forecast_platform.workflow.api.benchmarking.suite import find_file, read_suite

LONG_FILES = {
    "ETTh1": ("ETTh1.csv", 11520, Task(horizon=96, split="6720,2400,2400")),
    "ILI": ("national_illness.csv", 773, Task(horizon=24)),
}
"""The file, the rows before its test part, and the task on those."""


def problems(tasks: Path, long_files: Path) -> Iterator[tuple[str, Problem]]:
    """A problem's own test part is its "later rows". One that is too short to have any is left out."""
    for name, entry in read_suite("tasks")[1].tasks.items():
        rows = HeldOutTask.read(_file(entry.file, tasks), entry).training
        spec = DataSpec(id_col=("unique_id",), time_col=("ds",), target=("y",), known=tuple(entry.known))
        problem = _problem(rows, spec, Task(horizon=entry.horizon, metric="mase"))
        if len(problem.windows("test")):
            yield name, problem
    for name, (file, rows, task) in LONG_FILES.items():
        yield name, _problem(pd.read_csv(_file(file, long_files), nrows=rows), DataSpec(), task)


def _problem(rows: pd.DataFrame, spec: DataSpec, task: Task) -> Problem:
    reading = read_panel(rows, spec)
    return Problem.of(reading.panel, task.model_copy(update={"data": reading.spec}))


def _file(name: str, folder: Path) -> Path:
    if (file := find_file(name, folder)) is None:
        raise SystemExit(f"{folder} holds no {name}.")
    return file
