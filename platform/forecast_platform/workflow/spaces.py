"""An experiment's search spaces, and which of its trials left their defaults."""

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.tuning.space import Space


def spaces_of(experiment: Experiment) -> dict[str, Space]:
    """By model, in the plan's order."""
    return {space["model"]: Space.model_validate(space) for space in experiment.plan.spaces}


def searched_trials(experiment: Experiment) -> set[int]:
    """The numbers of the trials whose settings are not their model's defaults."""
    spaces, jobs = spaces_of(experiment), (trial.job for trial in experiment.attempts("trial"))
    return {job.number for job in jobs if not spaces[job.model].is_start(job.searched)}
