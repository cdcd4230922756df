"""Keeping a command from writing over what it reads."""

import os
from collections.abc import Iterable

from forecast_platform.data.export import check_apart
from forecast_platform.data.spec import DataSpec
from forecast_platform.experiment.experiment import (
    BUNDLE,
    FORECAST,
    FORECAST_PARTS,
    PLAN,
    SCORED_BUNDLE,
    Experiment,
)
from forecast_platform.folder import Folder
from forecast_platform.forecaster.bundle import states_beside
from forecast_platform.workflow.lookup import Located


def protect_inputs(
    outputs: Iterable[str | os.PathLike[str]],
    found: Located,
    spec: DataSpec,
    data: object,
    future: object,
    compare: object = None,
) -> None:
    """Refuses `outputs` among the files of a command that applies a model to `data` and `future`."""
    given = {"--data": data, "--future": future, "--compare": compare, "the static file": spec.static_file}
    inputs = {
        Folder.at(source): role for role, source in given.items() if isinstance(source, str | os.PathLike)
    }
    inputs |= dict.fromkeys((found.bundle, found.scored), "the model's bundle")
    inputs[states_beside(found.bundle)] = "the model's shards"
    check_apart(outputs, (files_of(found.experiment) if found.experiment else {}) | inputs)


def files_of(experiment: Experiment) -> dict[Folder, str]:
    """What an experiment was made from and what it holds, each with how a message calls it."""
    plan, folder = experiment.plan, experiment.folder
    sources = {"training data": plan.source.location, "static file": plan.task.data.static_file}
    return {Folder(path): f"the experiment's {role}" for role, path in sources.items() if path} | {
        folder / name: "part of the experiment"
        for name in (PLAN, FORECAST, FORECAST_PARTS, BUNDLE, SCORED_BUNDLE, "data")
        if folder.has(name)
    }
