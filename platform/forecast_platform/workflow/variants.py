"""The bags of a `run`: which trials they repeat, with how much more effort, and in which variants."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from forecast_platform.budget.bags import affordable_replicas, share_out, share_within, variants_among
from forecast_platform.data.problem import Problem
from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Configuration, PlannedBag
from forecast_platform.members.effort import lengthened
from forecast_platform.members.lookbacks import is_squared
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.records import CUT_SHORT, Attempt
from forecast_platform.training.shapes import suited
from forecast_platform.workflow.allocation import finished, is_network
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.spaces import spaces_of

if TYPE_CHECKING:
    from forecast_platform.ensembling.trainer import PackPlanner

_MOST_ORIGINS = 4
_MOST_GROWTH, _LEAST_GROWTH = 8.0, 1.4
"""Of the effort, from one round to the next."""
_LEAST_SHARE = 1 / 3
"""A later round first trains this share of the replicas for longer, which gains more than further ones."""
_WIDENING_EFFORTS = (4, 32)
"""At each of these, the wide variants double their width again."""
_MOST_PARAMETERS = 8_000_000


class _Change(NamedTuple):
    lookback: int
    """So many places along the look-backs that suit the data."""
    other_loss: bool
    span: float
    wide: bool
    other_scale: bool = False


_CHANGES = (
    _Change(-1, other_loss=True, span=0.5, wide=False),
    _Change(1, other_loss=False, span=1.0, wide=True, other_scale=True),
    _Change(-2, other_loss=False, span=0.3, wide=False, other_scale=True),
    _Change(0, other_loss=False, span=0.6, wide=True),
    _Change(2, other_loss=True, span=1.0, wide=True),
)
"""Variants 1 and up. Variant 0 changes nothing."""


@dataclass(frozen=True)
class Origin:
    """A trial, or with a negative number a model's defaults."""

    number: int
    configuration: Configuration
    pinned: frozenset[str]
    trial: Attempt | None = None

    def variant(self, number: int, effort: float, problem: Problem, earlier: Sequence[Attempt]) -> PlannedBag:
        """`earlier` are its latest fits."""
        model, settings = self.configuration.model, self.configuration.settings
        if (number, effort) != (0, 1):
            settings = suited(recipe_of(model, settings), problem).settings
            changed, parameters = settings, max((fit.parameters for fit in earlier), default=0)
            if number:
                changed = self._changed(settings, _CHANGES[number - 1], effort, problem, parameters)
            # The effort of a wider network goes into its width first.
            longer = effort * (_width(settings) or 1) / (_width(changed) or 1)
            trial = self.trial
            used = trial.steps / settings["max_steps"] if trial and trial.reason == CUT_SHORT else 1.0
            best_step = round(statistics.median([fit.best_step for fit in earlier] or [0]))
            settings = lengthened(recipe_of(model, changed), longer, self.pinned, best_step, used)
        return PlannedBag(model=model, settings=settings, origin=self.number, variant=number, effort=effort)

    def _changed(
        self, settings: dict[str, Any], change: _Change, effort: float, problem: Problem, parameters: int
    ) -> dict[str, Any]:
        changes = {
            "lookback": _moved(settings["lookback"], change.lookback, problem.lookbacks),
            "loss": _other_loss(settings["loss"], problem) if change.other_loss else settings["loss"],
            "span": settings["span"] * change.span,
        }
        factor = 2 ** sum(effort >= least for least in _WIDENING_EFFORTS) if change.wide else 1
        if (width := _width(settings)) and factor**2 * parameters <= _MOST_PARAMETERS:
            changes["hidden_size"] = width * factor
        if settings["local"]:
            # The two scales score alike on the whole, and err differently.
            other_scale = "linear" if settings["local_scale"] == "log" else "log"
            changes["local_scale"] = other_scale if change.other_scale else settings["local_scale"]
            changes["local_size"] = settings["local_size"] * factor
        changed = settings | {key: value for key, value in changes.items() if key not in self.pinned}
        try:
            return suited(recipe_of(self.configuration.model, changed), problem).settings
        except InputError:
            return settings


def _width(settings: dict[str, Any]) -> int:
    """0 where there is none to double: a user's network may have no `hidden_size`, or a list of them."""
    return size if isinstance(size := settings.get("hidden_size"), int) else 0


def _other_loss(loss: str, problem: Problem) -> str:
    """The one that suits the metric, or else the one between the two."""
    suiting = "mse" if is_squared(problem) else "mae"
    return "huber" if loss == suiting else suiting


def _moved(lookback: int, places: int, suitable: Sequence[int]) -> int:
    """At an end of the `suitable` ones, it moves the other way."""
    ladder = sorted({lookback, *suitable})
    place, last = ladder.index(lookback), len(ladder) - 1
    moved = [min(max(place + step, 0), last) for step in (places, -places)]
    return ladder[moved[0] if moved[0] != place else moved[1]]


