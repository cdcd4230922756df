"""The sharing of time and replicas among bags, and among a bag's packs."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from forecast_platform.budget.workers import SHORTEST_SECONDS, STAGE_START_SECONDS

_SQUEEZE = 1.5
"""Replicas may be given two thirds of the time that they would take: the last third is mostly patience."""
_LEAST_REPLICAS = 10
"""To make up so many, they may be given half of that again."""
_LEANINGS = (0, 1, 2, 4, 8)
"""Powers of a replica's price, by which its bag's weight is divided."""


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
    seconds = workers * (left - STAGE_START_SECONDS / 2)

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
    return sum(shares) * workers * max(0.0, left - STAGE_START_SECONDS / 2) / cost


def seconds_for_bags(bags: Sequence[BagCost], replicas: int, workers: int, left: float) -> float:
    """To start the workers and train all the `replicas` or, if those do not fit, the few that gain most."""

    def seconds(count: int) -> float:
        prices = [bag.in_variants(count / len(bags)) / _SQUEEZE / workers + bag.scoring for bag in bags]
        return max(2.5 * STAGE_START_SECONDS, STAGE_START_SECONDS + count * statistics.mean(prices or [0]))

    return seconds(replicas if seconds(replicas) <= left else min(replicas, _LEAST_REPLICAS))


def long_refit_pack(
    weights: Sequence[float], busy: Sequence[float], workers: int, left: float
) -> float | None:
    """The seconds for the first of the packs that wait, by their `weights` in the blend; None if time is up.

    Each doubling of a refit gains about as much as the last, so time is shared by weight. `busy` has the
    seconds that each running pack still needs.
    """
    if left < SHORTEST_SECONDS:
        return None
    if math.isinf(left):
        return left
    others = sorted(min(max(seconds, 0.0), left) for seconds in [*busy, *[0.0] * (workers - 1 - len(busy))])
    share = (workers * left - sum(others)) * weights[0] / sum(weights)
    # Where the other workers will have taken all the later packs, this one would only stand idle.
    is_last = sum(seconds <= share for seconds in others) >= len(weights) - 1
    return left if is_last else min(left, max(share, SHORTEST_SECONDS))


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
    if left < SHORTEST_SECONDS:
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
        return None if begun else (waiting[0], 1, max(left - bags[waiting[0]].scoring, SHORTEST_SECONDS))

    bag, cost = kept[0], bags[kept[0]]
    fair = math.ceil(work() / workers / each(bag) - 1e-9)
    # A few replicas that are left over would cost nearly as much as their whole bag.
    whole = min(cost.largest_pack, fair * (_SQUEEZE if math.isfinite(left) else 1.2))
    wanted = counts[bag] if counts[bag] <= max(fair, whole) else fair
    size = math.ceil(wanted / math.ceil(wanted / cost.largest_pack))
    while size > 1 and cost.of_pack(size) > squeeze(len(kept)) * spare():
        size -= 1
    return bag, size, spare() * min(1.0, workers * cost.of_pack(size) / work())
