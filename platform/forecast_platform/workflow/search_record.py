"""What a result says of its search: the ranking of the trials, and what they gained on the defaults."""

from collections.abc import Sequence
from typing import Any

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.training.records import Attempt
from forecast_platform.workflow.allocation import finished
from forecast_platform.workflow.results import SearchGain
from forecast_platform.workflow.spaces import searched_trials


def ranking(experiment: Experiment) -> tuple[dict[str, Any], ...]:
    """Finished trials and baselines by score, then the pruned and the failed, which have none."""
    trials = experiment.attempts("trial")
    attempts = trials + [a for a in experiment.attempts("baseline") if not a.job.searched]
    searched = {space["model"]: list(space["settings"]) for space in experiment.plan.spaces}
    elapsed = _elapsed(trials)
    return tuple(
        {
            "model": a.job.model,
            "trial": a.job.number if a.job.kind == "trial" else None,
            "status": a.status,
            "score": a.score if a.status == "finished" else None,
            "steps": a.steps,
            "seconds": round(a.own_seconds, 2),
            "elapsed": round(elapsed[a.job.number], 2) if a.job.kind == "trial" else None,
            "reason": a.reason,
            "settings": {k: v for k, v in a.job.settings.items() if k in searched.get(a.job.model, [k])},
        }
        for a in finished(attempts) + [a for a in attempts if a.status != "finished"]
    )


def search_gain(experiment: Experiment) -> SearchGain | None:
    """None unless the defaults finished and something else was tried."""
    trials, searched = experiment.attempts("trial"), searched_trials(experiment)
    defaults = [t for t in trials if t.job.continues is None and t.job.number not in searched]
    if len(defaults) == len(trials) or not finished(defaults):
        return None
    best, default = finished(trials)[0], finished(defaults)[0]
    assert best.score is not None and default.score is not None
    return SearchGain(
        trials=len(trials),
        seconds=round(max(_elapsed(trials).values()), 2),
        best_trial=best.job.number,
        best_score=best.score,
        default_trial=default.job.number,
        default_score=default.score,
    )


def _elapsed(trials: Sequence[Attempt]) -> dict[int, float]:
    """By trial, how long the search had run at its end. Pauses, as before a resume, are left out."""
    elapsed, idle, busy_until = {}, 0.0, 0.0
    for trial in sorted(trials, key=lambda trial: trial.started):
        idle += max(0.0, trial.started - busy_until)
        busy_until = max(busy_until, trial.started + trial.own_seconds)
        elapsed[trial.job.number] = trial.started - idle + trial.own_seconds
    return elapsed