def planned_bags(
    session: Session, weighted: Sequence[tuple[Attempt, float]], planner: "PackPlanner | None" = None
) -> list[tuple[PlannedBag, int]]:
    """This round's bags and their sizes, for the `weighted` trials. A `planner` fits them to the time."""
    experiment, plan = session.experiment, session.experiment.plan
    origins = _origins(experiment, weighted)
    if not origins:
        return []
    weights, fits = [weight for _, weight in origins], [latest_fits(experiment, o.number) for o, _ in origins]
    trained = len(finished(experiment.attempts("replica")))
    wanted = plan.replicas * (_LEAST_SHARE if plan.in_rounds and session.round.number > 1 else 1)
    shares, affordable = share_out(weights, plan.replicas), math.inf
    if planner and session.cluster and all(attempts for _, attempts in fits):
        costs, workers = [planner.cost_of(attempts) for _, attempts in fits], session.cluster.workers
        left = session.budget.left()
        # The shares lean toward the cheaper bags only as far as it takes to train those that are wanted.
        shares = share_within(weights, plan.replicas, costs, workers, left * plan.replicas / wanted)
        affordable = affordable_replicas(shares, costs, workers, left)
    growth = affordable / wanted if plan.in_rounds and math.isfinite(affordable) else 1.0

    bags, turn = [], session.round.number - 1
    for (origin, _), share, (effort, attempts) in zip(origins, shares, fits, strict=True):
        own = min(growth, _useful_growth(attempts)) if attempts and "max_steps" not in origin.pinned else 1.0
        own = own if own >= _LEAST_GROWTH else 1.0
        effort, count = (
            round(effort * own, 1),
            variants_among(share * min(1.0, affordable / own / plan.replicas)),
        )
        # Trials and rounds take the changes in turn, so that even small bags differ in every way.
        numbers = [0, *(1 + (turn + k) % len(_CHANGES) for k in range(len(_CHANGES)))]
        turn += count - 1
        if plan.in_rounds and trained >= plan.replicas:
            tried = _variants_tried(experiment, (origin.number, effort))
            numbers = [number for number in numbers if number not in tried]
        for number, size in zip(numbers, share_out([1.0] * count, share), strict=False):
            if size:
                bags.append((origin.variant(number, effort, experiment.training, attempts), size))
    return bags


def _variants_tried(experiment: Experiment, family: tuple[int, float]) -> set[int]:
    allocation, bags = (
        experiment.allocation(),
        {replica.job.bag for replica in experiment.attempts("replica")},
    )
    assert allocation
    return {allocation.bags[bag].variant for bag in bags if allocation.family_of(bag) == family}


def _origins(experiment: Experiment, weighted: Sequence[tuple[Attempt, float]]) -> list[tuple[Origin, float]]:
    """The weightiest networks among the trials, or else the best; with no search, each model's defaults."""
    spaces = spaces_of(experiment)

    def origin(number: int, model: str, settings: dict[str, Any], trial: Attempt | None = None) -> Origin:
        return Origin(number, Configuration(model=model, settings=settings), spaces[model].pinned, trial)

    if experiment.plan.trials == 0:
        networks = [space for space in spaces.values() if is_network(space.model)]
        return [(origin(-1 - i, s.model, s.settings_at(s.start)), 1.0) for i, s in enumerate(networks)]
    best = [(trial, 1.0) for trial in finished(experiment.attempts("trial")) if is_network(trial.job.model)]
    # A trial and its continuation are one configuration.
    continued = {trial.job.continues for trial, _ in weighted}
    distinct = [(t, w) for t, w in weighted if is_network(t.job.model) and t.job.number not in continued]
    chosen = distinct[:_MOST_ORIGINS] or best[:1]
    return [(origin(t.job.number, t.job.model, t.job.settings, t), weight) for t, weight in chosen]


def latest_fits(experiment: Experiment, origin: int, most: float = math.inf) -> tuple[float, list[Attempt]]:
    """The highest effort, up to the `most`, at which an origin has been trained, and one bag's fits at it."""
    fits = {(1.0, 0): [t for t in finished(experiment.attempts("trial")) if t.job.number == origin]}
    if allocation := experiment.allocation():
        from_trial = bool(fits[1.0, 0])
        for replica in finished(experiment.attempts("replica")):
            bag = allocation.bags[replica.job.bag]
            # A trial was timed alone, which tells more than its replicas' shares of their packs.
            if allocation.origin_of(replica.job.bag) == origin and from_trial < bag.effort <= most:
                fits.setdefault((bag.effort, -bag.variant), []).append(replica)
    key = max((key for key in fits if fits[key]), default=(1.0, 0))
    return key[0], fits[key]


def _useful_growth(fits: Sequence[Attempt]) -> float:
    """Fits that were still improving may gain from any length. The others gain from a patience of up to
    twice their best step, so networks that overfit at once are not kept waiting."""

    def growth(fit: Attempt) -> float:
        config = recipe_of(fit.job.model, fit.job.settings).training
        patience = config.patience * config.check_every
        if config.epochs:
            return 1.0
        return _MOST_GROWTH if fit.steps - fit.best_step < patience / 2 else 2 * fit.best_step / patience

    return min(_MOST_GROWTH, statistics.median(map(growth, fits)))
