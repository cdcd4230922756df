"""A `run`'s search for a fine-tuned Chronos-2, where there is a GPU or a budget that pays for it."""

from dataclasses import dataclass, replace

from forecast_platform.budget.workers import search_seconds
from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.members.pretrained.families import Chronos2
from forecast_platform.members.pretrained.member import PretrainedMember
from forecast_platform.members.registry import recipe_of
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt, Check, Forwarding, Job, Outcome
from forecast_platform.tuning.dimensions import Choice, Range
from forecast_platform.tuning.space import Space
from forecast_platform.workflow.allocation import finished
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.failures import reasons

_STEPS = (100, 300, 1000)
_LEAST_TRIALS, _TRIALS, _MOST_TRIALS = 2, 6, 24
"""The least that repay a search on CPUs; the usual number; and the most, where there are workers for more."""


@dataclass(frozen=True)
class _Search:
    untrained: Attempt
    space: Space
    trials: int
    seconds: float


def reserve_finetuning(session: Session) -> None:
    search = _planned(session, session.budget.finetuning_seconds())
    session.budget.reserve(search.seconds if search and session.budget.limited else 0.0, "finetuning")


def finetune(session: Session) -> None:
    """After the rounds, with the time that was reserved and any that they left."""
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    budget.reserve(0.0, "finetuning")
    if cluster and (search := _planned(session, budget.left_in_all())):
        with handlers_kept():
            from forecast_platform.tuning import tuner
        done = experiment.attempts("finetuning")
        session.listener.stage(f"Fine-tuning {search.space.fixed['source']}", search.trials, len(done))
        tuner.search(
            replace(cluster.with_whole_gpus(), workers_per_trial=1),
            experiment.training,
            [search.space],
            _AsFinetuning(session),
            trials=search.trials,
            deadline=budget.search_deadline(alone=True, spent=0),
            seed=experiment.plan.seed,
            done=done,
            scheduler="none",
            refit="best" if experiment.plan.refit else "none",
        )
    if (trials := experiment.attempts("finetuning")) and (untrained := _untrained(session)):
        session.note(_note(untrained, trials, experiment.plan.task.metric))


def _untrained(session: Session) -> Attempt | None:
    """The best that can be fine-tuned."""
    held = session.workers.checkpoints
    sources = [source for source in held if isinstance(held[source].family, Chronos2)]
    members = finished(session.experiment.attempts("baseline"))
    fitting = (
        a for a in members if a.job.settings.get("source") in sources and a.job.settings.get("windows")
    )
    return next(fitting, None)


def _planned(session: Session, seconds: float) -> _Search | None:
    """What fits so many seconds, by the time that the untrained model took."""
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    if not (cluster and experiment.plan.trials != 0 and (untrained := _untrained(session))):
        return None
    gpu, lanes = cluster.gpus_per_worker > 0, cluster.with_whole_gpus().workers
    trials = min(max(_TRIALS, 2 * lanes), _MOST_TRIALS)
    if len(experiment.attempts("finetuning")) >= trials or not (gpu or budget.limited):
        return None
    recipe = recipe_of("pretrained", untrained.job.settings)
    step = PretrainedMember.step_seconds(recipe, experiment.training, untrained.window_seconds, gpu=gpu)

    def needed(steps: int, count: int) -> float:
        each = untrained.seconds + (1 + experiment.plan.refit) * steps * step
        return search_seconds(each, count, lanes)

    if needed(_STEPS[0], 1 if gpu else _LEAST_TRIALS) > seconds:
        return None
    steps = [count for count in _STEPS if needed(count, trials) <= seconds] or [_STEPS[0]]
    history, start = recipe.settings["history"], min(recipe.settings["max_steps"], steps[-1])
    longest = min(history, int(experiment.training.parts.train.max()))
    shorter = [] if experiment.plan.task.lookback else [longest // 4, longest // 2]
    kept = ("source", "covariates", "columns", "gaps", "windows")
    space = Space(
        model="pretrained",
        settings={
            "learning_rate": Range(low=5e-6, high=2e-4, log=True),
            "max_steps": Choice(choices=steps),
            "history": Choice(
                choices=[*(one for one in shorter if one >= experiment.training.horizon), history]
            ),
        },
        fixed={key: recipe.settings[key] for key in kept} | {"finetune": True},
        start={"learning_rate": recipe.settings["learning_rate"], "max_steps": start, "history": history},
    )
    return _Search(untrained, space, trials, min(seconds, needed(steps[-1], trials)))


def _note(untrained: Attempt, trials: list[Attempt], metric: str) -> str:
    source = untrained.job.settings["source"]
    if not (ranked := finished(trials)):
        return WarningNote(f"no trial of fine-tuning {source} finished. {reasons(trials)}")
    return (
        f"On validation, {source} has a {metric} of {untrained.score:.4g} untrained, and of "
        f"{ranked[0].score:.4g} in the best of {len(ranked)} fine-tuning trials. The better is blended."
    )


class _AsFinetuning(Forwarding):
    """These trials are scored on fewer windows than the search's, and so are recorded apart from them."""

    def started(self, job: Job) -> None:
        super().started(_renamed(job))

    def checked(self, job: Job, check: Check) -> None:
        super().checked(_renamed(job), check)

    def ended(self, outcome: Outcome) -> None:
        attempt = outcome.attempt
        super().ended(replace(outcome, attempt=attempt.model_copy(update={"job": _renamed(attempt.job)})))


def _renamed(job: Job) -> Job:
    return job.model_copy(update={"kind": "finetuning"})
