"""The calendar: what time each integer position of a panel stands for."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from forecast_platform.data.grids import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    Counter,
    Fixed,
    Grid,
    Ints,
    Months,
    Sessions,
    first_day_of,
    month_of,
    weekday_of,
)

_GRIDS = {grid.__name__: grid for grid in (Counter, Fixed, Sessions, Months)}


def wall_clock(instants: Ints, zone: str) -> Ints:
    """What the clocks of a zone show at these UTC instants."""
    return pd.DatetimeIndex(instants.astype("M8[us]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8


@dataclass(frozen=True)
class Calendar:
    """`Calendar()` counts rows from 0. Positions may lie before the data's start or past its end."""

    grid: Grid = field(default_factory=Counter)
    zone: str | None = None
    listed: bytes = b""
    """Where rows are taken as equally spaced, their own instants (int64). `grid` carries on from them."""
    phases: dict[str, int] = field(default_factory=dict)
    """By id, how far the stamps of a series lie from the grid's, where they are out of phase with it."""

    @property
    def dated(self) -> bool:
        return not isinstance(self.grid, Counter)

    @property
    def elapsed(self) -> bool:
        """Whether the grid's instants are in UTC. Otherwise they are on the wall clock."""
        return isinstance(self.grid, Fixed) and self.grid.elapsed

    @property
    def freq(self) -> str:
        return "rows" if self.listed else self.grid.freq

    @property
    def season(self) -> int:
        return self.grid.season

    @property
    def step_seconds(self) -> float | None:
        return self.grid.step / SECOND if self.dated else None

    def instants(self, positions: ArrayLike) -> Ints:
        """The grid's own numbers for these positions."""
        steps = np.asarray(positions, np.int64).ravel()
        if not self.listed:
            return self.grid.at(steps)
        listed = np.frombuffer(self.listed, np.int64)
        inside = np.clip(steps, 0, len(listed) - 1)
        instants = listed[inside]
        beyond = steps != inside
        instants[beyond] = self.grid.at(self.grid.locate(instants[beyond]) + (steps - inside)[beyond])
        return instants

    def stamps(self, positions: ArrayLike, ids: Sequence[str] | NDArray[Any] | None = None) -> pd.Index:
        """Dates in the data's zone, or integers. With an id for each position, in that series' own phase."""
        instants = self.instants(positions)
        if self.phases and ids is not None:
            phases = pd.Series(ids).map(self.phases).fillna(0).to_numpy(np.int64)
            if isinstance(self.grid, Months):
                instants = self.grid.at(np.asarray(positions, np.int64).ravel(), phases)
            else:
                instants = instants + phases
        if not self.dated:
            return pd.Index(instants)
        index = pd.DatetimeIndex(instants.astype("M8[us]"))
        if self.zone is None:
            return index
        if self.elapsed:
            return index.tz_localize("UTC").tz_convert(self.zone)
        return index.tz_localize(self.zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward")

    def features(self, positions: ArrayLike, span: int | None = None) -> NDArray[np.float32]:
        """[positions, features] The parts of the local date that move at this frequency, within ±0.5.

        Given the `span` of training in steps, only those that come round twice in it. Any other would just
        name the training rows, and take new values later.
        """
        wall = self.instants(positions)
        if not self.dated or self.grid.step >= 360 * DAY:
            return np.empty((len(wall), 0), np.float32)
        if self.zone and self.elapsed:
            wall = wall_clock(wall, self.zone)
        days, months = wall // DAY, month_of(wall)
        day_of_year = days - first_day_of(months - months % 12)
        parts = (
            (MINUTE, MINUTE, wall // SECOND % 60 / 59),
            (HOUR, HOUR, wall // MINUTE % 60 / 59),
            (DAY, DAY, wall // HOUR % 24 / 23),
            (WEEK, WEEK, weekday_of(days) / 6),
            (28 * DAY, 30 * DAY, (days - first_day_of(months)) / 30),
            (28 * DAY, 365 * DAY, day_of_year / 365),
            (28 * DAY, 365 * DAY, day_of_year // 7 / 52),
            (360 * DAY, 365 * DAY, months % 12 / 11),
        )
        covered = np.inf if span is None else np.ptp(self.instants([0, span]))
        shares = [share for step, cycle, share in parts if self.grid.step < step and 2 * cycle <= covered]
        return (np.reshape(shares, (len(shares), len(wall))).T - 0.5).astype(np.float32, order="C")

    def to_json(self) -> dict[str, Any]:
        rule = {
            key: list(part) if isinstance(part, tuple) else part for key, part in asdict(self.grid).items()
        }
        # Differences between stamps repeat, so they pack to almost nothing.
        steps = np.diff(np.frombuffer(self.listed, np.int64), prepend=0).astype("<i8")
        return {
            "grid": type(self.grid).__name__,
            "rule": rule,
            "zone": self.zone,
            "listed": base64.b64encode(zlib.compress(steps.tobytes())).decode() if self.listed else None,
            "phases": dict(self.phases),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        rule: dict[str, Any] = {
            key: tuple(part) if isinstance(part, list) else part for key, part in saved["rule"].items()
        }
        steps = zlib.decompress(base64.b64decode(saved["listed"])) if saved["listed"] else b""
        listed = np.cumsum(np.frombuffer(steps, "<i8"), dtype=np.int64).tobytes()
        return cls(_GRIDS[saved["grid"]](**rule), saved["zone"], listed, dict(saved["phases"]))
