"""Lone values that lie within their series' range, but far from where its trend or its season had it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.panel import Floats, Ints, Panel

CYCLES = 3
"""A value is expected at the median of so many before it, each a lag apart."""
_FACTOR = 2.0
"""A spike is over this multiple of what was expected, or under this part. A smaller jump may well last."""
_ALIKE = 0.25
"""A neighbour that departs by this share of a jump makes it more than a spike."""


def spike_rows(
    values: Floats, panel: Panel, scales: Mapping[str, np.ndarray]
) -> tuple[Ints, NDArray[np.bool_]]:
    """The rows that depart from the expected when the one before did not; and whether the next does too.

    Each series has a `spike_lag`, and `spike_fences` for its change over that lag.
    """
    lags, fences = scales["spike_lag"], scales["spike_fences"]
    found = [np.zeros(0, np.int64)]
    for one in np.flatnonzero(np.isfinite(fences[:, 0])).tolist():
        own, lag, (low, high) = values[panel.offsets[one] : panel.offsets[one + 1]], lags[one], fences[one]
        changes = own[lag:] - own[:-lag]
        found.append(panel.offsets[one] + lag + np.flatnonzero((changes < low) | (changes > high)))
    rows = np.concatenate(found)
    series, steps = panel.locate(rows)
    lags, (low, high) = lags[series, None], fences[series].T

    def departures(later: int) -> tuple[Floats, Floats]:
        """From the expected value, and that value. Both are 0 where the series has too few steps."""
        inside = (steps + later >= CYCLES * lags[:, 0]) & (steps + later < panel.lengths[series])
        cycles = values[((rows + later)[:, None] - lags * np.arange(CYCLES + 1)) * inside[:, None]]
        expected = np.median(cycles[:, 1:], 1) * inside
        return cycles[:, 0] * inside - expected, expected

    own, expected = departures(0)
    far = np.abs(own) * _FACTOR > np.maximum(np.abs(expected + own), np.abs(expected))
    before, after = (departures(later)[0] * np.sign(own) > _ALIKE * np.abs(own) for later in (-1, 1))
    first = far & ((own < low) | (own > high)) & ~before
    return rows[first], after[first]
