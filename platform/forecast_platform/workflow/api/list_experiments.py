"""List the experiments."""

from datetime import UTC, datetime
from typing import Unpack

import pandas as pd

from forecast_platform.errors import InputError
from forecast_platform.experiment.progress import listener
from forecast_platform.notes import WarningNote
from forecast_platform.workflow import validation
from forecast_platform.workflow.options import PlaceOptions
from forecast_platform.workflow.results import stored_result
from forecast_platform.workflow.workspace import Workspace

_LISTED = ("name", "command", "status", "created", "data", "horizon", "metric", "validation", "test")


def list_experiments(**options: Unpack[PlaceOptions]) -> pd.DataFrame:
    """The experiments, oldest first."""
    rows = []
    for experiment in Workspace.of(validation.checked(PlaceOptions, options)).experiments():
        try:
            if isinstance(experiment, InputError):
                raise experiment
            plan, result = experiment.plan, stored_result(experiment)
        except InputError as error:
            listener().note(WarningNote(f"{error}"))
            continue
        task, created = plan.task, datetime.fromtimestamp(plan.created, UTC)
        scores = [((result and getattr(result, part)) or {}).get(task.metric) for part in _LISTED[-2:]]
        facts = [experiment.name, plan.command, experiment.status, created, plan.source.label]
        rows.append([*facts, task.horizon, task.metric, *scores])
    return pd.DataFrame(rows, columns=_LISTED).sort_values("created", ignore_index=True)


list = list_experiments
"""Its public name."""
