"""The public surface as lines of text. After adding to it: python tests/promises/surface.py"""

import dataclasses
import inspect
from pathlib import Path

import typer.main
from pydantic import BaseModel

import forecast_platform as fp
from forecast_platform.cli.commands import COMMANDS, application
from forecast_platform.members.registry import config_of, names, presets_of, recipe_of
from forecast_platform.models import registry
from forecast_platform.models.recipe import fields_of

PINNED = Path(__file__).with_name("surface.txt")


def surface():
    return {*_python(), *_flags(), *_models()}


def _python():
    for name in dir(fp):
        value = getattr(fp, name)
        yield f"python {name}"
        if inspect.isfunction(value):
            yield from _parameters(name, value)
        elif inspect.isclass(value):
            yield from _members(name, value)
    for name, command in COMMANDS.items():
        yield from (f"option {name} {key}" for key in command.options.__annotations__)


def _parameters(name, function):
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        where = f"at {place}" if one.kind == one.POSITIONAL_OR_KEYWORD else one.kind.description
        default = "" if one.default is one.empty else f" = {one.default!r}"
        yield f"python {name}({one.name}{default}) {where}"


def _members(name, kind):
    members = {
        key: value
        for base in reversed(kind.__mro__)
        if base.__module__.startswith("forecast_platform")
        for key, value in vars(base).items()
    }
    if issubclass(kind, BaseModel):
        members |= dict.fromkeys(kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for key, value in members.items():
        if not key.startswith("_") and key != "model_config":
            yield f"python {name}.{key}"
            if inspect.isfunction(value) or isinstance(value, classmethod):
                yield from _parameters(f"{name}.{key}", getattr(kind, key))


def _flags():
    for name, command in typer.main.get_command(application()).commands.items():
        yield f"command {name}"
        flags = (flag for one in command.params for flag in (*one.opts, *one.secondary_opts))
        yield from (f"command {name} {flag}" for flag in flags if flag.startswith("-"))


def _models():
    shared = set(fp.Settings.model_fields)
    for model in (*(name for name in names() if name not in registry.added()), "hcan+dlinear"):
        yield f"model {model}"
        own = set(fields_of(config_of(model))) - (set() if recipe_of(model).is_baseline else shared)
        yield from (f"model {model} --set {key}" for key in own)
        yield from (f"model {model} --preset {preset}" for preset in presets_of(model))


if __name__ == "__main__":
    earlier = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    PINNED.write_text("".join(f"{line}\n" for line in sorted(earlier | surface())))
