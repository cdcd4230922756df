"""A task's row of scores, and the geometric means over the rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import Forecaster, bundle
from forecast_platform.forecaster.bags import Blend
from forecast_platform.workflow.allocation import stored_bags, trained_networks
from forecast_platform.workflow.api.benchmarking.experiments import result_of
from forecast_platform.workflow.api.benchmarking.protocol import QUANTILES, HeldOutTask, Predict
from forecast_platform.workflow.api.benchmarking.suite import TaskEntry
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.session import bag_of
from forecast_platform.workflow.validation import Options

_ROLES = {"id_col": "unique_id", "time_col": "ds", "target": "y"}


def task_row(name: str, file: Path, entry: TaskEntry, options: Options, given: Options) -> dict[str, Any]:
    """Train once on what precedes the first test window, then forecast each window from its own history."""
    shift = given.get("shift", 0)
    task = HeldOutTask.read(file, entry).shifted(shift)
    options = options | {"metric": "mase", **entry.options, **_ROLES, "horizon": task.horizon}
    options |= {"known": entry.known} if entry.known else {}
    result = result_of(f"{name}-shift{shift}" if shift else name, task.training, options, given)
    listener().stage(f"Forecasting the test windows of {name}")
    networks = _networks_alone(result)
    # The peers were scored on the task's own windows.
    peers = {} if shift else entry.peers
    return (
        {"horizon": task.horizon, "windows": task.windows}
        | task.scores(_predicting(result.forecaster, entry, QUANTILES))
        | {"networks mase": task.scores(_predicting(networks, entry, ()))["mase"] if networks else None}
        | {"seasonal_naive mase": task.scores(task.seasonal_naive)["mase"]}
        | {f"{peer} {metric}": score for peer, scores in peers.items() for metric, score in scores if score}
        | {"seconds": result.seconds, "experiment": result.name}
    )


def geometric_means(table: pd.DataFrame) -> list[dict[str, Any]]:
    """For each other forecaster's column, our score over theirs, on the tasks that both have."""
    means = []
    for column in table.columns:
        other, _, metric = column.rpartition(" ")
        if not other or other == "networks":
            continue
        ratios = _ratios(table[metric], table[column])
        networks = _ratios(table["networks mase"], table[column])
        if len(ratios):
            whole = metric == "mase" and len(networks) == len(ratios)
            means.append(
                {"against": other, "metric": metric, "tasks": len(ratios), "blend": _geometric_mean(ratios)}
                | {"networks": _geometric_mean(networks) if whole else None}
                | {"worst": float(ratios.max()), "worst_task": table["data"][ratios.idxmax()]}
            )
    return means


def _ratios(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    return (ours.astype(float) / theirs.where(theirs > 0)).dropna()


def _geometric_mean(ratios: pd.Series) -> float:
    return float(np.prod(ratios.to_numpy() ** (1 / len(ratios))))


def _predicting(forecaster: Forecaster, entry: TaskEntry, quantiles: tuple[float, ...]) -> Predict:
    def predict(history: pd.DataFrame, future: pd.DataFrame) -> pd.DataFrame:
        return forecaster.predict(history, future=future if entry.known else None, quantiles=quantiles)

    return predict


def _networks_alone(result: Result) -> Forecaster | None:
    """Every replica, or with none every trial, with the same weight, whatever the blend made of them."""
    experiment = Experiment(Folder.at(result.directory))
    bags = stored_bags(experiment) or trained_networks(experiment)
    if not bags:
        return None
    total = sum(map(len, bags))
    blend = Blend(
        tuple(bag_of(experiment, bag, len(bag) / total, refit=result.refit) for bag in bags),
        experiment.plan.combine,
    )
    return Forecaster(replace(bundle.read(Folder.at(result.bundle)), blend=blend))
