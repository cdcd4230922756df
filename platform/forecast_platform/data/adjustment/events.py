"""The effects of events: each category of a known covariate, and each of the `occasions` of the calendar.

An effect is the mean departure from a series' running level and its season. It is kept only where it stands
out from the noise, and from its own differences between one occurrence and the next.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from forecast_platform.data.adjustment.occasions import Family, dates, families, keys_of
from forecast_platform.data.adjustment.tables import Table, batches, mean_of, median_of, table_of
from forecast_platform.data.grids import DAY, weekday_of
from forecast_platform.data.holidays import days_of
from forecast_platform.data.panel import Ints, Panel, offsets_of, ranges

HOLIDAYS, DATES = "\0holidays", "\0dates"
"""In place of a covariate's name."""
_BLOCKS = 17
"""The running level is the median of so many weeks or seasons, and so passes under a peak of half as many."""
_MOST_DAYS = 8 * 365
_LEAST_DAYS = 300
"""Without holidays, a shorter series has no date to learn that a forecast could soon need."""
_CATEGORY_STRENGTH, _CATEGORY_ONCE = 9.0, 25.0
_WEEKEND_STRENGTH = 3.0
_EXEMPT_STRENGTH, _NEXT_TO_NOTHING = 4.0, 1e-6
_SINGLE_PEAK = 0.25
"""A week that came only once counts if it was this share above the level, and then by half."""
_CLOSED = -0.98
_WEEKDAY, _WEEKEND = 2**33, 2**34
"""Added to an occasion's key, for how its effect differs on those days."""
_SPARSE = 0.4
"""With this share of zeros, a median is no level."""


@dataclass
class Events:
    """Effects as they are found: a logarithm where a series' effects multiply, and otherwise standardised."""

    multiplies: NDArray[np.bool_]
    _found: list[tuple[Ints, Ints, Table]] = field(default_factory=list)

    def add(self, series: Ints, keys: Ints, effects: Table) -> None:
        """`effects` are [series, keys], and shares where they multiply."""
        rows, places = np.nonzero(effects)
        series, effects = series[rows], effects[rows, places].astype(np.float32)
        logs = np.where(effects > _CLOSED, np.log1p(np.maximum(effects, _CLOSED)), -np.inf)
        self._found.append((series, keys[places], np.where(self.multiplies[series], logs, effects)))

    def include(self, series: Ints, part: "Events") -> None:
        """Those that were found in a panel of these series."""
        self._found += [(series[own], keys, effects) for own, keys, effects in part._found]

    def arrays(self) -> dict[str, np.ndarray]:
        """`event_keys` and `event_effects`, [series, the most events of any], with 0 for none."""
        none = np.zeros(0, np.int64)
        series, keys, effects = (np.concatenate(part) for part in zip((none,) * 3, *self._found, strict=True))
        order, counts = np.argsort(series, kind="stable"), np.bincount(series, minlength=len(self.multiplies))
        held = np.arange(counts.max()) < counts[:, None]
        all_keys, all_effects = np.zeros(held.shape, np.int64), np.zeros(held.shape, np.float32)
        all_keys[held], all_effects[held] = keys[order], effects[order]
        return {"event_keys": all_keys, "event_effects": all_effects}


def fit_categories(
    events: Events, panel: Panel, values: Table, ends: Ints, names: Sequence[str], season: int
) -> None:
    """`values` are those of the panel over each series' deviation, less its other effects."""
    names = [name for name in names if name in panel.known.categories]
    for series in batches(ends, len(panel.known.names)) if names else ():
        table, multiplies = (
            table_of(values, panel.offsets[series], ends[series]),
            events.multiplies[series, None],
        )
        known = table_of(panel.known.values, panel.known_offsets[series], ends[series])
        departures = _departures(table, season if 6 * season <= table.shape[1] else 1, multiplies)
        noise = _noise(departures)
        for name in names:
            codes = np.nan_to_num(known[..., panel.known.names.index(name)], nan=-1).astype(np.int64)
            family = Family(category_keys(panel, name), codes, _CATEGORY_STRENGTH, _CATEGORY_ONCE)
            effects, _ = _effects(departures, family, noise)
            events.add(series, family.keys, effects)
            departures = _without(
                departures, np.take_along_axis(np.pad(effects, ((0, 0), (0, 1))), codes, 1), multiplies
            )


