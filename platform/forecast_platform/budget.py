"""All sharing of a time budget: among the rounds, the steps, the members, and a bag's packs.

This is arithmetic on seconds that were measured elsewhere. It reads the time from a clock that it is given.
"""

import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from forecast_platform.data.selection import SHARD_VALUES
from forecast_platform.members.planning import Limits

Clock = Callable[[], float]

_CLOSING_SECONDS = 8.0
"""To stop Ray, write the bundles and the report, and finish MLflow's records, on small data."""
_STAGE_START_SECONDS = 10.0
"""For the workers of Ray Tune or Ray Train to start."""
TASK_START_SECONDS = 5.0
"""For a task's process to import torch."""
RAY_START_SECONDS = 5.0
LIGHT_WEIGHT = 0.6
"""Where scores are sampled, the cheapest members that hold this weight measure the latest errors."""
REWEIGHING_WINDOWS = 1024
"""Of the test part, by which the delivered blend is weighed again."""
_TRAINING_VALUES_A_SECOND = 10_000
"""More rows than these would take the workers' time to prepare, and no training would reach them."""
_PREPARED_VALUES_A_SECOND = 200_000
"""To read, scale and adjust so many takes about a quarter of it."""
_MOST_SHARDS = 4
"""In one process at once."""
_SCORED_WINDOWS = 550
"""Times the root of the budget's seconds; fewer where the horizon is longer than `_SCORED_STEPS`."""
_SCORED_STEPS = 32
_LEAST_SCORED_WINDOWS = 2048
_SEARCH_SHARE, _LATER_SEARCH_SHARE = 0.45, 0.33
"""Of the first round, and of the others."""
_FIRST_ROUND_SECONDS = 120.0
_FIRST_ROUND_SHARE = 0.2
"""The first round may take the larger of these two."""
_ROUND_GROWTH = 2
"""A later round may take this many times as long as all those before it."""
_LAST_ROUND = 2.5
"""A round takes all the time where less than this many of its lengths are left."""
_LEAST_SEARCHING_SECONDS = 40.0
"""In a shorter round, the start of two stages would take too much of the time."""
_LONG_REFIT_SHARE, _LATER_REFIT_SHARE = 0.25, 0.5
"""The long refit may take the larger: of all the time for training, or of that past a first round."""
_MEMBERS_SHARE = 0.2
_SCORING_SHARE = 0.15
"""The most of a budget that scoring and forecasting with one member may take."""
_PRETRAINED_SHARE = 0.28
"""The most that the pretrained members may take for past windows, and again for the delivered forecast."""
_FINETUNING_SHARE = 0.3
_STORING_SHARE = 0.15
_SHORTEST_SECONDS = 2.0
_SQUEEZE = 1.5
"""Replicas may be given two thirds of the time that they would take: the last third is mostly patience."""
_LEAST_REPLICAS = 10
"""To make up so many, they may be given half of that again."""
_LEANINGS = (0, 1, 2, 4, 8)
"""Powers of a replica's price, by which its bag's weight is divided."""


def training_values(seconds: float | None) -> float:
    """The most values that members train on. A larger panel is sampled by series."""
    return max(SHARD_VALUES, _TRAINING_VALUES_A_SECOND * (seconds or math.inf))


def sample_shards(seconds: float | None) -> float:
    """Of sharded data, the search and the blend take a sample with the values of so many shards."""
    return min(training_values(seconds) / SHARD_VALUES, _MOST_SHARDS)


def shards_to_learn(wanted: float, values: float, seconds: float | None) -> int:
    """How many shards of so many `values` a fit of `seconds` can prepare. With 0, it takes the sample."""
    in_time = math.inf if seconds is None else max(seconds, 0) * _PREPARED_VALUES_A_SECOND / values
    return int(min(math.ceil(wanted), _MOST_SHARDS, in_time))


def scored_windows(seconds: float, horizon: int) -> int:
    """The most windows of a part that are scored."""
    windows = _SCORED_WINDOWS * math.sqrt(seconds) * min(1, _SCORED_STEPS / horizon)
    return max(_LEAST_SCORED_WINDOWS, round(windows))


def threads_speed(threads: int) -> float:
    """How many times faster one process is with so many threads. They help less than their number."""
    return float(min(threads, 4) ** 0.4)


def search_seconds(trial: float, trials: int, workers: int) -> float:
    """For a search of its own, with the start and the end of Ray Tune, and the last trial's margin."""
    return 3 * _STAGE_START_SECONDS + trial * math.ceil(trials / workers)


