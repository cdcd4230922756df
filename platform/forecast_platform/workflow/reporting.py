"""What goes into an experiment's report."""

import contextlib
from collections.abc import Mapping

import pandas as pd

from forecast_platform.data.problem import Part
from forecast_platform.errors import WorkError
from forecast_platform.experiment.experiment import REPORT, Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster import bundle
from forecast_platform.forecaster.backtest import Backtest
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.notes import WarningNote
from forecast_platform.reporting import Content, MemberSummary, render
from forecast_platform.tracking import redact
from forecast_platform.training.shapes import notes_on
from forecast_platform.workflow.results import PARTS, Result

NOT_DRAWN = WarningNote("the report was not written")


def write_report(
    experiment: Experiment, result: Result, backtests: Mapping[Part, Backtest], table: pd.DataFrame | None
) -> Result:
    """At the end of a command, from the scores and the forecast that it has just made."""
    folder = experiment.folder
    try:
        scored = bundle.read(Folder(result.scored_bundle))
        page = render(report_content(experiment, result, scored, backtests[last_part(result)], table))
        folder.write(REPORT, page)
    except Exception as error:
        # The training is worth more than its picture. One from an earlier round would now mislead.
        with contextlib.suppress(OSError, WorkError):
            folder.remove(REPORT)
        cause = redact(f"{type(error).__name__}: {error}")
        warning = NOT_DRAWN + f" ({cause}). The result is whole. 'platform report' tries again."
        listener().note(warning)
        return result.model_copy(update={"notes": (*result.notes, warning), "report_file": None})
    return result.model_copy(update={"report_file": str(folder / REPORT)})


def last_part(result: Result) -> Part:
    return "test" if result.test else "validation"


def report_content(
    experiment: Experiment, result: Result, scored: Fitted, detail: Backtest, table: pd.DataFrame | None
) -> Content:
    plan, problem = experiment.plan, experiment.problem
    bearing = {*problem.notes, *(note for bag in scored.blend.bags for note in notes_on(bag.recipe, problem))}
    routine = [note for note in plan.notes if not isinstance(note, WarningNote) and note not in bearing]
    return Content(
        name=result.name,
        command=plan.command,
        source=plan.source.label,
        created=plan.created,
        problem=problem,
        scored=scored,
        refit=result.refit,
        levels=plan.levels,
        forecast=table,
        part=last_part(result),
        backtest=detail,
        scores={part: scores for part in PARTS if (scores := getattr(result, part))},
        baselines=result.baselines,
        members=[
            MemberSummary(m.model, m.weight, m.replicas, m.trial, m.settings.get("lookback"))
            for m in result.members
        ],
        by_replicas=result.by_replicas,
        error_by_compute=result.error_by_compute or (),
        ending=result.ending,
        groups=result.groups,
        reconciliation=result.reconciliation,
        ranking=result.ranking,
        importances=_importances(experiment),
        notes=[note for note in result.notes if note not in routine],
        routine=routine,
        search_gain=result.search_gain.sentence if result.search_gain else "",
        default_score=result.search_gain.default_score if result.search_gain else None,
    )


def _importances(experiment: Experiment) -> dict[str, dict[str, float]]:
    if not experiment.plan.spaces:
        return {}
    # Optuna is slow to import, and only a search needs it.
    from forecast_platform.tuning.importance import importances

    return importances(experiment.attempts("trial"))
