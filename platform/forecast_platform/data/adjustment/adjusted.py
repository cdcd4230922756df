"""A panel's pre-adjustment as a whole: fitting it, and the series that it leaves for the members."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.adjustment.closures import closed_steps, fit_closures
from forecast_platform.data.adjustment.events import (
    Events,
    category_keys,
    event_effects,
    fit_categories,
    fit_occasions,
)
from forecast_platform.data.adjustment.outliers import CONTEXT, Outliers, suspect_rows, with_gaps
from forecast_platform.data.adjustment.regression import covariate_effects, fit_regression
from forecast_platform.data.adjustment.shifts import LevelShifts, context_for, typical_changes
from forecast_platform.data.adjustment.spikes import CYCLES
from forecast_platform.data.adjustment.tables import Table, batches
from forecast_platform.data.gaps import fill_seasonally
from forecast_platform.data.history import select, steps_to_keep
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.task import Task

_MOST_THREADS = 8
_LEAST_FACTOR = 0.1
"""Under a smaller factor, a value says too little of the level, and counts as a gap."""

_OF_NEW_SERIES = ("closures", "logged", "slopes", "largest_effect", "event_keys", "event_effects", "plateau")

_T = TypeVar("_T")


@dataclass(frozen=True)
class Adjusted:
    """A panel under a fitted adjustment."""

    panel: Panel
    task: Task
    names: Sequence[str]
    """Of the known covariates, in the order of the arrays."""
    scales: Mapping[str, np.ndarray]
    altered: Callable[[str, Table], Table] = lambda _, effects: effects
    """Given each source's name and effects. `explain` shuffles them."""

    @cached_property
    def offsets(self) -> Ints:
        """Where each series begins in `effects`."""
        return offsets_of(self.panel.lengths + self.task.horizon)

    def sources(self) -> Iterator[tuple[str, Table]]:
        """The parts of `effects`, each with the name of its covariate. A name may come twice."""
        panel, horizon, scales = self.panel, self.task.horizon, self.scales
        yield from covariate_effects(panel, horizon, self.names, scales)
        yield from event_effects(panel, horizon, self.names, self.task.holidays, scales)
        for place in np.flatnonzero(scales["closures"].any((0, 2))).tolist():
            series, steps = closed_steps(panel, [self.names[place]], scales["closures"][:, [place]])
            effects, inside = np.zeros(self.offsets[-1], np.float32), steps < panel.lengths[series] + horizon
            effects[(self.offsets[series] + steps)[inside]] = -np.inf
            yield self.names[place], effects

    @cached_property
    def effects(self) -> Table | None:
        """`lengths + horizon` rows for each series, or None if all are 0.

        Each is the logarithm of a factor where a series `multiplies`, and otherwise a standardised term.
        Minus infinity, in either, says that the value is 0.
        """
        total = None
        for name, effects in self.sources():
            effects = self.altered(name, effects)
            total = effects if total is None else np.add(total, effects, out=total)
        if total is not None and self.scales["largest_effect"].any():
            self._straighten(total)
        return total

    @cached_property
    def closes(self) -> bool:
        """Whether any step is known to be 0."""
        return self.effects is not None and bool(self.effects.min() == -np.inf)

    def values(self) -> Floats:
        """The panel's, less their effects, in the data's units. NaN where one says nothing of the level."""
        panel, values = self.panel, self.panel.values
        if self.effects is not None:
            effects, multiplies = self.effects, self.scales["multiplies"]
            effects = np.delete(
                effects, ranges(self.offsets[1:] - self.task.horizon, np.full(len(panel), self.task.horizon))
            )
            least = np.where(multiplies, np.log(_LEAST_FACTOR), -np.inf).astype(np.float32)
            effects[effects <= np.repeat(least, panel.lengths)] = np.nan
            if multiplies.all():
                return values * np.exp(-effects)
            by_factor = np.repeat(multiplies, panel.lengths)
            terms = np.repeat(self.scales["std"] * ~multiplies, panel.lengths) * effects
            values = values * np.exp(-effects * by_factor) - terms
        return values

    def suspects(self, values: Floats) -> Ints:
        """The rows of these `values` that look-backs pass over as wild."""
        return suspect_rows(values, self.panel, self.scales)

    def standardised(self) -> tuple[Table, NDArray[np.bool_]]:
        """`values` less the suspect ones, with gaps filled from the past; and which were not gaps."""
        panel, scales, values = self.panel, self.scales, self.values()
        values, firsts = values.copy() if values is panel.values else values, panel.offsets[:-1]
        values[self.suspects(values)] = np.nan
        seen = ~np.isnan(values)
        values[firsts] = np.where(seen[firsts], values[firsts], scales["mean"])
        filled = fill_seasonally(replace(panel, values=values), scales["period"], scales["persistence"])
        filled -= np.repeat(scales["mean"], panel.lengths)
        filled /= np.repeat(scales["std"], panel.lengths)
        return filled.astype(np.float32), seen

    def steps_to_keep(self, reach: int, season: int) -> Ints:
        """As `history.steps_to_keep`, with the steps before those that decide how they are adjusted."""
        spikes = CONTEXT + CYCLES * int(self.scales["spike_lag"].max()) + 1
        context = max(spikes, int(context_for(self.scales["period"]).max()))

        def of_batch(own: Adjusted, _: Ints) -> Ints:
            panel = with_gaps(own.when_open(), own.suspects(own.values()))
            needed = steps_to_keep(panel, reach, own.scales, season)
            return steps_to_keep(panel, needed + context, own.scales, season)

        steps = np.empty_like(self.panel.lengths)
        for series, kept in self.by_batch(of_batch):
            steps[series] = kept
        return steps

    def by_batch(self, work: Callable[["Adjusted", Ints], _T]) -> list[tuple[Ints, _T]]:
        """The series of each batch, and the result of `work` on them alone. Several run at once."""

        def run(series: Ints) -> tuple[Ints, _T]:
            scales = {name: array[series] for name, array in self.scales.items()}
            return series, work(replace(self, panel=select(self.panel, series), scales=scales), series)

        if len(blocks := list(batches(self.panel.lengths))) == 1:
            return [run(blocks[0])]
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            return list(pool.map(run, blocks))

    def when_open(self) -> Panel:
        """The panel with gaps where a covariate closed a series, as the look-backs have."""
        series, steps = closed_steps(self.panel, self.names, self.scales["closures"])
        return with_gaps(self.panel, (self.panel.offsets[series] + steps)[steps < self.panel.lengths[series]])

    def without_effects(self) -> "Adjusted":
        return replace(self, scales={**self.scales, **no_effects(len(self.panel), len(self.names))})

    def _straighten(self, effects: Table) -> None:
        """Beyond the largest that training saw, a factor grows in a straight line, and not exponentially."""
        events = np.maximum(self.scales["event_effects"], 0).max(1, initial=0)
        largest = np.where(self.scales["largest_effect"] > 0, self.scales["largest_effect"] + events, np.inf)
        limits = np.repeat(largest.astype(np.float32), np.diff(self.offsets))
        beyond = np.flatnonzero(effects > limits)
        effects[beyond] = limits[beyond] + np.log1p(effects[beyond] - limits[beyond])


