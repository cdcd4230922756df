"""Which series a pretrained model sees together, and the samples that keep them so."""

import numpy as np
import pytest

from forecast_platform.data.neighbours import BLOCK, Groups, with_neighbours
from forecast_platform.data.selection import shards
from forecast_platform.data.windows import WindowIndex
from made_up import problem_of, ragged


def pairs(indices):
    return set(zip(indices.series.tolist(), indices.origins.tolist(), strict=True))


@pytest.fixture(scope="module")
def problem():
    """They start on different days, and end on one of three."""
    ends = np.random.default_rng(0).choice([200, 201, 230], 110)
    return problem_of(ragged(ends - np.arange(110)), horizon=3)


@pytest.mark.parametrize("block", [1, 12, BLOCK])
def test_a_past_window_sees_no_later_date_and_the_latest_sees_its_whole_block(problem, block):
    panel = problem.panel
    past, ends = problem.windows("test").thinned(60), WindowIndex(np.arange(110), panel.lengths)
    for asked in (past, ends):
        windows, sizes, places = with_neighbours(panel, problem.parts.train, asked, block)
        assert np.array_equal(windows.series[places], asked.series)
        assert np.array_equal(windows.origins[places], asked.origins)
        for group in np.split(np.arange(len(windows)), np.cumsum(sizes)[:-1]):
            series = windows.series[group]
            assert len(set(series // block)) == 1
            assert asked is ends or len(set(panel.starts[series] + windows.origins[group])) == 1
    assert sizes.tolist() == np.bincount(np.arange(110) // block).tolist()


def test_a_window_before_the_held_out_parts_is_alone(problem):
    asked = WindowIndex(np.arange(5), problem.panel.lengths[:5] - 2)
    assert with_neighbours(problem.panel, problem.panel.lengths, asked, BLOCK)[1].tolist() == [1] * 5


def test_samples_are_nested_bounded_and_cost_no_more_than_they_hold(problem):
    windows = problem.windows("validation")
    groups, every = Groups.of(problem.panel, windows), pairs(windows.thinned(10**6))
    small, large = groups.thinned(60), groups.thinned(400)
    assert pairs(small) < pairs(large) < every == pairs(groups.thinned(10**6))
    assert pairs(large[groups.among(large, 60)]) == pairs(small)
    for most, sample in {60: small, 400: large}.items():
        read = with_neighbours(problem.panel, problem.parts.train, sample, BLOCK)[0]
        assert most / 2 < len(read) <= most
    assert len(groups.thinned(1)) > 0


def test_shards_hold_whole_blocks(problem):
    assert [len(shard) for shard in shards(problem, np.arange(110), 3, BLOCK)] == [48, 62]
