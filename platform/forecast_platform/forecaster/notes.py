"""What a user must be told about a forecast: known covariates that are missing, and series that end early."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.panel import Ints, Panel, ranges
from forecast_platform.data.problem import Problem

_NAMED = 5
_REMEDY = "Give them with --future FILE, or as trailing rows whose target is empty."


@dataclass(frozen=True)
class KnownAhead:
    """How far the known covariates cover the horizon."""

    withheld: NDArray[np.bool_]
    """[series] Those that get no forecast."""
    notes: tuple[str, ...] = ()
    refusal: str | None = None
    """Set where no series can be forecast."""

    @classmethod
    def in_training(cls, problem: Problem) -> Self:
        return cls.of(problem.panel, problem.encoding, np.arange(len(problem.panel)), problem.horizon)

    @classmethod
    def of(cls, panel: Panel, encoding: Encoding, index: Ints, horizon: int, *, joint: bool = False) -> Self:
        """`index` is each series' place in training, or -1. `joint` models need all the series or none.

        Empty cells may fill the horizon in a column that was mostly empty in training, such as a list of
        events; half of it in one that had some there; and otherwise a quarter, which must not be its end.
        """
        given = np.minimum(panel.ahead, horizon)
        rows = panel.known.values[ranges(panel.known_offsets[:-1] + panel.lengths, given)]
        series = np.repeat(np.arange(len(panel)), given)
        last = ranges(np.zeros_like(given), given) == horizon - 1
        withheld, empties = np.zeros(len(panel), bool), {}
        names: list[str] = []
        for i, column in enumerate(encoding.columns["known"]):
            missing = np.isnan(rows[:, panel.known.names.index(column.name)])
            empty, ends_empty = (
                np.bincount(series, cells, len(panel)) for cells in (missing, missing & last)
            )
            shares = encoding.series.get("known_empty")
            sparse = shares is not None and np.append(shares[:, i], shares[:, i].mean())[index] >= 0.5
            if column.flags_gaps:
                # Preprocessing 1 did not count empty cells, and let any number of them pass.
                most = np.where(sparse | (shares is None), horizon, horizon // 2)
            else:
                most = np.where(ends_empty, 0, horizon // 4)
            if (lacks := (given < horizon) | (empty > most)).any():
                withheld, names = withheld | lacks, [*names, column.name]
            empties[column.name] = empty * ~np.logical_and(sparse, column.categories is not None)

        notes = [
            f"The known covariate {name} is empty in {int(empty[~withheld].sum()):,} of the steps ahead, in "
            f"{_named(panel, np.flatnonzero(empty * ~withheld))}. There a number takes its last value, "
            "and a category counts as none."
            for name, empty in empties.items()
            if empty[~withheld].any()
        ]
        if not names:
            return cls(withheld, tuple(notes))
        lacking = np.flatnonzero(withheld)
        start, end = _stamps(panel, lacking[[0, 0]], np.array([0, horizon - 1]))
        needs = f"The forecast needs the known covariates {', '.join(names)} for all {horizon:,} steps ahead"
        if joint or withheld.all():
            such = (
                f"{len(lacking):,} series lack some, such as {panel.ids[lacking[0]]!r} from {start} to {end}"
            )
            return cls(np.ones_like(withheld), (), f"{needs}, and {such}. {_REMEDY}")
        notes.append(
            f"Warning: there is no forecast for {_named(panel, lacking)}. {needs}: for "
            f"{panel.ids[lacking[0]]!r}, from {start} to {end}. {_REMEDY}"
        )
        return cls(withheld, tuple(notes))


def early_ends(panel: Panel) -> list[str]:
    """Names the series whose forecast is of dates that the others have already passed, earliest first."""
    early = np.flatnonzero(panel.ends < panel.ends.max())
    if not (panel.calendar.dated and len(early)):
        return []
    shown = early[np.argsort(panel.ends[early], kind="stable")[:_NAMED]]
    last, *ends = _stamps(panel, np.append(panel.ends.argmax(), shown), -1)
    named = [f"{panel.ids[i]!r} ends on {end}" for i, end in zip(shown, ends, strict=True)]
    return [
        f"The data runs to {last}, but {_listed(named, len(early))}. "
        "Each series is forecast from its own end."
    ]


def _stamps(panel: Panel, series: Ints, after_end: Ints | int) -> list[str]:
    stamps = panel.calendar.stamps(panel.ends[series] + after_end, [panel.ids[i] for i in series])
    if isinstance(stamps, pd.DatetimeIndex) and (panel.calendar.step_seconds or 0) >= 86_400:
        return [str(day) for day in stamps.date]
    return [str(stamp) for stamp in stamps]


def _named(panel: Panel, series: Ints) -> str:
    return _listed([repr(panel.ids[i]) for i in series[:_NAMED]], len(series))


def _listed(shown: Sequence[str], total: int) -> str:
    return ", ".join(shown) + (
        f", and {total - len(shown):,} more series likewise" if total > len(shown) else ""
    )
