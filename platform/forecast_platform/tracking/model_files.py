"""Describe all that an MLflow model of a bundle needs: its signature, an example, code and requirements."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from importlib.metadata import packages_distributions, version
from pathlib import Path
from typing import Any

import pandas as pd

from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.forecaster import Forecaster, bundle
from forecast_platform.forecaster.prediction import DEFAULT_LEVELS
from forecast_platform.models import registry
from forecast_platform.tracking.process import Message

REQUIREMENTS = (
    "chardetng-py",
    "lazy-loader",
    "mlflow",
    "numpy",
    "pandas",
    "pyarrow",
    "pydantic",
    "python-calamine",
    "PyWavelets",
    "safetensors",
    "scipy",
    "torch",
)
"""What forecasting from a DataFrame imports, and MLflow to serve it."""

_PACKAGE = Path(__file__).parents[1]


def describe(folder: Folder) -> Message:
    """The files are only named: the process that logs the model reads them."""
    names = bundle.file_names(folder)
    fitted = bundle.read(folder)
    forecaster, spec = Forecaster(fitted), fitted.task.data
    example = forecaster.example()
    required = {*spec.time_col, *spec.id_col, *(spec.target if len(spec.target) == 1 else ())}
    # As text, ids keep their leading zeros and stamps their offsets. A double takes integers and nulls.
    text = [name for name, dtype in example.dtypes.items() if dtype.kind != "f"]
    example = example.astype(dict.fromkeys(text, "str"))
    forecast = forecaster.predict(example).assign(notes="")
    inputs = [_column(example[name], name in required) for name in example.columns]
    inputs += [{"name": spec.exclude, "type": "any", "required": False}] * bool(spec.exclude)
    wide = len(spec.target) > 1 and not spec.id_col

    used = {model.removeprefix(registry.WRAPPER) for model in forecaster.models}
    networks = {name: network for name, network in registry.added().items() if name in used}
    code, distributions = _code_of(network.__module__ for network in networks.values())
    distributions = {*distributions, *["holidays"] * bool(fitted.task.holidays)}
    distributions |= {name for bag in fitted.blend.bags for name in bag.member.requirements}
    own = (path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".pyi"))
    code |= {path.relative_to(_PACKAGE.parent).as_posix(): path for path in own}
    return {
        "digest": hashlib.sha256(folder.read(bundle.MANIFEST)).hexdigest(),
        "files": {f"bundle/{name}": (folder, name) for name in names}
        | {f"code/{name}": (path.absolute().parent, path.name) for name, path in code.items()},
        # A local version, such as +cpu, is on no index.
        "requirements": sorted(
            f"{d}=={version(d).partition('+')[0]}" for d in {*REQUIREMENTS, *distributions}
        ),
        # MLflow drops the columns that a signature lacks, and in a wide table those are series.
        "inputs": [] if wide else inputs,
        "outputs": [
            _column(forecast[n], not n.startswith(("forecast", "mean", "lo-", "hi-", "notes")))
            for n in forecast
        ],
        "example": example.to_dict("split", index=False),
        "config": {
            "level": list(DEFAULT_LEVELS),
            "text": text,
            "networks": {name: f"{n.__module__}:{n.__qualname__}" for name, n in networks.items()},
        },
    }


def _column(column: pd.Series, required: bool) -> dict[str, Any]:
    kind = {"f": "double", "i": "long", "M": "datetime"}.get(column.dtype.kind, "string")
    return {"name": column.name, "type": kind, "required": required}


def _code_of(modules: Iterable[str]) -> tuple[dict[str, Path], set[str]]:
    """The files of users' modules and of the local modules that they import, and the installed packages."""
    waiting = {name.partition(".")[0] for name in modules}
    if "__main__" in waiting:
        raise InputError(
            "its network is defined in a script or notebook, which a server cannot import. "
            "Move the class to a module"
        )
    owners = packages_distributions() if waiting else {}
    seen = {_PACKAGE.name, "__main__", *sys.stdlib_module_names, *waiting}
    files: dict[str, Path] = {}
    distributions: set[str] = set()
    while waiting:
        for name, path in _loaded_files(waiting.pop()):
            files[name] = path
            for top in set(_imports(path)) - seen:
                seen.add(top)
                if top in owners and _installed(top):
                    distributions.update(owners[top])
                else:
                    waiting.add(top)
    return files, distributions


def _loaded_files(top: str) -> Iterator[tuple[str, Path]]:
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] == top and (file := getattr(module, "__file__", None) or "").endswith(
            ".py"
        ):
            ending = "/__init__.py" if hasattr(module, "__path__") else ".py"
            yield name.replace(".", "/") + ending, Path(file)


def _imports(path: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _installed(top: str) -> bool:
    """False for an editable install, whose code is the user's own and on no index."""
    file = getattr(sys.modules.get(top), "__file__", None)
    return file is None or bool({"site-packages", "dist-packages"} & set(Path(file).parts))
