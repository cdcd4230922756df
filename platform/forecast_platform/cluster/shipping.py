"""Carry users' networks to workers that cannot import them."""

import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

from ray import cloudpickle

from forecast_platform.errors import InputError
from forecast_platform.models import registry

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def pack_networks(models: Iterable[str]) -> bytes:
    """Those of `models` that users registered, with their code."""
    names = {model.removeprefix(registry.WRAPPER) for model in models}
    networks = {name: network for name, network in registry.added().items() if name in names}
    try:
        with by_value(networks.values()):
            packed: bytes = cloudpickle.dumps(networks)
            return packed
    except Exception as error:
        raise InputError(
            f"Cannot send {', '.join(networks)} to the workers: {error}. "
            "Keep open files, locks and the like out of the globals that the network uses."
        ) from error


def unpack_networks(packed: bytes) -> None:
    for name, network in cloudpickle.loads(packed).items():
        registry.register(name)(network)


@contextmanager
def by_value(networks: Iterable[type]) -> Iterator[None]:
    modules = {module for network in networks for module in _own_modules(network)}
    already = cloudpickle.cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _own_modules(network: type) -> Iterator[ModuleType]:
    """The network's own package, and the loose modules that lie beside it, which it may import."""
    package = network.__module__.partition(".")[0]
    file = getattr(sys.modules.get(network.__module__), "__file__", None)
    folder = Path(file).parent if file else Path.cwd()
    for name, module in list(sys.modules.items()):
        if not isinstance(module, ModuleType) or vars(module).get("__name__") != name:
            continue
        top, source = name.partition(".")[0], vars(module).get("__file__")
        if top != "forecast_platform" and (top == package or (source and _is_loose(Path(source), folder))):
            yield module


def _is_loose(file: Path, folder: Path) -> bool:
    installed = _LIBRARY_FOLDERS & set(file.parts) or file.is_relative_to(sysconfig.get_path("stdlib"))
    return file.suffix == ".py" and file.is_relative_to(folder) and not installed
