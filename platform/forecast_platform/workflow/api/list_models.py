"""List the models and their settings."""

import typing
from typing import Any, Unpack

import pandas as pd

from forecast_platform.members import registry
from forecast_platform.models.recipe import fields_of
from forecast_platform.models.registry import WRAPPER
from forecast_platform.workflow import validation
from forecast_platform.workflow.options import ImportOptions


def list_models(name: str | None = None, **options: Unpack[ImportOptions]) -> pd.DataFrame:
    """The models, or the one named: what each can use, its presets and its settings."""

    validation.checked(ImportOptions, options)
    rows = []
    for model in [name] if name else [*registry.names(), f"{WRAPPER}dlinear"]:
        recipe, definition = registry.recipe_of(model), registry.definition_of(model)
        about = definition.__doc__ or ""
        if model.startswith(WRAPPER):
            about = "HCAN around a backbone. Any network can follow the +."
        settings = {
            key: {"default": recipe.settings[key], "help": field.description or ""}
            | ({"choices": list(typing.get_args(field.annotation))} if _is_choice(field.annotation) else {})
            for key, field in fields_of(registry.config_of(model)).items()
        }
        rows.append(
            {
                "model": model,
                "about": about.strip().partition("\n")[0],
                "uses": sorted(definition.uses),
                "joint": recipe.joint,
                "quantiles": recipe.is_neural or len(recipe.quantiles) > 1,
                "presets": list(registry.presets_of(model)),
                "settings": settings,
            }
        )
    return pd.DataFrame(rows)


def _is_choice(annotation: Any) -> bool:
    return typing.get_origin(annotation) is typing.Literal
