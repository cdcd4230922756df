"""Search, bag and track deep forecasting models.

The names here are the public interface; the modules beneath are private. Each loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from forecast_platform.errors import InputError, WorkError
from forecast_platform.version import __version__

if TYPE_CHECKING:
    from forecast_platform.diagnosis.doctor import doctor
    from forecast_platform.diagnosis.result import Diagnosis
    from forecast_platform.forecaster import Forecaster
    from forecast_platform.forecaster.explanation import Explanation
    from forecast_platform.models.inputs import Batch, Shape
    from forecast_platform.models.network import Network
    from forecast_platform.models.registry import register
    from forecast_platform.models.settings import Settings
    from forecast_platform.workflow.api.benchmark import benchmark
    from forecast_platform.workflow.api.ensemble import ensemble
    from forecast_platform.workflow.api.evaluate import evaluate
    from forecast_platform.workflow.api.explain import explain
    from forecast_platform.workflow.api.fit import fit
    from forecast_platform.workflow.api.forecast import forecast
    from forecast_platform.workflow.api.inspect import Inspection, inspect
    from forecast_platform.workflow.api.list_experiments import list_experiments as list  # noqa: F401
    from forecast_platform.workflow.api.list_models import list_models
    from forecast_platform.workflow.api.refit import refit
    from forecast_platform.workflow.api.report import report
    from forecast_platform.workflow.api.resume import resume
    from forecast_platform.workflow.api.run import run
    from forecast_platform.workflow.api.search import search
    from forecast_platform.workflow.api.ui import ui
    from forecast_platform.workflow.results import Evaluation, Result

_HOMES = {
    "workflow.api.inspect": ("Inspection",),
    "diagnosis.doctor": ("doctor",),
    "diagnosis.result": ("Diagnosis",),
    "workflow.results": ("Result", "Evaluation"),
    "forecaster": ("Forecaster",),
    "forecaster.explanation": ("Explanation",),
    "models.inputs": ("Batch", "Shape"),
    "models.network": ("Network",),
    "models.registry": ("register",),
    "models.settings": ("Settings",),
}

# `list` is public too, but a star import must not hide the built-in.
__all__ = [
    "Batch",
    "Diagnosis",
    "Evaluation",
    "Explanation",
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
    "doctor",
    "ensemble",
    "evaluate",
    "explain",
    "fit",
    "forecast",
    "inspect",
    "list_models",
    "refit",
    "register",
    "report",
    "resume",
    "run",
    "search",
    "ui",
]


def __getattr__(name: str) -> object:
    if name not in __dir__():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    name = "list_experiments" if name == "list" else name
    home = next((module for module, names in _HOMES.items() if name in names), f"workflow.api.{name}")
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> tuple[str, ...]:
    return (*__all__, "list")
