"""Train an experiment's chosen members again on newer rows."""

import os
from dataclasses import replace
from typing import Any, Unpack

from forecast_platform.data.ends import delays_in_training
from forecast_platform.data.merging import merged
from forecast_platform.data.panel import Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import EARLIER_BUNDLE, SCORED_BUNDLE, Experiment
from forecast_platform.experiment.plan import Carried, CarriedBag, Source
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.registry import recipe_of
from forecast_platform.reading import read_panel, with_future
from forecast_platform.training.shapes import unsuitable
from forecast_platform.workflow import validation
from forecast_platform.workflow.allocation import finished, trained_networks
from forecast_platform.workflow.baselines import baselines_of
from forecast_platform.workflow.lookup import Name, concluded
from forecast_platform.workflow.options import RefitOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workspace import Workspace


def refit(
    experiment: Name = None,
    *,
    data: Table | None = None,
    future: Table | None = None,
    **options: Unpack[RefitOptions],
) -> Result:
    """A new experiment, with the members of an earlier one, by default the latest, trained on all the rows.

    `data` holds newer rows, alone or with their history, and new series. `future` holds known covariates.
    Nothing is searched or scored: settings, weights, calibration and scores are carried over.
    """
    given = validation.checked(RefitOptions, options)
    target = experiment.directory if isinstance(experiment, Result) else experiment
    earlier, result = concluded(target, Workspace.of(given))
    with Request("refit", _inherited(earlier) | given, future) as request:
        recipes = [recipe_of(member.model, member.settings) for member in result.members]

        panel, carried = _panel(request, earlier, data, future), _carried(earlier, result)
        request.problem = replace(Problem.unsplit(panel, earlier.plan.task), scarce=carried.scarce)
        for recipe in recipes:
            if reason := unsuitable(recipe, request.problem):
                raise InputError(f"{reason} Give newer rows for all of them, or start a new experiment.")
        label = Folder.at(data).name if isinstance(data, str | os.PathLike) else "DataFrame"
        # No file holds the joined rows, so there is none that a resume could find changed.
        request.source = Source(
            label=earlier.plan.source.label if data is None else label,
            location=None,
            fingerprint=fingerprint(panel),
            spec=earlier.plan.source.spec,
        )
        files = {
            f"{copy}/{name}": content
            for copy, original in ((EARLIER_BUNDLE, result.bundle), (SCORED_BUNDLE, result.scored_bundle))
            for name, content in bundle.stored_files(Folder(original)).items()
        }
        for attempt in baselines_of(earlier):
            files |= earlier.files_of(attempt.job)
        kept = earlier.plan.model_dump(include={"replicas", "combine", "bootstrap", "pack_size"})
        return request.start(files, carried=carried, **kept)


def _inherited(earlier: Experiment) -> Options:
    """The options that stay as they were, unless they are given."""
    plan = earlier.plan
    options: Options = {"seed": plan.seed, "level": plan.levels, "refit": False}
    options["mlflow_experiment"] = plan.mlflow_experiment
    options |= {"mean": plan.mean, "cumulative": plan.cumulative}
    if plan.quantiles:
        options["quantiles"] = plan.quantiles
    if plan.tracking_uri and "***" not in plan.tracking_uri and not os.environ.get("MLFLOW_TRACKING_URI"):
        options["tracking_uri"] = plan.tracking_uri
    return options


def _panel(request: Request, earlier: Experiment, data: Table | None, future: Table | None) -> Panel:
    panel, spec = earlier.panel, validation.data_spec(request.options, earlier.plan.task.data)
    if earlier.shards:
        return request.carry_shards(earlier, data, spec, experiment=str(earlier.folder)).sample
    if data is None:
        notes = [f"No --data was given, so this refits on the rows that {earlier.name!r} holds."]
    else:
        reading = read_panel(data, spec, like=panel)
        timed = panel.calendar.dated or bool(spec.time_col)
        panel, notes = merged(panel, reading.panel, timed=timed, excluded=reading.excluded)
        notes = [*reading.notes, *reading.notes_on_lacking(earlier.plan.task.data), *notes]
    if future is not None:
        panel = with_future(panel, future, spec, notes, delays_in_training(panel, earlier.plan.task))
    for note in notes:
        request.note(note)
    return panel


def _carried(earlier: Experiment, result: Result) -> Carried:
    """The jobs behind each member that has weight, with the step counts that proved best."""
    source: dict[str, Any] = {
        "experiment": earlier.name,
        "label": earlier.plan.first_label,
        "result": result.model_dump(mode="json", exclude={"ranking", "notes"}),
    }
    if earlier.plan.carried:
        return earlier.plan.carried.model_copy(update=source)
    candidates = trained_networks(earlier)
    candidates += [
        [one] for kind in ("trial", "baseline", "finetuning") for one in finished(earlier.attempts(kind))
    ]

    bags: list[CarriedBag] = []
    seconds, count = 0.0, 0
    for member in result.members:
        wanted = (member.model, member.settings, member.replicas)
        found = (bag for bag in candidates if (bag[0].job.model, bag[0].job.settings, len(bag)) == wanted)
        if (attempts := next(found, None)) is None:
            raise InputError(
                f"The records of {earlier.name!r} do not hold its member {member.model}. If its search is "
                "being extended, finish that first."
            )
        candidates.remove(attempts)
        by_gradient, jobs = recipe_of(member.model).is_neural, []
        longer = [one.all_steps - one.steps + one.further_steps for one in attempts if one.further_steps]
        for attempt in attempts:
            steps = attempt.best_step if by_gradient else None
            changes = {"kind": "replica", "number": count, "bag": len(bags), "steps": steps}
            changes |= {"refit": False, "refit_below": None}
            # A trial that took a seat in a bag is packed with its replicas.
            changes |= {"searched": {}, "bootstrap": "none" if longer else attempts[0].job.bootstrap}
            jobs.append(attempt.job.model_copy(update=changes))
            count += 1
            if steps:
                seconds += attempt.seconds * steps / attempt.all_steps
        long_steps = sum(longer) // max(len(longer), 1)
        bags.append(CarriedBag(weight=member.weight, jobs=tuple(jobs), long_steps=long_steps))
    rows = int(earlier.problem.parts.train.sum())
    return Carried(bags=tuple(bags), seconds=seconds, rows=rows, scarce=earlier.problem.scarce, **source)
