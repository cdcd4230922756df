"""A recipe: a model's name and its checked settings. It builds the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from forecast_platform.errors import InputError, suggest
from forecast_platform.models import registry
from forecast_platform.models.inputs import Shape
from forecast_platform.models.model import Model, network_shape
from forecast_platform.models.network import Input, Joint, Network, PackableNetwork
from forecast_platform.models.settings import Frozen, Settings


@cache
def _wrapped_config(backbone: type[Frozen]) -> type[Frozen]:
    from forecast_platform.models.hcan import config_around

    return config_around(backbone)


def config_of(model: str) -> type[Frozen]:
    config = registry.network_of(model).Config
    return _wrapped_config(config) if model.startswith(registry.WRAPPER) else config


def presets_of(model: str) -> dict[str, Mapping[str, Any]]:
    presets = dict(registry.network_of(model).presets)
    if model.startswith(registry.WRAPPER):
        from forecast_platform.models.hcan import presets_around

        return presets_around(presets)
    return presets


def fields_of(config: type[BaseModel], prefix: str = "") -> dict[str, Any]:
    """Each setting's pydantic field, by its dotted name."""
    fields: dict[str, Any] = {}
    for name, field in config.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            fields |= fields_of(field.annotation, f"{prefix}{name}.")
        else:
            fields[prefix + name] = field
    return fields


def checked_config(
    model: str,
    config: type[Frozen],
    presets: Mapping[str, Mapping[str, Any]],
    settings: Mapping[str, Any] | None,
    preset: str | None = None,
) -> Frozen:
    if preset is not None and preset not in presets:
        remedy = suggest(preset, presets) if presets else "It has none; leave out --preset."
        raise InputError(f"{model} has no preset {preset!r}. {remedy}")
    fields = fields_of(config)
    nested: dict[str, Any] = {}
    for key, value in {**(presets[preset] if preset else {}), **(settings or {})}.items():
        if key not in fields:
            remedy = suggest(key, fields, most=60) if fields else "It has no settings."
            raise InputError(f"{model} has no setting {key!r}. {remedy}")
        group, _, name = key.rpartition(".")
        (nested.setdefault(group, {}) if group else nested)[name] = value
    try:
        return config(**nested)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        culprit = f"{key}={first['input']!r}" if key else "these settings"
        reason = first["msg"].removeprefix("Value error, ").rstrip(".")
        raise InputError(f"{model} cannot take {culprit}: {reason}.") from None


@dataclass(frozen=True)
class Recipe:
    model: str
    config: Frozen

    @classmethod
    def of(cls, model: str, settings: Mapping[str, Any] | None = None, preset: str | None = None) -> Self:
        """The model's defaults, then a preset, then `settings`. A wrapper's keys are dotted: `hcan.beta`."""
        return cls(model, checked_config(model, config_of(model), presets_of(model), settings, preset))

    def __reduce__(self) -> tuple[Any, ...]:
        return Recipe.of, (self.model, self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by its dotted name, as JSON holds it."""
        flat: dict[str, Any] = {}
        for key, value in self.config.model_dump(mode="json").items():
            flat |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        return flat

    def with_settings(self, **settings: Any) -> "Recipe":
        return Recipe.of(self.model, self.settings | settings)

    @property
    def network(self) -> type[Network]:
        return registry.network_of(self.model)

    @property
    def is_neural(self) -> bool:
        """Whether it is trained by gradient, and so can be searched and bagged."""
        return self.model not in registry.BASELINES

    @property
    def can_pack(self) -> bool:
        """Whether several replicas can train, or forecast, as one model."""
        network, wrapped = self.network, self.model.startswith(registry.WRAPPER)
        return not wrapped and issubclass(network, PackableNetwork) and network.can_pack(self.config)

    @property
    def inputs(self) -> frozenset[Input]:
        """A local forecast takes every kind of covariate, unless the settings turn them off."""
        own = self.network.inputs(self.config)
        if self.training.local and getattr(self.config, "covariates", True):
            return own | {"known", "past", "static"}
        return own

    @property
    def joint(self) -> Joint:
        wrapped = self.model.startswith(registry.WRAPPER)
        return "optional" if wrapped and self.network.joint == "never" else self.network.joint

    @property
    def training(self) -> Settings:
        """The shared settings. A baseline takes its input as it is."""
        return self.config if isinstance(self.config, Settings) else Settings(revin=False)

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.training.quantiles if self.training.loss == "quantile" else (0.5,)

    def build(self, shape: Shape) -> Model:
        network = self.network(self.config, network_shape(self.network, self.training, shape))
        if self.model.startswith(registry.WRAPPER):
            from forecast_platform.models.hcan import Hcan

            return Hcan(network, self.training, shape)
        return Model(network, self.training, shape)
