"""From a file as its owner saved it to a panel. `reader.py` gives the order of the stages."""

from forecast_platform.reading.formats.examples import EXAMPLES, Example
from forecast_platform.reading.formats.sources import Source
from forecast_platform.reading.future import with_future
from forecast_platform.reading.inspection import summary
from forecast_platform.reading.reader import Reading, read_panel

__all__ = ["EXAMPLES", "Example", "Reading", "Source", "read_panel", "summary", "with_future"]
