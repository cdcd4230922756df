import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.data.split import default_split, split
from forecast_platform.data.windows import Windows
from forecast_platform.errors import InputError


def ends(lengths, text, horizon):
    lengths = np.array(lengths)
    parts, notes = split(lengths, text, horizon) if text else default_split(lengths, horizon)
    return [parts.train.tolist(), parts.validation.tolist(), parts.test.tolist()], " ".join(notes)


@pytest.mark.parametrize(
    ("length", "text", "expected"),
    [
        (966, None, [676, 773, 966]),
        (90, "0.7,0.1,0.2", [63, 72, 90]),  # 90 * 0.7 is 62.99… in floating point
        (17420, "8640,2880,2880", [8640, 11520, 14400]),
        (748, "rest,48,48", [652, 700, 748]),
        (100, "rest,10,0", [90, 100, 100]),
        (100, "0.8,0.2,0", [80, 100, 100]),
    ],
)
def test_parts(length, text, expected):
    assert ends([length], text, 5)[0] == [[end] for end in expected]


def test_the_default_is_widened_and_says_so():
    parts, notes = ends([144], None, 24)
    assert parts == [[84], [120], [144]]
    assert "widened" in notes


def test_the_default_of_format_1_is_kept():
    parts, _ = split(np.array([144]), None, 24)
    assert (parts.train, parts.validation) == (92, 116)


def test_a_series_too_short_is_kept_but_not_scored():
    parts, notes = ends([200, 9], None, 10)
    assert [part[1] for part in parts] == [9, 9, 9]
    assert "1 of 2 series are too short" in notes


@pytest.mark.parametrize(
    ("text", "horizon", "cause"),
    [
        ("0.7,0.1,0.2", 15, "validation part has room for 10"),
        ("60,30,10", 15, "test part"),
        ("10,45,45", 15, "training part"),
        ("60,30,30", 5, "longest series has 100"),
        ("0.5,0.1,0.1", 5, "sum to 1"),
        ("0.9,0,0.1", 5, "Only the test part"),
        ("70,30", 5, "Cannot read"),
        ("a,b,c", 5, "Cannot read"),
        ("nan,1,inf", 5, "Cannot read"),
    ],
)
def test_refusals(text, horizon, cause):
    with pytest.raises(InputError, match=cause):
        split(np.array([100]), text, horizon)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 30)), min_size=1, max_size=4), st.integers(1, 6))
def test_windows_are_those_whose_horizon_lies_in_the_part(bounds, horizon):
    start, end = np.array(bounds).T
    expected = [(s, o) for s, (a, b) in enumerate(bounds) for o in range(max(a, 1), b - horizon + 1)]
    windows = Windows.within(start, end, horizon)
    found = [pair for chunk in windows.chunks(5) for pair in zip(chunk.series, chunk.origins, strict=True)]
    assert sorted(found) == expected
    thinned = windows.thinned(8)
    pairs = set(zip(thinned.series, thinned.origins, strict=True))
    assert pairs <= set(expected)
    assert len(pairs) == len(thinned) >= min(len(expected), 6)
