"""Stage 1: from a source to `Cells`, or to a `Table` where the format names its columns."""

from forecast_platform.reading.formats.sources import Source, load

__all__ = ["Source", "load"]