def workers_worth(seconds: float, workers: int, threads: int, start: float) -> int:
    """How many workers to give work that takes one core so many `seconds`; 0 if the driver would be sooner.

    Each needs `start` seconds before it begins, and gets at least that much work.
    """
    used = int(min(workers, seconds / max(start, 1.0)))
    return used if used and start + seconds / used < seconds / threads_speed(threads) else 0


def refit_repays_ray(seconds: float, jobs: int, cores: int) -> bool:
    """Whether Ray Train would end jobs that take one core so many `seconds` sooner than the driver."""
    return bool(workers_worth(seconds, min(cores, jobs), cores, RAY_START_SECONDS + 2 * _STAGE_START_SECONDS))


@dataclass(frozen=True)
class Workload:
    """The forecasts that follow training, in windows, over how many times faster than one core they run."""

    by_all: float
    """Those of every replica and member."""
    by_light: float = 0.0
    """Those of the light blend alone: one replica of each of the cheapest members."""

    @property
    def by_member(self) -> float:
        return self.by_all + LIGHT_WEIGHT * self.by_light


@dataclass(frozen=True)
class Round:
    """What one round of a `run` may do. Any other command is a single round."""

    number: int = 1
    trials: int | None = None
    """Its search ends once the experiment has so many in all; None leaves that to the plan."""
    only_bags: bool = False
    effort: float = 1.0
    """How many times longer than in the first round its trials may train."""


def round_effort(earlier: Sequence[float], seconds: float) -> float:
    """For a round of so many `seconds`, after rounds of those lengths.

    It doubles with each round, but only as far as this one is longer than the first. Otherwise all the
    trials of a short last round, or of a short resume, would be cut short.
    """
    longer = seconds / max(earlier[0], 1.0) if earlier else 1.0
    return round(max(1.0, min(2.0 ** len(earlier), longer)), 1)


@dataclass
class Budget:
    """One command's."""

    seconds: float | None
    began: float
    clock: Clock = time.time
    reserved: float = _CLOSING_SECONDS
    """For what follows training."""
    _reserves: dict[str, float] = field(default_factory=dict)
    _round_end: float = math.inf
    _search_share: float = _SEARCH_SHARE
    _training_began: float | None = None

    @property
    def limited(self) -> bool:
        return self.seconds is not None

    def left_in_all(self) -> float:
        """Seconds that may go to training."""
        reserved = self.reserved + sum(self._reserves.values())
        return self.began + (self.seconds or math.inf) - self.clock() - reserved

    def left(self) -> float:
        """Those of this round."""
        return min(self.left_in_all(), self._round_end - self.clock())

    def start_training(self) -> None:
        self._training_began = self.clock()

    def start_round(self, earlier: float) -> bool:
        """After rounds of so many seconds in all. Returns whether this one takes all the time."""
        left = self.left_in_all()
        first = max(_FIRST_ROUND_SECONDS, _FIRST_ROUND_SHARE * left)
        length = max(_FIRST_ROUND_SECONDS, _ROUND_GROWTH * earlier) if earlier else first
        last = left <= _LAST_ROUND * length
        self._search_share = _LATER_SEARCH_SHARE if earlier else _SEARCH_SHARE
        self._round_end = math.inf if last else self.clock() + length
        return last

    def end_round(self) -> None:
        self._round_end = math.inf

    def postpone(self, seconds: float) -> None:
        """This time is not charged: the cluster had no worker yet."""
        self.began += seconds

    def reserve(self, seconds: float, purpose: str | None = None) -> None:
        """Keep time for the end. It replaces what was kept for the same `purpose`."""
        if purpose:
            self._reserves[purpose] = seconds
        else:
            self.reserved += seconds

    def reserve_for_long_refit(self, wanted: float, spared: float = 0.0) -> None:
        """As much of the `wanted` seconds as its share allows. Those that are `spared` stay for the bags."""
        self.reserve(0.0, "long refit")
        if self.limited:
            left = self.left_in_all()
            whole = left + self.clock() - (self._training_began or self.clock())
            share = max(_LONG_REFIT_SHARE * whole, _LATER_REFIT_SHARE * (whole - _FIRST_ROUND_SECONDS))
            self.reserve(max(0.0, min(wanted, share, left - spared)), "long refit")

    def allows_a_stage(self) -> bool:
        return self.left() > 2 * _STAGE_START_SECONDS

    def allows_a_pack(self) -> bool:
        """On workers that are up."""
        return self.left() > 2 * _SHORTEST_SECONDS

    def repays_a_search(self) -> bool:
        return self.left() > _LEAST_SEARCHING_SECONDS

    def member_limits(self, models: int, workers: int, workload: Workload) -> Limits:
        """For the models that are neither searched nor bagged. With no `workers`, the driver fits them."""
        if self.seconds is None:
            return Limits()
        share = _MEMBERS_SHARE * min(1.0, 2 * workers / models) if workers else 0.8 / models
        window_seconds = _SCORING_SHARE * self.seconds / workload.by_member
        end = self.clock() + self.left_in_all()
        further_end = self.search_deadline(alone=False, spent=0) if workers else end
        return Limits(share * self.left(), window_seconds, end, further_end)

    def pretrained_limits(self, models: int, workers: int, latest: float) -> Limits:
        """For each model. `latest` counts the windows of the delivered forecast, as a `Workload` does."""
        share = _PRETRAINED_SHARE * (left := self.left_in_all())
        return Limits(
            share * min(1.0, workers / models), share / models / max(latest, 1.0), self.clock() + left
        )

    def reserve_for_storing(self, seconds: float) -> None:
        """For pretrained weights. A small budget is overrun, which is better than training nothing."""
        self.reserve(min(seconds, _STORING_SHARE * (self.seconds or math.inf)), "storing")

    def finetuning_seconds(self) -> float:
        return _FINETUNING_SHARE * (self.seconds or math.inf)

    def fit_seconds(self) -> float:
        """For a command that trains one model, whose scoring time is not yet known."""
        return max(0.8 * self.left(), 1.0)

    def search_deadline(self, *, alone: bool, spent: float) -> float:
        """`spent` is the time that the search had before it was resumed."""
        if alone:
            return self.clock() + 0.95 * self.left() - spent
        share = self._search_share * (self.left() - _STAGE_START_SECONDS) + _STAGE_START_SECONDS / 2
        return self.clock() + share - spent


