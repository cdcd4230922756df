"""The models by name: those built in, and those that users add."""

import importlib
import re
from collections.abc import Callable
from functools import cache
from importlib.metadata import entry_points
from typing import TypeVar

from forecast_platform.errors import InputError, suggest
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Settings

BASELINES = ("ridge", "seasonal_naive", "naive")
WRAPPER = "hcan+"
ENTRY_POINTS = "forecast_platform.models"

_BUILT_IN = {
    "weits": "weits.Weits",
    "tide": "tide.Tide",
    "treedrnet": "treedrnet.TreeDRNet",
    "catn": "catn.Catn",
    "dlinear": "backbones.dlinear.DLinear",
    "fits": "backbones.fits.Fits",
    "patchtst": "backbones.patchtst.PatchTST",
    "itransformer": "backbones.itransformer.ITransformer",
    "informer": "backbones.informer.Informer",
    "autoformer": "backbones.autoformer.Autoformer",
    "scinet": "backbones.scinet.SCINet",
    "ridge": "baselines.Ridge",
    "seasonal_naive": "baselines.SeasonalNaive",
    "naive": "baselines.Naive",
}
_added: dict[str, type[Network]] = {}

_Class = TypeVar("_Class", bound=type[Network])


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that makes a `Network` of your own a model called `name`."""

    def add(network: _Class) -> _Class:
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in {*_BUILT_IN, "all", "hcan"}:
            raise InputError(
                f"Cannot register a model as {name!r}. Choose a name of lower-case letters, digits and _ "
                "that no built-in model has."
            )
        if not (issubclass(network, Network) and issubclass(network.Config, Settings)):
            raise InputError(f"The model {name!r} must extend Network, and its Config must extend Settings.")
        _added[name] = network
        return network

    return add


def added() -> dict[str, type[Network]]:
    """Users' networks, by name: from `register`, and from installed packages' entry points."""
    _load_entry_points()
    return dict(_added)


def names() -> list[str]:
    return [*_BUILT_IN, *added()]


def network_of(model: str) -> type[Network]:
    """The network of a model, or of the backbone that it wraps."""
    name = model.removeprefix(WRAPPER)
    if name != model and name in BASELINES:
        raise InputError(f"HCAN wraps a network, and {name} is a baseline. Try {WRAPPER}dlinear.")
    if name in _BUILT_IN:
        module, attribute = _BUILT_IN[name].rsplit(".", 1)
        network: type[Network] = getattr(importlib.import_module(f"{__package__}.{module}"), attribute)
        return network
    if name == "hcan":
        raise InputError(f"HCAN wraps another model. Name it as in {WRAPPER}dlinear.")
    if name not in added():
        raise InputError(
            f"There is no model {name!r}. {suggest(name, names())} "
            "For a model of your own, pass --import with the module that registers it."
        )
    return _added[name]


@cache
def _load_entry_points() -> None:
    for point in entry_points(group=ENTRY_POINTS):
        try:
            loaded = point.load()
        except Exception as error:
            raise InputError(
                f"The installed model {point.name!r} ({point.value}) fails to import: {error}. "
                "Mend or uninstall its package."
            ) from error
        if isinstance(loaded, type):
            register(point.name)(loaded)
