"""From a file as its owner saved it to a panel. `reader.py` gives the order of the stages."""

from forecast_platform.data.reading.formats.examples import EXAMPLES, Example
from forecast_platform.data.reading.formats.sources import Source
from forecast_platform.data.reading.future import with_future
from forecast_platform.data.reading.inspection import summary
from forecast_platform.data.reading.reader import Reading, read_panel

__all__ = ["EXAMPLES", "Example", "Reading", "Source", "read_panel", "summary", "with_future"]
