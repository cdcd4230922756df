"""Explain a fitted model's forecast. A small job starts no Ray."""

from typing import Unpack

from forecast_platform.experiment.progress import listener
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.explanation import Explanation, explanation_of
from forecast_platform.forecaster.explanation.tables import destination, files_in
from forecast_platform.forecaster.fitted import Table
from forecast_platform.workflow import validation
from forecast_platform.workflow.inputs import protect_inputs
from forecast_platform.workflow.lookup import Located, Name
from forecast_platform.workflow.options import ExplainOptions
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace


def explain(
    name: Name = None,
    *,
    data: Table | None = None,
    future: Table | None = None,
    **options: Unpack[ExplainOptions],
) -> Explanation:
    """The components of the forecast that `forecast` gives, and how much each covariate matters.

    An experiment measures that on its validation part. A bundle does on `data`.
    """
    given = validation.checked(ExplainOptions, options)
    outputs = files_in(destination(given["out"])) if "out" in given else []
    found = Located.of(name, Workspace.of(given))
    fitted, scored = bundle.read(found.bundle), None
    if found.experiment and (found.by_name or data is None):
        scored = fitted if found.scored == found.bundle else bundle.read(found.scored), found.experiment.panel
    spec = validation.data_spec(given, fitted.task.data)
    protect_inputs(outputs, found, spec, data, future)
    with Workers.for_verb(given, listener()) as workers:
        explanation = explanation_of(fitted, data, future, spec, given.get("seed", 0), scored, workers)
    for note in explanation.notes:
        listener().note(note)
    if "out" in given:
        explanation.save(given["out"])
    return explanation
