"""From options as a user gave them to checked values."""

import importlib
import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError, suggest
from forecast_platform.folder import Folder
from forecast_platform.reading import EXAMPLES, Example
from forecast_platform.workflow.options import flags_of, spelling

Options = dict[str, Any]
_Model = TypeVar("_Model", bound=BaseModel)
_UNITS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def checked(kind: type, given: Mapping[str, Any]) -> Options:
    """The options that were given, in their own types; one that may repeat, as a tuple. Runs the imports."""
    flags, options = flags_of(kind), {}
    for key, value in given.items():
        if key not in flags:
            raise InputError(f"There is no option {key!r} here. {suggest(key, flags, most=60)}")
        if value is None:
            continue
        flag, name = flags[key], spelling(key, flags[key])
        try:
            value = TypeAdapter(kind.__annotations__[key]).validate_python(value)
        except ValidationError as error:
            raise InputError(f"{name} cannot be {value!r}: {error.errors()[0]['msg']}.") from None
        if flag.least is not None and not flag.least <= value < 2**62:
            raise InputError(f"{name} cannot be {value}. Give a number from {flag.least} up.")
        if flag.repeats and not isinstance(value, Mapping):
            value = tuple(value) if isinstance(value, list | tuple) else (value,)
        options[key] = value
    for module in listed(options.get("imports", ())):
        _import(module)
    return options


def listed(values: Sequence[Any]) -> list[str]:
    """Repeated and comma-separated values as one list."""
    words = (word.strip() for value in values for word in str(value).split(","))
    return list(dict.fromkeys(word for word in words if word))


def built(model: type[_Model], **fields: Any) -> _Model:
    """A pydantic model whose fields are named after flags."""
    try:
        return model(**fields)
    except ValidationError as error:
        first = error.errors()[0]
        flag = str(first["loc"][0]).replace("_", "-")
        raise InputError(f"--{flag} cannot be {first['input']!r}: {first['msg']}.") from None


def data_spec(options: Options, base: DataSpec | None = None) -> DataSpec:
    given = {key: options[key] for key in DataSpec.model_fields if key in options}
    if "missing_value" in given:
        given["missing_value"] = tuple(map(str, given["missing_value"]))
    if "static_file" in given:
        given["static_file"] = str(Folder.at(given["static_file"]))
    return built(DataSpec, **(base.model_dump() if base else {}) | given)


def example_of(data: object) -> Example | None:
    named = isinstance(data, str) and data.startswith("example:")
    return EXAMPLES.get(str(data).removeprefix("example:")) if named else None


def levels(options: Options) -> tuple[float, ...]:
    from forecast_platform.forecaster.prediction import DEFAULT_LEVELS, levels_of

    words = listed(options.get("level", DEFAULT_LEVELS))
    try:
        numbers = [float(word.removesuffix("%")) for word in words]
    except ValueError:
        raise InputError(f"--level cannot be {','.join(words)!r}. Give percentages, as in 80,95.") from None
    return levels_of(numbers)


def quantiles(options: Options) -> tuple[float, ...]:
    from forecast_platform.forecaster.prediction import quantiles_of

    words = listed(options.get("quantiles", ()))
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        raise InputError(
            f"--quantiles cannot be {','.join(words)!r}. Give fractions, as in 0.1,0.5,0.9."
        ) from None
    return quantiles_of(numbers)


def settings(options: Options) -> dict[str, Any]:
    """`--set` pairs. A value is JSON where it reads as JSON, else text; commas make a list."""
    given = options.get("settings", {})
    if isinstance(given, Mapping):
        return dict(given)
    parsed = {}
    for pair in given:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"--set {pair} lacks a value. Write KEY=VALUE, as in --set dropout=0.2.")
        try:
            parsed[key] = json.loads(f"[{text}]" if "," in text and text[0] != "[" else text)
        except ValueError:
            parsed[key] = text
    return parsed


def seconds(budget: str | float | None, flag: str = "--time-budget") -> float | None:
    """A time budget such as 90s, 10m or 1h30m. A bare number counts seconds."""
    if budget is None:
        return None
    text = str(budget).replace(" ", "").lower()
    parts = re.findall(r"(\d+(?:\.\d+)?)([a-z]*)", text)
    whole = "".join(map("".join, parts)) == text and all(
        u in _UNITS or (len(parts) == 1 and not u) for _, u in parts
    )
    total = sum(float(number) * _UNITS.get(unit, 1) for number, unit in parts)
    if not whole or not 0 < total < math.inf:
        raise InputError(f"{flag} cannot be {budget!r}. Write it as in 90s, 10m or 1h30m.")
    return total


def _import(module: str) -> None:
    """A module's name, also looked for in the current folder, or the path of a .py file."""
    path = Path(module)
    folder, name = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    entry = str(folder.resolve())
    sys.path.append(entry)
    importlib.invalidate_caches()
    try:
        imported = importlib.import_module(name)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot import {module}: {type(error).__name__}: {error}. Give --import a module that Python "
            "can import from here, or the path of a .py file."
        ) from error
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(entry)]
    if path.suffix == ".py" and Path(imported.__file__ or "").resolve() != path.resolve():
        raise InputError(f"Python already has another module called {name}. Rename {module}.")
