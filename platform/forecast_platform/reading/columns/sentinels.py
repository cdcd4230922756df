"""Numbers that look like codes for a missing value."""

import numpy as np

from forecast_platform.data.panel import Floats
from forecast_platform.reading.notes import Notes, counted, listed

_NINES = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
_LOW = np.array(
    [-1, -9, -99, -200, -888, -8888, -7777, -32767, -32768, -2147483648, *(-code for code in _NINES)]
)
_HIGH = np.array([*_NINES, 32767, 65535, 2147483647, 1e20, 1e30, 9.96921e36])


def warn_of_codes(values: Floats, names: tuple[str, ...], notes: Notes) -> None:
    """`values` is [columns, rows]. A code is a column's extreme, well apart from its other values."""
    found: dict[float, dict[str, int]] = {}
    for extreme, codes in ((np.fmin, _LOW), (np.fmax, _HIGH)):
        ends = extreme.reduce(values, axis=1)
        for column, code in np.argwhere(np.isclose(ends[:, None], codes, rtol=1e-7, atol=0)):
            coded = values[column] == ends[column]
            rest = values[column][~coded & ~np.isnan(values[column])]
            if len(rest) < 3:
                continue
            gap, reach = abs(rest - ends[column]).min(), np.ptp(rest)
            if -10 < codes[code] < 0:
                apart = rest.min() >= 0 and coded.sum() > 1 and gap > max(2, 0.2 * reach)
            else:
                apart = gap > (0.5 if codes[code] > 0 else 0.2) * reach or (codes[code] < 0 <= rest.min())
            if apart:
                found.setdefault(float(codes[code]), {})[names[column]] = int(coded.sum())
    for code, columns in found.items():
        notes.append(
            f"Warning: {code:.10g} appears {counted(sum(columns.values()), 'time')} in "
            f"{listed(columns, 3)}, far "
            f"from the other values. If it means missing, give --missing-value={code:.10g}."
        )
