"""One HTML file that shows whether to trust a forecast, and works offline."""

from forecast_platform.reporting.charts import series_figure
from forecast_platform.reporting.content import Content, MemberSummary
from forecast_platform.reporting.page import render
from forecast_platform.reporting.segments import fan_levels

__all__ = ["Content", "MemberSummary", "fan_levels", "render", "series_figure"]
