"""Run a suite, and compare its scores with the recorded ones."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.progress import listener
from forecast_platform.notes import WarningNote
from forecast_platform.workflow import validation
from forecast_platform.workflow.api.benchmarking.experiments import result_of
from forecast_platform.workflow.api.benchmarking.papers import chosen_rows, paper_table
from forecast_platform.workflow.api.benchmarking.suite import Entry, Row, TaskEntry, find_file, read_suite
from forecast_platform.workflow.api.benchmarking.tasks import geometric_means, task_row
from forecast_platform.workflow.options import BenchmarkOptions, RunOptions
from forecast_platform.workflow.validation import Options


def benchmark(suite: str | os.PathLike[str], **options: Unpack[BenchmarkOptions]) -> pd.DataFrame:
    """Run a suite: a YAML file, `tasks`, `long-horizon` or `papers`. Returns our scores beside the others'.

    There is a row for each file and horizon, or for each of a paper's figures.
    A suite of tasks also has `attrs["geometric_means"]`.
    """
    given = validation.checked(BenchmarkOptions, options)
    if "data_dir" not in given:
        raise InputError("Say where the suite's files are, with --data-dir.")
    path, plan = read_suite(suite)
    if given.get("shift") and not plan.tasks:
        raise InputError(f"--shift moves the windows of tasks, and {path.stem} has none. Leave it out.")
    if plan.rows:
        chosen = chosen_rows(plan.rows, given)
        return paper_table(given.get("name", path.stem), chosen, _files(chosen, given), given)

    rows: list[dict[str, Any]] = []
    shared = {"time_budget": plan.time_budget}
    for name, file in _files(_chosen(plan.tasks or plan.entries, given), given).items():
        experiment = f"{given.get('name', path.stem)}-{name}"
        if plan.tasks:
            rows.append({"data": name} | task_row(experiment, file, plan.tasks[name], shared, given))
        else:
            rows += (
                {"data": name} | row for row in _rows(experiment, file, plan.entries[name], shared, given)
            )
    table = pd.DataFrame(rows)
    table = table[[*table.columns.drop(["seconds", "experiment"]), "seconds", "experiment"]]
    if plan.tasks:
        table.attrs["geometric_means"] = geometric_means(table)
    return table


def _chosen(entries: Mapping[str, Entry | TaskEntry], given: Options) -> dict[str, Entry | TaskEntry]:
    chosen = validation.listed(given.get("only", ())) or list(entries)
    for name in chosen:
        if name not in entries:
            raise InputError(f"The suite has no entry {name!r}. {suggest(name, entries)}")
        validation.checked(RunOptions, entries[name].options)
    return {name: entries[name] for name in chosen}


def _files(entries: Mapping[str, Entry | TaskEntry | Row], given: Options) -> dict[str, Path]:
    """Of the entries whose files are there."""
    files = {name: find_file(entry.file, Path(given["data_dir"])) for name, entry in entries.items()}
    absent = ", ".join(dict.fromkeys(entries[name].file for name, file in files.items() if file is None))
    if not any(files.values()):
        raise InputError(f"{given['data_dir']} holds none of {absent}. Check --data-dir.")
    if absent:
        listener().note(WarningNote(f"{given['data_dir']} lacks {absent}, so the suite runs without."))
    return {name: file for name, file in files.items() if file}


def _rows(name: str, file: Path, entry: Entry, options: Options, given: Options) -> Iterator[dict[str, Any]]:
    for index, horizon in enumerate(entry.horizons):
        result = result_of(f"{name}-{horizon}", file, options | entry.options | {"horizon": horizon}, given)
        part = "test" if result.test else "validation"
        yield (
            {"horizon": horizon, "metric": result.metric, "part": part}
            | {"ours": getattr(result, part)[result.metric]}
            | {model: parts[part][result.metric] for model, parts in result.baselines.items()}
            | {f"{source} (published)": scores[index] for source, scores in entry.published.items()}
            | {"seconds": result.seconds, "experiment": result.name}
        )
