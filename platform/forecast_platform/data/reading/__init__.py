"""From a file as its owner saved it to a panel. `reader.py` gives the order of the steps."""

from forecast_platform.data.reading.examples import EXAMPLES, Example
from forecast_platform.data.reading.future import with_future
from forecast_platform.data.reading.inspection import summary
from forecast_platform.data.reading.reader import Reading, read_panel
from forecast_platform.data.reading.sources import Source

__all__ = ["EXAMPLES", "Example", "Reading", "Source", "read_panel", "summary", "with_future"]