@dataclass
class BagCost:
    """What the replicas of one configuration cost."""

    largest_pack: int
    pack: Callable[[int], float]
    """The time of a pack of this size, in single replicas."""
    seconds: float | None = None
    """To train one replica alone, once a trial or a pack has shown it."""
    scoring: float = 0.0
    """To score one replica at the end."""
    trained: int = 0

    def of_pack(self, size: int) -> float:
        return (self.seconds or 1.0) * self.pack(size)

    def in_variants(self, replicas: float) -> float:
        """A replica's share of a pack, where this many are divided among the variants of one trial."""
        return self.each(math.ceil(replicas), variants_among(replicas))

    def each(self, replicas: int, workers: int) -> float:
        """A replica's share of a pack, where this many are divided among the workers."""
        size = min(self.largest_pack, math.ceil(replicas / workers))
        return self.of_pack(size) / size


def variants_among(replicas: float) -> int:
    """A variant is a pack of its own, so more of them make a replica dearer."""
    return max(1, min(4, round(math.sqrt(replicas))))


def share_out(weights: Sequence[float], total: int) -> list[int]:
    """`total` replicas among bags, by the root of their weights, as a bag's gain soon levels off."""
    counts = [0] * len(weights)
    for _ in range(total):
        counts[max(range(len(weights)), key=lambda i: weights[i] ** 0.5 / (counts[i] + 0.5))] += 1
    return counts


def share_within(
    weights: Sequence[float], total: int, bags: Sequence[BagCost], workers: int, left: float
) -> list[int]:
    """As `share_out`, but leaning toward the cheaper bags as far as it takes to train all in time.

    Where no leaning is enough, the shares are those that lower the blend's variance most for a second.
    """
    prices = [bag.in_variants(total / len(bags)) + workers * bag.scoring for bag in bags]
    seconds = workers * (left - _STAGE_START_SECONDS / 2)

    def leaning(power: float) -> list[int]:
        return share_out([w / price**power for w, price in zip(weights, prices, strict=True)], total)

    for shares in map(leaning, _LEANINGS):
        cost = sum(count * price for count, price in zip(shares, prices, strict=True))
        if cost <= seconds:
            return shares
    return shares if cost / _SQUEEZE <= seconds else leaning(1)


def affordable_replicas(shares: Sequence[int], bags: Sequence[BagCost], workers: int, left: float) -> float:
    """How many could be trained and scored in the proportions of these `shares`. It may be more than all."""
    prices = [bag.in_variants(max(1, n)) + workers * bag.scoring for n, bag in zip(shares, bags, strict=True)]
    cost = sum(count * price for count, price in zip(shares, prices, strict=True))
    return sum(shares) * workers * max(0.0, left - _STAGE_START_SECONDS / 2) / cost