def fit_occasions(events: Events, panel: Panel, values: Table, ends: Ints, region: str | None) -> None:
    """As `fit_categories`, on the means of whole days."""
    if not _has_days(panel):
        return
    days, first_day = _local_days(panel, 0)
    starts = panel.starts - panel.starts.min()
    last = days[starts + np.maximum(ends, 1) - 1]
    first = np.maximum(starts, np.searchsorted(days, last - _MOST_DAYS))
    lengths = (starts + ends - first) * (last - days[first] >= (28 if region else _LEAST_DAYS))
    if not lengths.any():
        return
    calendar = list(families(first_day + np.arange(days[-1] + 1), region))
    for batch in batches(lengths):
        low, multiplies = first[batch].min(), events.multiplies[batch, None]
        table = table_of(
            values, (panel.offsets[:-1] + first - starts)[batch], lengths[batch], first[batch] - low
        )
        departures = _departures(_by_day(table, days[low : low + table.shape[1]] - days[low]), 7, multiplies)
        # An intermittent series has no level to depart from.
        if not (levelled := (departures == departures).any(1)).any():
            continue
        series, multiplies, departures = batch[levelled], multiplies[levelled], departures[levelled]
        span = slice(days[low], days[low] + departures.shape[1])
        weekend = weekday_of(first_day + np.arange(span.start, span.stop)) >= 5
        noise = {1: _noise(departures), 7: _noise(mean_of(_blocks(departures, 7)))}
        recorded, by_date = departures.copy(), dates(first_day + np.arange(span.start, span.stop))
        for family in calendar:
            places = np.flatnonzero(family.codes[span] >= 0)
            if not len(places):
                continue
            if family.days > 1:
                claimed = np.isnan(departures)
                departures = _with_claimed_days(departures, recorded, family.codes[span])
                departures[~_interior(departures, 7 * (_BLOCKS // 2))] = np.nan
            own, codes = departures[:, places], family.codes[span][places]
            some = Family(family.keys, codes, family.strength, family.once, days=family.days)
            effects, counts = _effects(own, some, noise[family.days])
            if family.days > 1:
                peak = multiplies & (effects >= _SINGLE_PEAK) & (panel.calendar.grid.step == DAY)
                effects = np.where(counts > 1, effects, effects / 2 * peak)
            events.add(series, family.keys, effects)
            if not len(rows := np.flatnonzero(effects.any(1))):
                continue
            applied = effects[rows][:, codes]
            departures[np.ix_(rows, places)] = np.where(applied != 0, np.nan, own[rows])
            if family.days == 1:
                # A holiday that falls on a weekend may change little.
                left = np.where(applied != 0, _without(own[rows], applied, multiplies[rows]), np.nan)
                for mark, which in ((_WEEKDAY, ~weekend), (_WEEKEND, weekend)):
                    part = Family(
                        family.keys + mark, np.where(which[places], codes, -1), _WEEKEND_STRENGTH, 9
                    )
                    further = _effects(left, part, noise[1][rows])[0]
                    events.add(series[rows], part.keys, further)
            else:
                unclaimed = np.where(claimed, np.nan, own)[rows]
                events.add(series[rows], by_date.keys, _exempt(unclaimed, applied, by_date, noise[1][rows]))


def event_effects(
    panel: Panel, horizon: int, names: Sequence[str], region: str | None, scales: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, Table]]:
    """Of each covariate that has any, `HOLIDAYS` and `DATES`: `lengths + horizon` rows for each series."""
    keys, effects = scales["event_keys"], scales["event_effects"]
    used, sizes = np.unique(keys[keys > 0]), panel.lengths + horizon
    offsets = offsets_of(sizes)

    def of_each(series: Ints, wanted: Ints) -> Table:
        """[series, wanted + 1] The last, at a code of -1, is 0."""
        order = np.argsort(wanted)
        places = order[np.searchsorted(wanted[order], keys[series]).clip(max=len(wanted) - 1)]
        table, (rows, held) = (
            np.zeros((len(series), len(wanted) + 1), np.float32),
            np.nonzero(wanted[places] == keys[series]),
        )
        table[rows, places[rows, held]] = effects[series[rows], held]
        return table

    for name in names:
        if name in panel.known.categories and np.isin(wanted := category_keys(panel, name), used).any():
            table = np.zeros(offsets[-1], np.float32)
            given = np.minimum(sizes, panel.lengths + panel.ahead) * np.isin(keys, wanted).any(1)
            for series in batches(given):
                rows = ranges(panel.known_offsets[series], given[series])
                codes = np.nan_to_num(panel.known.values[rows, panel.known.names.index(name)], nan=-1)
                own = of_each(series, wanted)[
                    np.repeat(np.arange(len(series)), given[series]), codes.astype(np.int64)
                ]
                table[ranges(offsets[series], given[series])] = own
            yield name, table

    if not (len(used) and _has_days(panel)):
        return
    days, first_day = _local_days(panel, horizon)
    starts, weekend = panel.starts - panel.starts.min(), weekday_of(first_day + np.arange(days[-1] + 1)) >= 5
    calendar = [
        one for one in families(first_day + np.arange(days[-1] + 1), region) if np.isin(one.keys, used).any()
    ]
    tables = {HOLIDAYS if one.holidays else DATES: np.zeros(offsets[-1], np.float32) for one in calendar}
    for series in batches(np.where((keys > 0).any(1) & bool(calendar), np.maximum(sizes, len(weekend)), 0)):
        by_day = {name: np.zeros((len(series), len(weekend)), np.float32) for name in tables}
        taken = np.zeros((len(series), len(weekend)), bool)
        for family in calendar:
            places = np.flatnonzero(family.codes >= 0)
            own, on_weekdays, at_weekends = (
                of_each(series, family.keys + mark)[:, family.codes[places]]
                for mark in (0, _WEEKDAY, _WEEKEND)
            )
            applies = (own != 0) & ~taken[:, places]
            own += np.where(weekend[places], at_weekends, on_weekdays)
            by_day[HOLIDAYS if family.holidays else DATES][:, places] += np.where(applies, own, 0)
            taken[:, places] |= applies
        for name, table in tables.items():
            for own, one in zip(by_day[name], series, strict=True):
                table[offsets[one] : offsets[one + 1]] = own[days[starts[one] : starts[one] + sizes[one]]]
    yield from tables.items()


def category_keys(panel: Panel, name: str) -> Ints:
    return keys_of(f"{name}={label}" for label in panel.known.categories[name])


def _has_days(panel: Panel) -> bool:
    return panel.calendar.dated and panel.calendar.grid.step <= DAY


def _local_days(panel: Panel, horizon: int) -> tuple[Ints, int]:
    """For each position from the panel's first, its day, counted from the first day; and that day."""
    days = days_of(panel.calendar, np.arange(panel.starts.min(), panel.ends.max() + horizon))[0]
    days = np.maximum.accumulate(days)
    return days - days[0], int(days[0])


def _by_day(table: Table, days: Ints) -> Table:
    """NaN for a day that lacks many of its steps."""
    if days[-1] + 1 == len(days) and (np.diff(days) == 1).all():
        return table
    firsts, seen = np.flatnonzero(np.diff(days, prepend=-1)), table == table
    counts = np.add.reduceat(seen, firsts, 1, np.float32)
    counts[counts < 0.9 * np.median(np.diff(firsts, append=len(days)))] = np.nan
    daily = np.full((len(table), days[-1] + 1), np.nan, np.float32)
    daily[:, days[firsts]] = np.add.reduceat(np.where(seen, table, 0), firsts, 1) / counts
    return daily


def _blocks(table: Table, size: int) -> Table:
    return np.pad(table, ((0, 0), (0, -table.shape[1] % size)), constant_values=np.nan).reshape(
        len(table), -1, size
    )


def _departures(table: Table, season: int, multiplies: NDArray[np.bool_]) -> Table:
    """From the running level and the season: a share where effects multiply. NaN with no level."""
    blocks, shares = _blocks(table, season), multiplies[..., None]
    means = np.pad(mean_of(blocks), ((0, 0), (_BLOCKS // 2,) * 2), constant_values=np.nan)
    level = median_of(sliding_window_view(means, _BLOCKS, 1))[..., None]

    def against(values: Table, base: Table) -> Table:
        return np.where(shares, values / np.where(base > 0, base, np.nan), values - base)

    relative = against(blocks, level)
    departures = against(relative, median_of(relative.mT)[:, None]) - shares
    departures[multiplies[:, 0] & ((table == 0).sum(1) >= _SPARSE * (table == table).sum(1))] = np.nan
    departures = departures.reshape(len(table), -1)[:, : table.shape[1]]
    # Skewed noise has a mean beside its median, which is no event's doing.
    reach = 4 * median_of(np.abs(departures))[:, None]
    return np.where(
        multiplies & (departures == -1), -1, departures - mean_of(departures.clip(-reach, reach))[:, None]
    )


def _with_claimed_days(left: Table, recorded: Table, codes: Ints) -> Table:
    """The days of a week that have their own effect stand in with what the others share with all of it.

    So a peak is whole though some of its dates were found singly, and a holiday does not spread to its week.
    """
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    lengths = np.diff(firsts, append=len(codes))
    within = np.arange(lengths.max())
    days = np.where(within < lengths[:, None], firsts[:, None] + within, -1)
    others, every = (
        np.pad(one, ((0, 0), (0, 1)), constant_values=np.nan)[:, days] for one in (left, recorded)
    )
    typical = median_of(every)
    shared = np.clip(mean_of(others), np.minimum(typical, 0), np.maximum(typical, 0))
    return np.where(np.isnan(left) & ~np.isnan(recorded), np.repeat(shared, lengths, 1), left)


def _exempt(departures: Table, applied: Table, by_date: Family, noise: Table) -> Table:
    """[series, dates] An effect of next to nothing for the dates that lack the one `applied` to their week.

    A peak seldom begins or ends with a week.
    """
    lack = np.where(applied != 0, (applied / 2 - departures) * np.sign(applied), np.nan)
    family = replace(by_date, strength=_EXEMPT_STRENGTH, once=_EXEMPT_STRENGTH)
    return (_effects(lack, family, noise)[0] > 0) * np.float32(_NEXT_TO_NOTHING)


def _interior(table: Table, steps: int) -> NDArray[np.bool_]:
    """Away from each row's first and last value, near which a trend or a new level passes for a peak."""
    seen, places = table == table, np.arange(table.shape[1])
    return (places >= seen.argmax(1)[:, None] + steps) & (
        places[::-1] >= seen[:, ::-1].argmax(1)[:, None] + steps
    )


def _noise(departures: Table) -> Table:
    """[series, 1] A variance that the events themselves hardly raise."""
    sizes = np.abs(departures)
    typical = np.maximum(median_of(sizes), 1e-3)[:, None]
    return np.maximum(mean_of(np.minimum(sizes, 4 * typical) ** 2)[:, None], typical**2)


def _effects(departures: Table, family: Family, noise: Table) -> tuple[Table, np.ndarray]:
    """[series, keys] twice: the effects that stand out, and how often each occasion came.

    A run of steps with the same occasion is one occurrence.
    """
    count = len(family.keys) + 1
    cells = (np.arange(len(departures))[:, None] * count + family.codes % count).ravel()
    seen = (departures == departures).ravel()
    values: np.ndarray = np.where(seen, departures.ravel(), 0)
    if family.days > 1 or family.codes.ndim > 1:
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        steps = np.add.reduceat(seen, firsts, dtype=np.float32)
        cells, seen = cells[firsts], 2 * steps > family.days
        values = np.add.reduceat(values, firsts) / np.maximum(steps, 1) * seen
    counts, sums, squares = (
        np.bincount(cells, terms, len(departures) * count).reshape(-1, count)[:, :-1]
        for terms in (seen, values, values**2)
    )
    # Few stand out even from the noise alone, and only those are looked at further.
    places = np.nonzero(sums**2 > 0.99 * min(family.strength, family.once) * noise * counts)
    effects = np.zeros(counts.shape, np.float32)
    effects[places] = _shrunk(counts[places], sums[places], squares[places], noise[places[0], 0], family)
    return effects, counts


def _shrunk(
    counts: np.ndarray, sums: np.ndarray, squares: np.ndarray, noise: Table, family: Family
) -> np.ndarray:
    """The mean of each occasion's departures, drawn toward 0; and 0 where it does not stand out."""
    means = sums / counts
    variance = np.maximum((squares - sums * means) / np.maximum(counts - 1, 1), noise)
    strength = np.nan_to_num(counts * means**2 / variance)
    # A mean of few values has longer tails than a normal distribution.
    kept = strength >= np.where(counts > 1, family.strength * (1 + 2 / counts), family.once)
    if family.days > 1:
        # A peak's height may differ between years, if even its lower ones stand far out of the noise.
        lower = np.maximum(np.abs(means) - np.sqrt(variance), 0)
        kept |= (counts > 1) & (counts * lower**2 >= family.once * noise)
    return np.where(np.isclose(means, -1), -1, means * (1 - 1 / np.maximum(strength, 1))) * kept


def _without(departures: Table, effects: Table, multiplies: NDArray[np.bool_]) -> Table:
    factors = np.where(effects > _CLOSED, 1 + effects, np.nan)
    return np.where(multiplies, (1 + departures) / factors - 1, departures - effects)
