"""WEITS: doubly residual stacks, each infused with one wavelet band of the look-back (Guo, Sun and Wu)."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor, nn

from forecast_platform.errors import suggest
from forecast_platform.models.inputs import Batch, Shape, project_by_replica
from forecast_platform.models.layers import by_replica
from forecast_platform.models.network import Input, PackableNetwork
from forecast_platform.models.settings import Count, Rate, Settings
from forecast_platform.models.weits.convolution import BatchNorm, CausalConvolution, Pooling
from forecast_platform.models.weits.stacks import DenseStack, InformerStack
from forecast_platform.models.weits.wavelets import WAVELETS, Mode, WaveletBands

_LONG_LOOKBACK = 120
_LONGEST_PATCH = 24
_EFFECT_GAIN = 10.0
"""An effect is one weight, which would otherwise take thousands of steps to grow."""
_FIXED_BY_VARIANT: dict[int, tuple[str, float]] = {2: ("stacks", 2), 4: ("alpha", 1.0)}
_ADDED_SETTINGS = {"ridge": False, "covariates": False, "informer_patch": 1}
"""The settings that format 1 lacks, each with the value that gives the network of that time."""


class WeitsConfig(Settings):
    variant: int = Field(1, ge=1, le=4)
    """1: dense stacks. 2: two Informers. 3: an Informer, then dense stacks. 4: dense, with `alpha` 1."""
    alpha: float = Field(0.35, ge=0, le=1)
    """The share of a stack's input that is its wavelet band; the rest is the residual."""
    stacks: int = Field(4, ge=1, le=12)
    """Stacks, and so bands: one more than the levels of the decomposition."""
    wavelet: str = "haar"
    """A discrete wavelet of PyWavelets, such as haar, db2 or sym4."""
    wavelet_mode: Mode = "symmetric"
    """How the decomposition extends the look-back past its ends."""
    convolution: Literal["dilated", "plain", "max_pool", "average_pool"] = "dilated"
    """What each stack first applies to its input."""
    kernel_size: Count = 3
    """The size of that convolution or pool."""
    shrinking_kernels: bool = False
    """Give the last stack `kernel_size`, and each earlier one 2 more than the next."""
    batch_norm: bool = False
    """Batch-normalise the convolution's output."""
    blocks: Count = 2
    """Blocks in a dense stack."""
    depth: Count = 1
    """Layers in a block's trunk."""
    head_depth: Annotated[int, Field(ge=0)] = 0
    """Layers from the trunk to the backcast's coefficients, and to the forecast's."""
    hidden_size: Count = 32
    """The width of those layers."""
    dropout: Rate = 0.05
    """Dropout after each layer of a trunk, and in an Informer."""
    initialisation: Literal["small", "xavier"] = "small"
    """Xavier's, or with a tenth of it where a dense stack meets the look-back and the horizon."""
    ridge: bool = True
    """Without `local`, add the forecast of a ridge regression, so that the stacks learn the rest."""
    informer_size: Count = 32
    """The width of an Informer stack."""
    informer_patch: Count | None = None
    """Steps in an Informer stack's token; null takes a season or an equal part of one, up to 24 steps."""
    heads: Count = 4
    """Attention heads of an Informer stack."""
    encoder_layers: Count = 2
    """Encoder layers of an Informer stack."""
    decoder_layers: Count = 1
    """Decoder layers of an Informer stack."""
    covariates: bool = True
    """Learn an effect for each known covariate, which the paper does not."""

    @property
    def adds_ridge(self) -> bool:
        return self.ridge and not self.local

    @model_validator(mode="before")
    @classmethod
    def _as_stored(cls, given: dict[str, Any]) -> dict[str, Any]:
        """A stored recipe names every setting that there was, so one that it lacks was added since."""
        own = WeitsConfig.model_fields.keys() - Settings.model_fields.keys() - _ADDED_SETTINGS.keys()
        return _ADDED_SETTINGS | given if own <= given.keys() else given

    @field_validator("wavelet")
    @classmethod
    def _known_wavelet(cls, name: str) -> str:
        if name not in WAVELETS:
            raise ValueError(
                f"it is not a discrete wavelet that rebuilds its input. {suggest(name, WAVELETS)}"
            )
        return name

    @model_validator(mode="after")
    def _fit_variant(self) -> Self:
        if self.variant in (2, 3) and self.informer_size % self.heads:
            raise ValueError(f"informer_size={self.informer_size} must be a multiple of heads={self.heads}")
        if self.variant in _FIXED_BY_VARIANT:
            name, value = _FIXED_BY_VARIANT[self.variant]
            if getattr(self, name) not in (value, WeitsConfig.model_fields[name].default):
                raise ValueError(f"variant {self.variant} means {name}={value:g}; leave {name} out")
            # The settings are frozen, and must record what is built.
            object.__setattr__(self, name, value)
        return self


