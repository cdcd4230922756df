"""The rounds of a `run`: how long each may take, what it has gained, and whether another follows."""

import statistics
import time
from collections.abc import Callable, Hashable, Sequence

from torch import Tensor

from forecast_platform.budget.command import Round, round_effort
from forecast_platform.cluster.process_state import release_memory
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.history import EndedRound, Ending, History, Point
from forecast_platform.training.records import CUT_SHORT, Attempt
from forecast_platform.workflow.allocation import (
    finished,
    keep_weightiest,
    other_members,
    stored_bags,
    trained_networks,
)
from forecast_platform.workflow.baselines import baselines_of
from forecast_platform.workflow.scoring_time import reserve_for_blend
from forecast_platform.workflow.session import Session, compute_of
from forecast_platform.workflow.steps import long_refit
from forecast_platform.workflow.steps.bagging import open_jobs
from forecast_platform.workflow.steps.search import trials_wanted
from forecast_platform.workflow.weighing import losses_of, weights_of

Step = Callable[[Session], None]

_TRIALS_A_MODEL = 4
_TRIALS_A_WORKER = 2
"""A round may add the most of these two, and of twice the trials before it."""
_LEAST_ROUND_SECONDS = 8.0
"""Beyond the time of one replica."""


def in_rounds(*searching: Step, then: Step) -> Step:
    """A step that repeats these. A round that is too short to repay their start skips the `searching`."""

    def step(session: Session) -> None:
        experiment, history = session.experiment, session.experiment.history()
        session.budget.start_training()
        if history.ending_of(experiment.plan):
            # Nothing is left to train, and they only repeat their notes.
            for own in searching:
                own(session)
            if long_refit.is_open(experiment):
                # This reserves the time for what follows it.
                _settled_losses(session, thin=False)
            return
        losses = _settled_losses(session, thin=False) if history.rounds else None
        while not experiment.history().ending_of(experiment.plan):
            began, before = time.time(), set(map(_identity, _attempts(experiment)))
            session.round = _next_round(session)
            if not session.round.only_bags:
                if trials_wanted(experiment):
                    session.workers.release_group()
                for own in searching:
                    own(session)
            then(session)
            session.budget.end_round()
            losses = _conclude(session, began, before, losses)
            release_memory()

    return step


def _next_round(session: Session) -> Round:
    experiment, plan, budget = session.experiment, session.experiment.plan, session.budget
    rounds, done = experiment.history().rounds, len(experiment.attempts("trial"))
    number, is_first = len(rounds) + 1, all(one.extension != plan.round for one in rounds)
    if not (plan.in_rounds and session.cluster):
        return Round(number)
    lengths = [one.seconds for one in rounds]
    # Trials that were asked for by number get their share of the whole budget.
    if is_first and plan.trials_given and trials_wanted(experiment):
        return Round(number, effort=round_effort(lengths, budget.left()))
    is_last = budget.start_round(sum(lengths))
    if number > 1:
        session.listener.say(f"Round {number}, for up to {budget.left():,.0f} s")
    if is_last and number == 1:
        return Round(number)
    more = max(2 * done, _TRIALS_A_MODEL * len(plan.spaces), _TRIALS_A_WORKER * session.cluster.workers)
    trials = done + more if plan.trials is None else min(done + more, plan.trials)
    only_bags = not (is_first or budget.repays_a_search())
    return Round(number, trials, only_bags, round_effort(lengths, budget.left()))


def _attempts(experiment: Experiment) -> list[Attempt]:
    return [attempt for kind in ("baseline", "trial", "replica") for attempt in experiment.attempts(kind)]


def _identity(attempt: Attempt) -> Hashable:
    return attempt.job.kind, attempt.job.number, attempt.started


def _conclude(session: Session, began: float, before: set[Hashable], earlier: Tensor | None) -> Tensor | None:
    """Records the round, and the ending if it is the last. Returns the blend's losses."""
    experiment, history = session.experiment, session.experiment.history()
    allocation, attempts = experiment.allocation(), _attempts(experiment)
    assert allocation
    unfilled, compute = bool(open_jobs(experiment, allocation)), round(compute_of(attempts), 2)
    new = [attempt for attempt in attempts if _identity(attempt) not in before]
    losses = _settled_losses(session)
    if losses is not None and (not history.rounds or compute > history.rounds[-1].point.compute):
        history = _with_round(session, history, time.time() - began, losses, earlier)
    if ending := _ending(session, history, new, unfilled):
        history = history.model_copy(update={"endings": history.endings | {experiment.plan.round: ending}})
    experiment.record_history(history)
    return losses


