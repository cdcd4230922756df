"""One HTML file that shows whether to trust a forecast, and works offline."""

from forecast_platform.stages.report.charts import series_figure
from forecast_platform.stages.report.content import Content, MemberSummary
from forecast_platform.stages.report.page import render
from forecast_platform.stages.report.segments import fan_levels

__all__ = ["Content", "MemberSummary", "fan_levels", "render", "series_figure"]
