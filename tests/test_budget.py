"""The budget's arithmetic, on a made-up clock. The searcher's tests cover its share among trials."""

import heapq
import math
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.budget.bags import BagCost, plan_pack, share_out, share_within
from forecast_platform.budget.command import Budget
from forecast_platform.budget.workers import workers_worth


def test_time_runs_down_but_not_while_the_cluster_has_no_worker():
    clock = SimpleNamespace(now=1000.0)
    budget = Budget(120, 1000.0, lambda: clock.now)
    whole = budget.left()
    clock.now += 100
    assert (budget.left(), budget.allows_a_stage()) == (whole - 100, False)
    budget.postpone(100)
    budget.reserve(5)
    assert (budget.left(), budget.allows_a_stage()) == (whole - 5, True)
    shared, alone = (budget.search_deadline(alone=alone, spent=0) - clock.now for alone in (False, True))
    assert 0.3 * whole < shared < 0.5 * whole < alone < budget.left()
    assert budget.search_deadline(alone=True, spent=30) == pytest.approx(clock.now + alone - 30)


def test_with_no_budget_nothing_has_a_deadline():
    budget = Budget(None, 0.0, lambda: 1e9)
    assert budget.left() == budget.fit_seconds() == budget.search_deadline(alone=False, spent=5) == math.inf


def rounds_of(seconds):
    """Their lengths, if each takes all that it may."""
    clock, lengths, last = SimpleNamespace(now=0.0), [], False
    budget = Budget(seconds, 0.0, lambda: clock.now, reserved=0)
    while not last:
        last = budget.start_round(sum(lengths))
        lengths.append(budget.left())
        clock.now += lengths[-1]
    return lengths


def test_a_short_budget_is_one_round_and_a_long_one_ends_in_its_longest():
    assert (rounds_of(100), rounds_of(300), rounds_of(700)) == ([100], [300], [140, 560])


def test_a_named_reserve_replaces_its_last():
    budget = Budget(100, 0.0, lambda: 0.0, reserved=0)
    for seconds, purpose in [(5, None), (5, None), (30, "replicas"), (20, "replicas"), (1, "trials")]:
        budget.reserve(seconds, purpose)
    assert budget.left() == 69


@pytest.mark.parametrize(
    ("seconds", "workers", "start", "used"),
    [(10, 2, 5, 0), (60, 2, 5, 2), (60, 100, 5, 12), (600, 1, 5, 0), (4, 2, 0, 2)],
)
def test_work_goes_to_as_many_workers_as_repay_their_start(seconds, workers, start, used):
    assert workers_worth(seconds, workers, 2, start) == used


def cost(seconds, largest=40, scoring=0.0):
    return BagCost(largest, lambda size: 0.85 + 0.15 * size, seconds, scoring)


def bag(waiting, bags, workers, seconds=math.inf, true_seconds=None):
    """Each pack's bag, size and the share of its time that it got; and when training and scoring end."""
    now, running, packs, waiting = 0.0, [], [], list(waiting)
    while waiting or running:
        busy = [(b, size, now - since, limit) for _, b, size, since, limit in running]
        free = waiting and len(running) < workers
        if free and (planned := plan_pack(waiting, busy, bags, workers, seconds - now)):
            b, size, limit = planned
            needed = (true_seconds or bags[b].seconds) * bags[b].pack(size)
            heapq.heappush(running, (now + min(limit, needed), b, size, now, limit))
            packs.append((b, size, min(1, limit / needed)))
            for _ in range(size):
                waiting.remove(b)
        elif running:
            now, b, size, *_ = heapq.heappop(running)
            bags[b].trained += size
            bags[b].seconds = true_seconds or bags[b].seconds
        else:
            break
    return packs, now + sum(one.scoring * one.trained for one in bags.values())


@pytest.mark.parametrize(
    ("workers", "largest", "sizes"),
    [(1, 40, [40]), (2, 40, [20, 20]), (8, 40, [5] * 8), (2, 15, [10] * 4), (2, 1, [1] * 40)],
)
def test_replicas_are_divided_evenly_among_the_workers(workers, largest, sizes):
    packs, _ = bag([0] * 40, {0: cost(10.0, largest)}, workers)
    assert [size for _, size, _ in packs] == pytest.approx(sizes, rel=0.11)


def test_under_a_budget_an_unknown_cost_is_first_measured_on_single_replicas():
    packs, end = bag([0] * 40, {0: cost(None)}, 2, 100, true_seconds=10.0)
    assert [size for _, size, _ in packs][:2] == [1, 1]
    assert sum(size for _, size, _ in packs) == 40 and end <= 100


def test_a_budget_too_short_for_one_replica_still_trains_one():
    packs, end = bag([0] * 40, {0: cost(100.0)}, 2, 20)
    assert [size for _, size, _ in packs] == [1] and end <= 20


def test_replicas_are_cut_shorter_only_to_make_up_ten():
    def trained(seconds):
        return sum(size for _, size, _ in bag([0] * 40, {0: cost(12.0, 1)}, 2, seconds)[0])

    assert (trained(25), trained(40), trained(80)) == (10, 10, 20)


@given(
    st.lists(
        st.tuples(st.floats(1, 30), st.sampled_from([1, 5, 40]), st.floats(0, 0.3)), min_size=1, max_size=4
    ),
    st.integers(1, 8),
    st.floats(40, 3000),
)
def test_packs_end_in_time_and_none_is_starved(kinds, workers, seconds):
    bags = {number: cost(*kind) for number, kind in enumerate(kinds)}
    waiting = [number % len(bags) for number in range(40)]
    packs, end = bag(waiting, bags, workers, seconds)
    assert packs and end <= seconds + 1e-6
    assert all(size <= bags[b].largest_pack and share >= 0.22 for b, size, share in packs)
    if seconds > 1300:
        assert Counter(b for b, size, _ in packs for _ in range(size)) == Counter(waiting)


def test_replicas_are_shared_by_the_root_of_the_weights():
    assert share_out([0.8, 0.2], 30) == [20, 10]
    assert share_out([0.5, 0.3, 0.2], 2) == [1, 1, 0]


def test_shares_lean_toward_the_cheaper_bag_only_as_far_as_it_takes_to_train_all():
    def shares(seconds):
        return share_within([0.5, 0.5], 40, [cost(1.0, 1), cost(9.0, 1)], 2, seconds)

    assert shares(math.inf) == shares(110) == [20, 20]
    assert shares(70) == [30, 10]
    assert shares(35) == [40, 0]
    # Not even the cheaper bag alone would fit, so both are kept, and time cuts them in proportion.
    assert shares(10) == [30, 10]
