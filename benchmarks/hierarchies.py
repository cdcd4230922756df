"""Totals on panels with hierarchies: their coverage, their bias, the gain of reconciling, and their cost.

python benchmarks/hierarchies.py DIR                         # every panel, then the cost: 15 minutes
python benchmarks/hierarchies.py DIR m5_sample --shift 1     # on windows within the training rows
python benchmarks/hierarchies.py DIR cost                    # only 30,000 made-up series

DIR holds tasks.json and the long tables that it names. A task has `name`, `file`, `horizon`, `windows`,
`season`, `known_covariates` and `hierarchy`, each column of which is a grouping.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import forecast_platform as fp
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import Listener, listening
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.forecaster.totals import refitted
from forecast_platform.workflow.workers import Workers
from large import HORIZON, write_retail

KEYS = ["unique_id", "ds"]
COST_SERIES, COST_DAYS = 30_000, 700


def totals(rows: pd.DataFrame, groupings: list[str]) -> pd.Series:
    """Each group's `y` by its id and date. It is missing where a member's is."""
    ids = [name + "=" + rows[name] for name in groupings] + [pd.Series("total", rows.index)]
    sums = (rows["y"].groupby([own.rename("unique_id"), rows["ds"]]).sum(skipna=False) for own in ids)
    return pd.concat(sums)


def window(
    fitted: Fitted, task: dict[str, Any], history: pd.DataFrame, ahead: pd.DataFrame
) -> dict[str, Any]:
    """The rows that the figures are made of, for one window."""
    future = ahead[[*KEYS, *task["known_covariates"]]] if task["known_covariates"] else None

    def predict(model: Fitted, **asked: Any) -> pd.DataFrame:
        return fp.Forecaster(model).predict(history, future=future, **asked).set_index(KEYS)

    steps, running = predict(fitted), predict(fitted, cumulative=True)
    sales = ahead.set_index(KEYS)["y"]
    past, actual = (totals(rows, task["hierarchy"]) for rows in (history, ahead))
    naive_errors = past.groupby("unique_id").diff(task["season"]).abs().groupby("unique_id").mean()
    groups = steps.assign(y=actual, bottom_up=predict(replace(fitted, totals=None))["mean"]).dropna(
        subset="y"
    )
    zeros = history["y"].eq(0).groupby(history["unique_id"]).mean().sort_values(kind="stable")
    sparsest = zeros.index[-(len(zeros) // 3) :]
    last = running.xs(ahead["ds"].max(), level="ds")
    return {
        "horizons": last.assign(y=sales.groupby("unique_id").sum(skipna=False)).dropna(subset="y"),
        "groups": groups.join(naive_errors.rename("scale")),
        "sparse": steps.assign(y=sales).loc[sparsest].dropna(subset="y"),
    }


def figures(fitted: Fitted, task: dict[str, Any], table: pd.DataFrame, origins: pd.Index) -> dict[str, Any]:
    """Each window is forecast from all the rows before it. Totals with a missing value are not scored."""
    days, windows = pd.Index(np.unique(table["ds"])), []
    for origin in origins:
        last = days[days.get_loc(origin) + task["horizon"] - 1]
        windows.append(
            window(fitted, task, table[table["ds"] < origin], table[table["ds"].between(origin, last)])
        )
    horizons, groups, sparse = (pd.concat(one[key] for one in windows) for key in windows[0])

    def coverage(rows: pd.DataFrame) -> float:
        return rows["y"].between(rows["lo-80"], rows["hi-80"]).mean()

    def scaled_error(column: str) -> float:
        """The mean over the groupings of their MASE."""
        return ((groups[column] - groups["y"]).abs() / groups["scale"]).groupby(groups["group"]).mean().mean()

    return {
        "coverage of totals over the horizon": f"{coverage(horizons):.1%}",
        "coverage of the groups' steps": f"{coverage(groups):.1%}",
        "mean over sales, sparsest third": f"{sparse['mean'].sum() / sparse['y'].sum():.1%}",
        "groups' error over bottom-up's": f"{scaled_error('mean') / scaled_error('bottom_up'):.3f}",
        "reconciliation": "mint" if fitted.totals else "bottom_up",
    }


def panel(task: dict[str, Any], folder: Path, shift: int, options: dict[str, Any]) -> dict[str, Any]:
    table = pd.read_parquet(folder / task["file"]).astype(dict.fromkeys(task["hierarchy"], str))
    days, steps = pd.Index(np.unique(table["ds"])), task["horizon"] * task["windows"]
    origins = days[len(days) - steps * (shift + 1) : len(days) - steps * shift : task["horizon"]]
    result = fp.run(
        table[table["ds"] < origins[0]],
        horizon=task["horizon"],
        season=task["season"],
        target="y",
        known=task["known_covariates"] or None,
        group=task["hierarchy"],
        metric="mase",
        **options,
    )
    return figures(bundle.read(Folder(result.bundle)), task, table, origins) | {"seconds": result.seconds}


class Stages(Listener):
    """The seconds from each stage's start to the next's."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: Counter[str] = Counter()
        self._title, self._since = "", time.time()

    def stage(self, title: str, total: int | None = None, done: int = 0) -> None:
        self.seconds[self._title] += time.time() - self._since
        self._title, self._since = title, time.time()

    quiet_stage = stage


