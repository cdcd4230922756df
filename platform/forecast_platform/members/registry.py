"""Every model by name, network or not, and the kind of member that fits it."""

import importlib
from collections.abc import Mapping
from typing import Any

from forecast_platform.errors import InputError, suggest
from forecast_platform.members.base import Member, MemberRecipe
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models import recipe as recipes
from forecast_platform.models import registry as networks
from forecast_platform.models.network import Network
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Frozen

_KINDS = {
    "ridge": "ridge.RidgeMember",
    "seasonal_naive": "naive.NaiveMember",
    "naive": "naive.NaiveMember",
    "lightgbm": "boosted.BoostedMember",
    "ets": "smoothing.EtsMember",
    "theta": "smoothing.ThetaMember",
    "gaussian_process": "gaussian_process.GaussianProcessMember",
    "croston": "croston.CrostonMember",
    "pretrained": "pretrained.PretrainedMember",
}
"""A module and its class, imported when first used. Any other name is a network's."""


def names() -> list[str]:
    return list(dict.fromkeys([*networks.names(), *_KINDS]))


def built_in_members() -> list[str]:
    """The models that are not networks, the most valuable first."""
    return [model for model in _KINDS if model not in networks.added()]


def kind_of(model: str) -> type[Member]:
    """A user's network keeps its name, even where a later release builds in a model of that name."""
    if model not in _KINDS or model in networks.added():
        return NetworkBag
    module, name = _KINDS[model].split(".")
    kind: type[Member] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    return kind


def definition_of(model: str) -> type[Member] | type[Network]:
    """The class that says what a model is and what it can use. Refuses a name that is unknown."""
    if model not in names() and not model.startswith(networks.WRAPPER.rstrip("+")):
        raise InputError(
            f"There is no model {model!r}. {suggest(model, names())} "
            "For a model of your own, pass --import with the module that registers it."
        )
    return networks.network_of(model) if _is_network(model) else kind_of(model)


def config_of(model: str) -> type[Frozen]:
    definition = definition_of(model)
    return recipes.config_of(model) if _is_network(model) else definition.Config


def presets_of(model: str) -> dict[str, Mapping[str, Any]]:
    definition = definition_of(model)
    return recipes.presets_of(model) if _is_network(model) else dict(definition.presets)


def recipe_of(model: str, settings: Mapping[str, Any] | None = None, preset: str | None = None) -> Recipe:
    """As `Recipe.of`, which knows only networks, for a model of any kind."""
    config = recipes.checked_config(model, config_of(model), presets_of(model), settings, preset)
    return Recipe(model, config) if _is_network(model) else MemberRecipe(model, config, kind_of(model))


def _is_network(model: str) -> bool:
    return issubclass(kind_of(model), NetworkBag)
