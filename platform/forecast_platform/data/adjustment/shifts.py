"""Level shifts: a series jumps, by many times its noise, and stays there.

Once a shift is confirmed, a look-back's earlier steps are moved to the new level. Only the steps before a
window's origin decide that. Rows count along the whole panel, and values are standardised.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.adjustment.tables import batches, mean_of, median_of, table_of
from forecast_platform.data.panel import Floats, Ints, Panel

_CYCLES, _LEAST_CONTEXT = 4, 28
_LONG_PERIOD, _FEWEST_CYCLES = 12, 2
"""Early in a series with so long a period, such as a year, so few cycles will do."""
_CONFIRMING = 7
"""The steps at the new level that confirm a shift; a whole day where steps are finer."""
_JUMP, _LEAST, _TYPICAL = 2.5, 4.0, 6.0
"""In mean absolute deviations: the first step's change, and the least and the median departure after it."""
_DRIFTS = 5.0
"""A shift is so many times what a series usually moves over a context. Members follow one that wanders."""
_DEEPEST_FALL = 0.3
_RAMP = 3
"""So many steps before the jump may already be nearer to the new level."""
_RETURNING = 3
"""So many steps in a row that are nearer to the old level end a shift."""
_LONGEST_PLATEAU = 8
"""A shift that ended within so many times its confirming steps was a plateau, of which more may come."""
_PROBES, _PROBES_STRICTNESS = 24, 0.75
_NEVER = 2**60

Values = NDArray[np.float32]