def cost(scratch: Path, options: dict[str, Any]) -> str:
    """The run's own stage for paths and totals, and what they add to its last stage, timed again."""
    write_retail(scratch / "sales", COST_SERIES, COST_DAYS)
    items = np.arange(COST_SERIES)
    places = {"store": [f"s{n}" for n in items % 10], "dept": [f"d{n}" for n in items % 7]}
    pd.DataFrame({"unique_id": [f"item {n:06}" for n in items], **places}).to_parquet(
        scratch / "items.parquet"
    )
    flags = {
        "known": "price,promo",
        "static_file": scratch / "items.parquet",
        "group": ["store", "store,dept"],
    }
    with listening(stages := Stages()):
        result = fp.run(scratch / "sales", horizon=HORIZON, **flags, **options)
    fitted, whole = bundle.read(Folder(result.bundle)), Experiment(Folder(result.directory)).whole
    spec = fitted.task.data.model_copy(update={"group": ()})
    plain = replace(fitted, task=fitted.task.model_copy(update={"data": spec}))
    with Workers({}, Listener(), eager=True) as workers:
        # In the run, too, the workers are up by then.
        forecast_tables(plain, Asked(), runner=workers)
        began = time.time()
        forecast_tables(plain, Asked(), runner=workers)
        between = time.time()
        grouped = replace(fitted, totals=refitted(fitted.totals, whole))
        forecast_tables(grouped, Asked(total=True), runner=workers)
        seconds = stages.seconds["Scoring the totals"] + time.time() - between - (between - began)
    return (
        f"Paths and totals for {COST_SERIES:,} series: {seconds:.0f} s of {result.seconds:.0f}, "
        f"{seconds / result.seconds:.1%} ({result.reconciliation})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", help="Names of tasks, and cost. Default: all.")
    parser.add_argument("--shift", type=int, default=0, help="Move the test windows back so many times.")
    parser.add_argument("--time-budget", default="3m")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workspace", type=Path, help="Keep the experiments here.")
    arguments = parser.parse_args()
    tasks = {task["name"]: task for task in json.loads((arguments.folder / "tasks.json").read_text())}
    if unknown := {*arguments.rows} - {*tasks, "cost"}:
        parser.error(f"There is no row {', '.join(sorted(unknown))}.")
    with tempfile.TemporaryDirectory() as scratch:
        options = {"time_budget": arguments.time_budget, "seed": arguments.seed}
        options["workspace"] = arguments.workspace or Path(scratch) / "runs"
        for name in arguments.rows or [*tasks, "cost"]:
            if name == "cost":
                print(cost(Path(scratch), options), flush=True)
            else:
                found = panel(tasks[name], arguments.folder, arguments.shift, options)
                print(name, *(f"  {key}: {value}" for key, value in found.items()), sep="\n", flush=True)


if __name__ == "__main__":
    main()
