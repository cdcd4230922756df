"""How a file was understood, for `platform inspect`."""

from typing import Any

import numpy as np

from forecast_platform.data.store import fingerprint
from forecast_platform.reading.reader import Reading

_SERIES_SHOWN = 20


def summary(reading: Reading) -> dict[str, Any]:
    """Plain values that JSON can hold. `first_series` describes the first few series one by one."""
    panel, spec = reading.panel, reading.spec
    observed = panel.values[~np.isnan(panel.values)]

    def stamp(position: int, series: int) -> str | int:
        found = panel.calendar.stamps([position], [panel.ids[series]])[0]
        return found.isoformat(sep=" ") if panel.calendar.dated else int(found)

    def describe(series: int) -> dict[str, Any]:
        values = panel.series(series)
        return {
            "id": panel.ids[series],
            "start": stamp(panel.starts[series], series),
            "end": stamp(panel.ends[series] - 1, series),
            "observed": int(np.count_nonzero(~np.isnan(values))),
            "missing": int(np.isnan(values).sum()),
            "first": float(values[0]),
            "last": float(values[~np.isnan(values)][-1]),
            "mean": float(np.nansum(values / np.count_nonzero(~np.isnan(values)))),
        }

    return {
        "series": len(panel),
        "freq": panel.calendar.freq,
        "season": panel.calendar.season,
        "timezone": panel.calendar.zone,
        "start": stamp(panel.starts.min(), int(panel.starts.argmin())),
        "end": stamp(panel.ends.max() - 1, int(panel.ends.argmax())),
        "shortest": int(panel.lengths.min()),
        "longest": int(panel.lengths.max()),
        "observed": len(observed),
        "missing": len(panel.values) - len(observed),
        "mean": float((observed / len(observed)).sum()),
        "roles": {
            "time": list(spec.time_col),
            "id": list(spec.id_col),
            "target": list(spec.target),
            "known": list(panel.known.names),
            "past": list(panel.past.names),
            "static": list(panel.static.names),
            "unused": list(spec.ignore),
        }
        | {role: [name] for role in ("weight", "exclude") if (name := getattr(spec, role))},
        "first_series": [describe(series) for series in range(min(len(panel), _SERIES_SHOWN))],
        "fingerprint": fingerprint(panel),
        "notes": list(reading.notes),
    }