class Weits(PackableNetwork):
    ridge: Tensor | None
    """[L, H] Ridge's map of the look-back. Its columns sum to 1, so it holds under any normalisation."""

    Config = WeitsConfig
    uses = frozenset({"known"})
    local_by_default = True
    forecast_parts: ClassVar[Mapping[str, str]] = {"stacks": "stack_{}", "covariates": "covariates"}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            "lookback": 720,
            "local": False,
            "alpha": 0.35,
            "stacks": 4,
            "blocks": 5,
            "depth": 3,
            "head_depth": 1,
            "hidden_size": 16,
            "dropout": 0.1,
            "batch_norm": True,
            "initialisation": "xavier",
            "ridge": False,
            "revin": False,
            "loss": "mse",
            "learning_rate": 1e-4,
            "schedule": "linear",
            "warmup": 0.1,
            "batch_size": 128,
            "epochs": 100,
            "patience": 50,
            "averaging": 0.0,
            "covariates": False,
        }
    }

    def __init__(self, config: WeitsConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.alpha = config.alpha
        self.bands = WaveletBands(shape.lookback, config.stacks, config.wavelet, config.wavelet_mode)
        self.convolutions = nn.ModuleList(_convolution(config, shape, i) for i in range(config.stacks))
        self.stacks = nn.ModuleList(_stack(config, shape, i) for i in range(config.stacks))
        self.register_buffer(
            "ridge", torch.zeros(shape.lookback, shape.horizon) if config.adds_ridge else None
        )
        self.effects = nn.Parameter(torch.zeros(shape.known, 1)) if shape.known else None

    @classmethod
    def inputs(cls, config: WeitsConfig) -> frozenset[Input]:
        return cls.uses if config.covariates and not config.local else frozenset()

    @classmethod
    def can_pack(cls, config: WeitsConfig) -> bool:
        return config.variant in (1, 4)

    def forward(self, batch: Batch) -> Tensor:
        adjusted, effect = self._without_effect(batch)
        first, *others = self._run(adjusted)[1]
        forecast = sum(others, first).mT
        if self.ridge is not None:
            history = adjusted.reshape(*forecast.shape[:2], -1)
            with torch.autocast("cuda" if history.is_cuda else "cpu", enabled=False):
                forecast = torch.baddbmm(forecast, history, by_replica(self.ridge, 2))
        forecast = forecast.reshape(*adjusted.shape[:2], -1)
        return forecast if effect is None else forecast + effect

    def explain(self, batch: Batch) -> dict[str, Tensor]:
        """The wavelet `bands` sum to the look-back; the `stacks` and any `covariates`, to the forecast.

        Each stack is credited with ridge's forecast from its band.
        With covariates, their effect on the look-back follows the bands, as one more.
        """
        history, effect = self._without_effect(batch)
        bands, forecasts = self._run(history)
        parts = {"bands": bands, "stacks": torch.stack(forecasts)}
        if self.ridge is not None:
            parts["stacks"] = parts["stacks"] + self.ridge.mT @ bands
        sizes = (*batch.history.shape[:2], len(bands), -1)
        parts = {name: part.permute(1, 3, 0, 2).reshape(sizes) for name, part in parts.items()}
        if effect is not None:
            parts["bands"] = torch.cat([parts["bands"], (batch.history - history).unsqueeze(2)], 2)
            parts["covariates"] = effect.unsqueeze(2)
        return parts

    def _without_effect(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        """The look-back less the known covariates' effect, and that effect over the horizon."""
        if self.effects is None or batch.known is None:
            return batch.history, None
        weights = _EFFECT_GAIN * by_replica(self.effects, 2)
        effect = project_by_replica(batch.known, lambda rows: torch.bmm(rows, weights), len(weights))[..., 0]
        before, ahead = effect.to(batch.history.dtype).tensor_split([batch.history.shape[-1]], -1)
        mean = before.mean(-1, keepdim=True)
        return batch.history - before + mean, ahead - mean

    def _run(self, history: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Each stack's band [stacks, R, L, M] and forecast [R, H, M]."""
        stack = self.stacks[0]
        replicas = len(by_replica(stack.entry, 2)) if isinstance(stack, DenseStack) else 1
        columns = history.flatten(0, 1).T.contiguous()
        bands = self.bands(columns).unflatten(2, (replicas, -1)).transpose(1, 2)
        residual = (
            columns.unflatten(1, (replicas, -1)).transpose(0, 1).clone(memory_format=torch.contiguous_format)
        )
        forecasts = []
        for band, convolution, stack in zip(bands, self.convolutions, self.stacks, strict=True):
            infused = band if self.alpha == 1 else residual.lerp_(band, self.alpha)
            remaining, forecast = stack(convolution(infused), infused)
            forecasts.append(forecast.to(history.dtype))
            residual = residual if remaining is None else remaining
        return bands, forecasts


def _convolution(config: WeitsConfig, shape: Shape, index: int) -> nn.Module:
    kernel = config.kernel_size + (2 * (config.stacks - 1 - index) if config.shrinking_kernels else 0)
    dilations = (1, 2, 4) if shape.lookback < _LONG_LOOKBACK else (1, 2, 4, 8)
    layer: nn.Module
    if config.convolution == "dilated":
        layer = CausalConvolution(kernel, dilations)
    elif config.convolution == "plain":
        layer = CausalConvolution(kernel, [1] * len(dilations))
    else:
        layer = Pooling(kernel, config.convolution)
    return nn.Sequential(layer, BatchNorm()) if config.batch_norm else layer


def _patch(shape: Shape) -> int:
    """Where a patch divides the season, a step keeps its place in the token from one season to the next."""
    most = max(1, min(_LONGEST_PATCH, shape.lookback // 4))
    return max((steps for steps in range(2, most + 1) if shape.season % steps == 0), default=most)


def _stack(config: WeitsConfig, shape: Shape, index: int) -> nn.Module:
    backcast = config.alpha < 1 and index < config.stacks - 1
    if config.variant == 2 or (config.variant == 3 and index == 0):
        return InformerStack(
            shape,
            backcast=backcast,
            patch=config.informer_patch or _patch(shape),
            hidden_size=config.informer_size,
            heads=config.heads,
            encoder_layers=config.encoder_layers,
            decoder_layers=config.decoder_layers,
            dropout=config.dropout,
        )
    gain = 0.1 if config.initialisation == "small" else 1.0
    return DenseStack(
        shape,
        backcast=backcast,
        blocks=config.blocks,
        width=config.hidden_size,
        depth=config.depth,
        head_depth=config.head_depth,
        gain=gain,
        forecast_gain=0.0 if config.ridge or config.local else gain,
        dropout=config.dropout,
    )
