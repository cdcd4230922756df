"""Reading a made-up column of times, with a column of values beside it."""

import numpy as np
import pandas as pd

from forecast_platform.data.spec import DataSpec
from forecast_platform.reading import read_panel

DAYS = pd.date_range("2023-01-16", periods=70)


def frame_of(times, values=None, name="date"):
    values = np.arange(len(times)) + 0.5 if values is None else values
    return pd.DataFrame({name: list(times), "v": list(values)})


def read(times, values=None, name="date", **flags):
    return read_panel(frame_of(times, values, name), DataSpec(**flags))


def stamps_of(panel, series=0):
    positions = np.arange(panel.starts[series], panel.ends[series])
    return list(panel.calendar.stamps(positions, [panel.ids[series]] * len(positions)))


def noted(reading, text):
    return any(text in note for note in reading.notes)