def reads_covariates(panel: Panel, scales: Mapping[str, np.ndarray]) -> bool:
    categories = (
        np.isin(category_keys(panel, name), scales["event_keys"]).any() for name in panel.known.categories
    )
    slopes = scales["slopes"][~scales["ranges"].any(2)]
    return bool(slopes.any() or scales["closures"].any() or any(categories))


def no_effects(series: int, covariates: int) -> dict[str, np.ndarray]:
    return {
        "closures": np.zeros((series, covariates, 2), bool),
        "slopes": np.zeros((series, covariates)),
        "largest_effect": np.zeros(series),
        **Events(np.zeros(series, bool)).arrays(),
    }


def fit_adjustment(
    panel: Panel, ends: Ints, task: Task, scales: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """What to add to `scales`, from the first `ends` steps of each series, less its wild values."""
    panel, names = with_gaps(panel, Outliers.before(panel, ends, task).rows), panel.known.names
    fitted = no_effects(len(panel), len(names))
    # A running total has no level for an effect to depart from.
    steps = np.where(scales["rising"] | scales["flat"], 0, ends)
    fitted["closures"] = fit_closures(panel, steps, names) & (steps > 0)[:, None, None]
    fitted |= fit_regression(Adjusted(panel, task, names, fitted).when_open(), steps, names, scales)
    fitted["slopes"][steps == 0] = 0
    events = Events(fitted["multiplies"])
    for series, (found, arrays) in Adjusted(panel, task, names, {**scales, **fitted}).by_batch(
        lambda own, series: _fit_by_series(own, ends[series], steps[series])
    ):
        events.include(series, found)
        for name, array in arrays.items():
            fitted.setdefault(name, np.empty(len(panel), array.dtype))[series] = array
    return fitted | events.arrays()


def _fit_by_series(adjusted: Adjusted, ends: Ints, steps: Ints) -> tuple[Events, dict[str, np.ndarray]]:
    """What each series learns from its own rows alone: its events, from the first `steps`, and its moves."""
    panel, task, scales = adjusted.panel, adjusted.task, adjusted.scales
    events, std = Events(scales["multiplies"]), np.repeat(scales["std"], panel.lengths)
    # Events get only what no covariate explains, or a member would count that part a second time.
    rest = replace(adjusted, scales={**scales, "ranges": np.zeros_like(scales["ranges"])})
    if panel.known.categories:
        season = task.season or panel.calendar.season
        fit_categories(events, panel, (rest.values() / std).astype(np.float32), steps, adjusted.names, season)
        rest = replace(rest, scales={**rest.scales, **events.arrays()})
    fit_occasions(events, panel, (rest.values() / std).astype(np.float32), steps, task.holidays)
    values, _ = replace(adjusted, scales={**scales, **events.arrays()}).standardised()
    moves = typical_changes(values, panel, ends, scales["period"]) | {"plateau": np.zeros_like(ends)}
    shifts = LevelShifts.of(values, panel, {**scales, **moves})
    return events, moves | {"plateau": shifts.plateaus(panel, ends, scales["period"])}


def for_new_series(
    fitted: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray], by_series: Sequence[bool]
) -> dict[str, np.ndarray]:
    """Series that training never saw take the effects that are typical of those it did, and no events.

    `new` holds their other scales, with their own means of the known covariates that go `by_series`.
    """
    count, multiplies = len(new["mean"]), bool(2 * fitted["multiplies"].sum() >= len(fitted["multiplies"]))
    alike = fitted["multiplies"] == multiplies
    own = (new["nonnegative"] | (not multiplies)) & ~new["flat"] & ~new["rising"]
    arrays = {name: np.zeros((count, *fitted[name].shape[1:]), fitted[name].dtype) for name in _OF_NEW_SERIES}
    arrays["multiplies"] = own & multiplies
    arrays["closures"][:] = fitted["closures"].mean(0) > 0.5
    arrays["logged"][:] = fitted["logged"][alike].any(0)
    arrays["slopes"][own] = np.median(fitted["slopes"][alike], 0)
    arrays["largest_effect"][arrays["multiplies"]] = np.median(fitted["largest_effect"][alike])
    arrays["ranges"] = np.broadcast_to(np.median(fitted["ranges"][alike], 0), arrays["closures"].shape)
    own_centres = (new["known_mean"] > 0) & np.array(by_series, bool)
    arrays["centres"] = np.where(own_centres, new["known_mean"], np.median(fitted["centres"][alike], 0))
    arrays |= {name: np.full(count, np.median(fitted[name])) for name in ("change", "drift")}
    return arrays
