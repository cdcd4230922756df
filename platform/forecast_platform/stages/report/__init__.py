"""One HTML file that shows whether to trust a forecast, and works offline."""

from forecast_platform.stages.report.charts import series_figure
from forecast_platform.stages.report.content import Content, Share
from forecast_platform.stages.report.page import render

__all__ = ["Content", "Share", "render", "series_figure"]
