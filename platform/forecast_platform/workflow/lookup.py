"""Finding a finished experiment or a bundle by what the user called it."""

import os
from dataclasses import dataclass
from typing import Self

from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import PLAN, Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.workflow.results import Result, stored_result
from forecast_platform.workflow.workspace import Workspace

Name = str | os.PathLike[str] | Result | None


@dataclass(frozen=True)
class Located:
    bundle: Folder
    scored: Folder
    experiment: Experiment | None
    by_name: bool = False
    """Whether the experiment was asked for, and not a bundle in its folder."""

    @classmethod
    def of(cls, name: Name, workspace: Workspace) -> Self:
        target = name.directory if isinstance(name, Result) else name
        if target is not None and workspace.named(target) is None and Folder.at(target).names():
            folder = Folder.at(target)
            return cls(folder, folder, Experiment(folder.parent) if folder.parent.has(PLAN) else None)
        experiment, result = concluded(target, workspace)
        return cls(Folder(result.bundle), Folder(result.scored_bundle), experiment, by_name=True)


def concluded(name: str | os.PathLike[str] | None, workspace: Workspace) -> tuple[Experiment, Result]:
    """The experiment named, or the latest that has a result."""
    experiment = workspace.find(name, lambda one: stored_result(one) is not None)
    if (result := stored_result(experiment)) is None:
        raise InputError(
            f"The experiment {experiment.name!r} has no result yet. "
            f"Finish it with: {workspace.resume_command(experiment.name)}"
        )
    if name is None:
        listener().say(f"Using the latest experiment, {experiment.name}.")
    return experiment, result