def seconds_for_bags(bags: Sequence[BagCost], replicas: int, workers: int, left: float) -> float:
    """To start the workers and train all the `replicas` or, if those do not fit, the few that gain most."""

    def seconds(count: int) -> float:
        prices = [bag.in_variants(count / len(bags)) / _SQUEEZE / workers + bag.scoring for bag in bags]
        return max(2.5 * _STAGE_START_SECONDS, _STAGE_START_SECONDS + count * statistics.mean(prices or [0]))

    return seconds(replicas if seconds(replicas) <= left else min(replicas, _LEAST_REPLICAS))


def long_refit_pack(
    weights: Sequence[float], busy: Sequence[float], workers: int, left: float
) -> float | None:
    """The seconds for the first of the packs that wait, by their `weights` in the blend; None if time is up.

    Each doubling of a refit gains about as much as the last, so time is shared by weight. `busy` has the
    seconds that each running pack still needs.
    """
    if left < _SHORTEST_SECONDS:
        return None
    if math.isinf(left):
        return left
    others = sorted(min(max(seconds, 0.0), left) for seconds in [*busy, *[0.0] * (workers - 1 - len(busy))])
    share = (workers * left - sum(others)) * weights[0] / sum(weights)
    # Where the other workers will have taken all the later packs, this one would only stand idle.
    is_last = sum(seconds <= share for seconds in others) >= len(weights) - 1
    return left if is_last else min(left, max(share, _SHORTEST_SECONDS))


def plan_pack(
    waiting: Sequence[int],
    running: Sequence[tuple[int, int, float, float]],
    bags: Mapping[int, BagCost],
    workers: int,
    left: float,
    earlier: int = 0,
) -> tuple[int, int, float] | None:
    """The next pack's bag, size and seconds; or None if there is no time to train one and then score it.

    `waiting` has the bag of each replica to come, in the order that keeps the bags in proportion wherever
    time cuts it. `running` has the bag, size, age and time limit of each pack in training. The blend
    has `earlier` replicas in other bags.
    """
    left -= sum(bag.scoring * bag.trained for bag in bags.values())
    left -= sum(bags[bag].scoring * size for bag, size, *_ in running)
    if left < _SHORTEST_SECONDS:
        return None
    if math.isfinite(left) and bags[waiting[0]].seconds is None:
        return waiting[0], 1, left - bags[waiting[0]].scoring
    busy, packed = 0.0, Counter[int]()
    for bag, size, age, limit in running:
        whole = bags[bag].of_pack(size)
        busy += whole * max(0.0, 1 - age * bool(bags[bag].seconds) / min(whole, limit))
        packed[bag] += size
    begun = earlier + packed.total() + sum(bag.trained for bag in bags.values())

    def squeeze(more: int) -> float:
        return _SQUEEZE * (1 if begun + more > _LEAST_REPLICAS else 2)

    kept = [bag for bag in waiting if bags[bag].of_pack(1) <= squeeze(1) * (left - bags[bag].scoring)]
    counts = Counter(kept)

    def each(bag: int) -> float:
        # With several bags, each has only some of the workers.
        replicas = counts[bag] + packed[bag]
        return bags[bag].each(replicas, max(1, round(workers * replicas / (len(kept) + packed.total()))))

    def work() -> float:
        return busy + sum(count * each(bag) for bag, count in counts.items() if count)

    def spare() -> float:
        return left - sum(bags[bag].scoring * count for bag, count in counts.items())

    while kept and work() > squeeze(len(kept)) * workers * spare():
        counts[kept.pop()] -= 1
    if not kept:
        return None if begun else (waiting[0], 1, max(left - bags[waiting[0]].scoring, _SHORTEST_SECONDS))

    bag, cost = kept[0], bags[kept[0]]
    fair = math.ceil(work() / workers / each(bag) - 1e-9)
    # A few replicas that are left over would cost nearly as much as their whole bag.
    whole = min(cost.largest_pack, fair * (_SQUEEZE if math.isfinite(left) else 1.2))
    wanted = counts[bag] if counts[bag] <= max(fair, whole) else fair
    size = math.ceil(wanted / math.ceil(wanted / cost.largest_pack))
    while size > 1 and cost.of_pack(size) > squeeze(len(kept)) * spare():
        size -= 1
    return bag, size, spare() * min(1.0, workers * cost.of_pack(size) / work())
