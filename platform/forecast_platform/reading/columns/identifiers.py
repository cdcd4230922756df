"""Columns of numbers that name something, such as a meter or a receipt, and measure nothing."""

import numpy as np

from forecast_platform.data.panel import Floats
from forecast_platform.reading.parsing import names
from forecast_platform.reading.table import fold


def is_identifier(name: str, values: Floats, *, transactions: bool) -> bool:
    """`values` are in the order of the rows."""
    if names.is_row_number_name(name) and _numbers_rows(values, name):
        return True
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    steady = len(steps) > 0 and not steps.any()
    if steady and (names.is_id_name(name) or names.is_place_name(name)):
        return True
    if (values % 1 != 0).any() or values.min(initial=0) < 0:
        return False
    in_order = (steps >= 0).all() or (steps <= 0).all()
    if transactions:
        running = in_order and np.count_nonzero(steps) >= 10 and not names.is_amount_name(name)
        return bool(running or (names.is_id_name(name) and fold(name) != "number"))
    if names.is_serial_name(name):
        return bool(len(steps) and (in_order or _recur(values)))
    # A meter that was replaced has two long numbers. A round one is more likely a capacity or a budget.
    lasting = len(steps) > 2 and np.count_nonzero(steps) <= min(2, len(steps) // 10)
    return bool(lasting and values.min() >= (1e4 if steady else 1e7) and (values % 100 != 0).all())


def _recur(values: Floats) -> bool:
    return len(np.unique(values)) <= len(values) / 2 or values.min() >= 1e5


def _numbers_rows(values: np.ndarray, name: str) -> bool:
    if len(values) < 3 or (values % 1 != 0).any():
        return False
    steps = np.diff(values)
    in_order = (steps == 1).all() or (steps == -1).all()
    permuted = (
        values.min() in (0, 1) and np.ptp(values) < 2 * len(values) and len(np.unique(values)) == len(values)
    )
    return bool(in_order or (permuted and fold(name) != "x"))
