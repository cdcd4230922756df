"""Search, bag and track deep forecasting models.

The names here are the public interface; the modules beneath are private. Each loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from forecast_platform.errors import InputError, WorkError
from forecast_platform.version import __version__

if TYPE_CHECKING:
    from forecast_platform.forecaster import Forecaster
    from forecast_platform.models.inputs import Batch, Shape
    from forecast_platform.models.network import Network
    from forecast_platform.models.registry import register
    from forecast_platform.models.settings import Settings
    from forecast_platform.workflow.benchmarking import benchmark
    from forecast_platform.workflow.browsing import Inspection, inspect, list_models, ui
    from forecast_platform.workflow.browsing import list_experiments as list  # noqa: F401
    from forecast_platform.workflow.reporting import report
    from forecast_platform.workflow.result import Evaluation, Result
    from forecast_platform.workflow.training import ensemble, fit, resume, run, search
    from forecast_platform.workflow.using import evaluate, forecast

_HOMES = {
    "workflow.training": ("run", "search", "ensemble", "fit", "resume"),
    "workflow.benchmarking": ("benchmark",),
    "workflow.reporting": ("report",),
    "workflow.using": ("forecast", "evaluate"),
    "workflow.browsing": ("inspect", "list", "list_models", "ui", "Inspection"),
    "workflow.result": ("Result", "Evaluation"),
    "forecaster": ("Forecaster",),
    "models.inputs": ("Batch", "Shape"),
    "models.network": ("Network",),
    "models.registry": ("register",),
    "models.settings": ("Settings",),
}

# `list` is public too, but a star import must not hide the built-in.
__all__ = [
    "Batch",
    "Evaluation",
    "Forecaster",
    "InputError",
    "Inspection",
    "Network",
    "Result",
    "Settings",
    "Shape",
    "WorkError",
    "__version__",
    "benchmark",
    "ensemble",
    "evaluate",
    "fit",
    "forecast",
    "inspect",
    "list_models",
    "register",
    "report",
    "resume",
    "run",
    "search",
    "ui",
]


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(
                import_module(f"{__name__}.{module}"), {"list": "list_experiments"}.get(name, name)
            )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> tuple[str, ...]:
    return (*__all__, "list")