def context_for(periods: Ints) -> Ints:
    """The steps before a jump against which it is judged: whole periods."""
    return periods * np.maximum(_CYCLES, -(-_LEAST_CONTEXT // periods))


@dataclass(frozen=True)
class LevelShifts:
    """Each array has an entry for each shift, in the order of the rows."""

    rows: Ints
    """The first at the new level."""
    confirmed: Ints
    ended: Ints
    """The earlier steps are moved to the new level for the origins from `confirmed` to before this one."""
    undone: Ints
    """The row of an abrupt return, if any. From `ended` on, the steps until then are moved back."""
    slopes: Floats
    offsets: Floats

    @classmethod
    def of(cls, values: Values, panel: Panel, scales: Mapping[str, np.ndarray]) -> Self:
        """`values` have no gaps."""
        found: list[tuple[int, int, int, int, float, float]] = []
        contexts, confirming = context_for(scales["period"]), _confirming(panel, scales["period"])
        for series, row, ramp, pattern, slope, offset in sorted(
            _jumps(values, panel, scales), key=itemgetter(1)
        ):
            start, end = panel.offsets[series : series + 2]
            if found and found[-1][0] >= start:
                first, _, _, undone, *_ = found[-1]
                if row < first + contexts[series] or abs(row - undone) <= _RETURNING:
                    continue
            confirmed = row + max(confirming[series], scales["plateau"][series] + 1)
            ended, undone = _end(values[row:end], pattern, slope, offset)
            if confirmed <= end:
                found.append((row - ramp, confirmed, row + ended, row + undone, slope, offset))
        rows = np.array([shift[:4] for shift in found], np.int64).reshape(-1, 4)
        return cls(*rows.T, *np.array([shift[4:] for shift in found]).reshape(-1, 2).T)

    def plateaus(self, panel: Panel, ends: Ints, periods: Ints) -> Ints:
        """[series] The longest plateau before `ends`. A new level must outlast it to be confirmed."""
        series = panel.locate(self.rows)[0]
        lengths, longest = self.ended - self.rows, np.zeros(len(panel), np.int64)
        over = self.ended <= (panel.offsets[:-1] + ends)[series]
        over &= lengths <= _LONGEST_PLATEAU * _confirming(panel, periods)[series]
        np.maximum.at(longest, series[over], lengths[over])
        return longest

    def moves(self, starts: Ints, origins: Ints, steps: int) -> Iterator[tuple[Ints, Values, Values]]:
        """For look-backs of series that begin at the rows `starts`, oldest shift first: the windows that one
        moves, and the slope and the offset [those windows, steps] that move them.
        """
        reaches = np.maximum.accumulate(np.maximum(self.rows, self.undone))
        first = np.searchsorted(reaches, np.maximum(origins - steps, starts), side="right")
        counts = np.searchsorted(self.confirmed, origins, side="right") - first
        for turn in range(counts.max(initial=0)):
            windows = np.flatnonzero(counts > turn)
            shifts = first[windows, None] + turn
            rows = np.maximum(origins[windows, None] + np.arange(-steps, 0), starts[windows, None])
            holds, slope, offset = (
                origins[windows, None] < self.ended[shifts],
                self.slopes[shifts],
                self.offsets[shifts],
            )
            moved = holds & (rows < self.rows[shifts])
            back = ~holds & (rows >= self.rows[shifts]) & (rows < self.undone[shifts])
            slopes, offsets = (
                np.select([moved, back], [slope, 1 / slope], 1),
                moved * offset - back * offset / slope,
            )
            yield windows, slopes.astype(np.float32), offsets.astype(np.float32)

    def surprise(self, origins: Ints, horizon: int, ends: Ints) -> NDArray[np.bool_]:
        """Whether a shift, or its end, comes in each window's horizon or too shortly before to be known."""
        surprised = np.zeros(len(origins), bool)
        for rows, known in ((self.rows, self.confirmed), (self.undone, self.ended)):
            rows, known = np.append(rows[rows >= 0], _NEVER), np.append(known[rows >= 0], _NEVER)
            order = np.argsort(known)
            place = order[np.searchsorted(known[order], origins, side="right")]
            surprised |= (rows[place] < origins + horizon) & (known[place] <= ends)
        return surprised

    def unforeseen(self, origins: Ints, ends: Ints) -> Ints:
        """For each origin, the row of the next shift to be confirmed, if that is by `ends`; else `ends`."""
        place = np.searchsorted(self.confirmed, origins, side="right")
        rows, confirmed = (np.append(one, _NEVER)[place] for one in (self.rows, self.confirmed))
        return np.where(confirmed <= ends, rows, ends)


def typical_changes(values: Values, panel: Panel, ends: Ints, periods: Ints) -> dict[str, np.ndarray]:
    """Before `ends`: each series' mean `change` over a period, and its median `drift` over a context."""
    change, drift = np.full((2, len(panel)), np.inf)
    # In a short series, most changes over a whole context would span the shift itself.
    lags = np.minimum(context_for(periods), periods * np.maximum(ends // (3 * periods), 1))
    lags = np.where(periods >= _LONG_PERIOD, lags, context_for(periods))
    for period, lag in np.unique([periods, lags], axis=1).T:
        for series in batches(ends * (periods == period) * (lags == lag) * (ends > _least_context(period))):
            table = table_of(values, panel.offsets[series], ends[series])
            change[series] = mean_of(np.abs(table[:, period:] - table[:, :-period]))
            drift[series] = median_of(np.abs(table[:, lag:] - table[:, :-lag]))
    return {"change": np.where(change > 0, change, np.inf), "drift": drift}


def _end(values: Values, pattern: Values, slope: float, offset: float) -> tuple[int, int]:
    """In steps from a shift: when its end is known, and where that was if it was abrupt."""
    old = np.resize(pattern, len(values))
    step = (slope - 1) * old + offset
    shares = np.divide(values - old, step, out=np.ones_like(values), where=step != 0)
    returns = np.flatnonzero(np.convolve(shares < 0.5, np.ones(_RETURNING), "valid") == _RETURNING)
    if not len(returns):
        return _NEVER, -_NEVER
    last, then = shares[max(returns[0] - _RETURNING, 0) : returns[0]], shares[returns[0] :][:_RETURNING]
    abrupt = len(last) and abs(last.mean() - 1) < 0.25 and abs(then.mean()) < 0.25
    return returns[0] + _RETURNING, returns[0] if abrupt else -_NEVER


def _least_context(period: int) -> int:
    return _FEWEST_CYCLES * period if period >= _LONG_PERIOD else int(context_for(np.array(period)))


def _confirming(panel: Panel, periods: Ints) -> Ints:
    day = int(86_400 // (panel.calendar.step_seconds or np.inf))
    return np.maximum(
        _CONFIRMING, periods if day <= 1 and not panel.calendar.dated else np.full_like(periods, day)
    )


def _jumps(
    values: Values, panel: Panel, scales: Mapping[str, np.ndarray]
) -> Iterator[tuple[int, int, int, Values, float, float]]:
    """The series, the row, the steps of its ramp, a period at the old level, and its map to the new."""
    periods = scales["period"]
    thresholds = np.repeat((_JUMP * scales["change"]).astype(np.float32), panel.lengths)
    for period, place in zip(*np.unique(periods, return_index=True), strict=True):
        context, steps = int(context_for(period)), int(_confirming(panel, periods)[place])
        rows = period + np.flatnonzero(np.abs(values[period:] - values[:-period]) > thresholds[period:])
        series = panel.locate(rows)[0]
        kept = (periods[series] == period) & (rows - _least_context(period) >= panel.offsets[series])
        kept &= rows + steps <= panel.offsets[series + 1]
        rows, series = rows[kept], series[kept]
        # Nearly all jumps are spikes, which the next few steps already show.
        for step in range(1, 4):
            jump = values[rows] - values[rows - period]
            kept = (values[rows + step] - values[rows + step % period - period]) * jump > jump**2 / 5
            rows, series = rows[kept], series[kept]
        contexts = np.minimum(context, (rows - panel.offsets[series]) // period * period)
        for own in np.unique(contexts):
            places = np.flatnonzero(contexts == own)
            if steps > 2 * _PROBES:
                # Where steps are fine, a jump is judged on days of values. A few of them rule out nearly all.
                probes = np.linspace(0, steps - 1, _PROBES).astype(np.int64)
                if period <= _PROBES:
                    probes, phases = probes - (probes - np.arange(_PROBES)) % period, np.arange(period)
                else:
                    # The further phases are for the noise, which is that of the whole period.
                    phases = np.append(probes % period, np.arange(2 * _PROBES) * period // (2 * _PROBES))
                earlier = np.arange(-own, 0, period)[:, None] + phases
                few = values[rows[places, None, None] + earlier], values[rows[places, None] + probes]
                places = places[_judged(*few, series[places], scales, _PROBES_STRICTNESS)[0]]
            for some in np.array_split(places, len(places) * (own + steps) // 2**20 + 1):
                before = values[rows[some, None] + np.arange(-own, 0).reshape(-1, 1, period)]
                after = values[rows[some, None] + np.arange(steps)]
                for i, ramp, pattern, slope, offset in _lasting(
                    before.swapaxes(0, 1), after, series[some], scales
                ):
                    yield series[some[i]], rows[some[i]], ramp, pattern, slope, offset


def _lasting(
    before: Values, after: Values, series: Ints, scales: Mapping[str, np.ndarray]
) -> Iterator[tuple[int, int, Values, float, float]]:
    """Of jumps with the values `before` [jumps, cycles, period] and `after`, the places of those that are
    shifts, each with the rest of what `_jumps` gives.
    """
    shifted, pattern, old, size, zeros = _judged(before, after, series, scales)
    for i in np.flatnonzero(shifted).tolist():
        departures = (before[i] - pattern[i]).ravel() / size[i]
        ramp = int(np.argmax(departures[::-1] < 0.5))
        # A step in a constant has no noise to judge by, and one to a constant is a pause.
        if ramp <= _RAMP and 3 * np.count_nonzero(departures) > len(departures) and np.ptp(after[i]):
            yield i, ramp, pattern[i], *_map(old[i], after[i], zeros[i])


def _judged(
    before: Values, after: Values, series: Ints, scales: Mapping[str, np.ndarray], strictness: float = 1.0
) -> tuple[np.ndarray, ...]:
    """Which jumps are shifts; and of each, a period at the old level, its repeats, its size, and 0."""
    _, cycles, period = before.shape
    zeros = np.where(scales["nonnegative"][series], -scales["mean"][series] / scales["std"][series], np.inf)
    pattern = median_of(before.mT)
    # The median of a few cycles lies nearer to them than to the next.
    noise = np.abs(before - pattern[:, None]).mean((1, 2)) * (1 + 1 / cycles if cycles > 3 else 1.8)
    old = pattern[:, np.arange(after.shape[1]) % period]
    size = median_of(after - old)
    least = ((after - old) * np.sign(size)[:, None]).min(1)
    # Noise shrinks with the level, so a fall is judged on roots, as the rise that undid it would be.
    level, fall = old.mean(1) - zeros, np.ones(len(series))
    np.divide(level + size, level, out=fall, where=(level > 0) & (size < 0))
    lenience = strictness * np.sqrt(fall.clip(_DEEPEST_FALL, 1))
    shifted = least > np.maximum(_LEAST * noise * lenience, strictness * np.abs(size) / 3)
    shifted &= np.abs(size) > np.maximum(_TYPICAL * noise, _DRIFTS * scales["drift"][series]) * lenience
    return shifted, pattern, old, size, zeros


def _map(old: Values, new: Values, zero: float) -> tuple[float, float]:
    """A sum or a product, whichever fits better. With no season to tell by, only a fall is a product."""
    offset = float(np.mean(new - old))
    if not min(old.mean(), new.mean()) > zero:
        return 1.0, offset
    ratio = float((new.mean() - zero) / (old.mean() - zero))
    by_sum, by_product = np.abs(new - old - offset).sum(), np.abs(new - zero - ratio * (old - zero)).sum()
    multiplies = by_product < by_sum if np.ptp(old) else ratio < 1
    return (ratio, zero * (1 - ratio)) if multiplies else (1.0, offset)