def _settled_losses(session: Session, *, thin: bool = True) -> Tensor | None:
    """Of the blend of all that is stored, once it is `thin`ned to the replicas that the plan asks for."""
    experiment, began = session.experiment, time.time()
    if not (bags := trained_networks(experiment) + other_members(experiment)):
        return None
    weights = weights_of(session, bags)
    # The last round's end, the long refit and the delivered blend each take a weighing.
    session.budget.reserve(3 * (time.time() - began), "weighing")
    if thin and sum(map(len, stored_bags(experiment))) > experiment.plan.replicas:
        replicas = [(bag, w) for bag, w in zip(bags, weights, strict=True) if bag[0].job.kind == "replica"]
        keep_weightiest(experiment, {bag[0].job.bag: weight for bag, weight in replicas})
        kept = [replica for bag in stored_bags(experiment) for replica in bag]
        thinned = [[one for one in bag if one.job.kind != "replica" or one in kept] for bag in bags]
        bags, weights = thinned, [weight * bool(bag) for bag, weight in zip(thinned, weights, strict=True)]
    serving = (one for bag, weight in zip(bags, weights, strict=True) if weight for one in bag)
    scoring = sum(one.window_seconds for one in serving if one.job.kind == "replica")
    session.budget.reserve(session.workload.by_all * scoring, "replicas")
    reserve_for_blend(session, bags, weights)
    long_refit.reserve_for_long_refit(session, bags, weights)
    return losses_of(session, bags, weights)


def _with_round(
    session: Session, history: History, seconds: float, losses: Tensor, earlier: Tensor | None
) -> History:
    experiment, number, total = session.experiment, len(history.rounds) + 1, float(losses.sum())
    baselines, opening = baselines_of(experiment), history.opening
    best = min((float(losses_of(session, [[one]], [1.0]).sum()) for one in baselines), default=total)
    power = 0.5 if experiment.plan.task.metric == "rmse" else 1.0

    def point(after: str, attempts: Sequence[Attempt], loss: float) -> Point:
        error = (loss / best) ** power if best else 1.0
        return Point.model_validate(
            {"after": after, "round": number, "compute": round(compute_of(attempts), 2), "error": error}
        )

    if number == 1:
        opening = (point("baselines", baselines, best),)
        if session.searched and experiment.attempts("replica"):
            searched = experiment.attempts("baseline") + experiment.attempts("trial")
            opening += (point("search", searched, float(losses_of(session, *session.searched).sum())),)
    noise = 0.0 if earlier is None else power * _standard_error(earlier, losses, session.cells.span)
    ended = EndedRound(
        point=point("round", _attempts(experiment), total),
        extension=experiment.plan.round,
        seconds=round(seconds, 2),
        standard_error=noise,
    )
    if history.rounds and (last := history.rounds[-1].point.error):
        gain = 1 - ended.point.error / last
        session.listener.say(
            f"Round {number} {'lowered' if gain >= 0 else 'raised'} the blend's error on validation by "
            f"{abs(gain):.1%}, with a standard error of {noise:.1%}."
        )
    return history.model_copy(update={"opening": opening, "rounds": (*history.rounds, ended)})


def _standard_error(earlier: Tensor, later: Tensor, span: float) -> float:
    """Of the relative gain, from the two blends' losses on the same stretches."""
    gains = earlier - later
    deviation = float((gains - gains.mean()).square().sum() * span) ** 0.5
    return deviation / max(float(earlier.sum()), 1e-30)


def _ending(session: Session, history: History, new: Sequence[Attempt], unfilled: bool) -> Ending | None:
    """`unfilled` says that the round left replicas untrained."""
    plan, budget = session.experiment.plan, session.budget
    if not plan.in_rounds:
        cut = unfilled or any(attempt.reason == CUT_SHORT for attempt in new)
        return "budget" if budget.limited and cut else "counts"
    replicas = [attempt.seconds for attempt in finished(new) if attempt.job.kind == "replica"]
    least = _LEAST_ROUND_SECONDS + statistics.median(replicas or [0])
    has_time = budget.left() > least and (session.workers.held_group or budget.allows_a_stage())
    if not (session.cluster and has_time and history.rounds):
        return "budget"
    if history.gains_have_stopped:
        return "gains"
    # Only a round that has trained something is recorded.
    if session.round.number == len(history.rounds):
        return None
    may_search = plan.trials is None or len(session.experiment.attempts("trial")) < plan.trials
    return "budget" if unfilled or (session.round.only_bags and may_search) else "gains"
