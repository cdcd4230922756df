"""TiDE: a dense encoder and decoder over the look-back and projected covariates (Das et al.)."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self, cast

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Batch, Shape, Steps, project_by_replica
from forecast_platform.models.layers import Dropout, affine, by_replica, moving_average, uniform
from forecast_platform.models.network import Input, PackableNetwork
from forecast_platform.models.settings import Count, Rate, Settings


class TideConfig(Settings):
    hidden_size: Count = 256
    """The width of the dense encoder and decoder."""
    encoder_layers: Count = 1
    """Residual blocks in the encoder."""
    decoder_layers: Count = 1
    """Residual blocks in the decoder."""
    decoder_output: Count = 4
    """The width of the decoded vector of each step."""
    temporal_hidden: Count = 32
    """The hidden width of the temporal decoder."""
    temporal_width: Count = 4
    """The width to which each step's covariates are projected."""
    projection_hidden: Count = 16
    """The hidden width of that projection."""
    covariate_lookback: Count | None = 48
    """How many of the look-back's last steps the encoder sees the covariates of; null means all."""
    calendar: bool = True
    """Take calendar features as known covariates."""
    embedding_size: Annotated[int, Field(ge=0)] = 8
    """The width of a learned static attribute of each series; 0 learns none."""
    dropout: Rate = 0.3
    """Dropout in every residual block."""
    layer_norm: bool = False
    """End each residual block on a layer norm, but for the temporal decoder."""
    decompose: bool = False
    """Forecast the moving average and the remainder with a network each, and add."""
    kernel_size: Count = 25
    """The steps in that moving average."""
    temporal_decoder: bool = True
    """Join each step's decoded vector with its covariates; without it, the decoder gives the forecast."""
    residual: bool = True
    """Keep the blocks' skips and the linear map from the look-back to the horizon."""
    output_norm: bool = False
    """End the temporal decoder on a layer norm, as the paper does; only the linear map then forecasts."""

    @model_validator(mode="after")
    def _norm_leaves_a_forecast(self) -> Self:
        if self.output_norm and not (self.temporal_decoder and self.residual):
            raise ValueError("output_norm needs the temporal decoder and the residuals; leave it out")
        return self


_PUBLISHED = {
    "lookback": 720,
    "local": False,
    "temporal_width": 4,
    "projection_hidden": 64,
    "covariate_lookback": None,
    "calendar": True,
    "embedding_size": 16,
    "loss": "mse",
    "schedule": "cosine",
    "batch_size": 512,
    "epochs": 100,
    "patience": 40,
    "averaging": 0.0,
}
_COLUMNS = (
    "hidden_size",
    "encoder_layers",
    "decoder_layers",
    "decoder_output",
    "temporal_hidden",
    "dropout",
    "layer_norm",
    "learning_rate",
    "revin",
)
_TABLE_3 = {
    "traffic": (256, 1, 1, 16, 64, 0.3, False, 6.55e-5, True),
    "electricity": (1024, 2, 2, 8, 64, 0.5, True, 9.99e-4, False),
    "ettm1": (1024, 1, 1, 8, 128, 0.5, True, 8.39e-5, False),
    "ettm2": (512, 2, 2, 16, 128, 0.0, True, 2.52e-4, True),
    "etth1": (256, 2, 2, 8, 128, 0.3, True, 3.82e-5, True),
    "etth2": (512, 2, 2, 32, 16, 0.2, True, 2.24e-4, True),
    "weather": (512, 1, 1, 8, 16, 0.0, True, 3.01e-5, False),
}
_PRESETS = {name: _PUBLISHED | dict(zip(_COLUMNS, row, strict=True)) for name, row in _TABLE_3.items()}


class Tide(PackableNetwork):
    Config = TideConfig
    uses = frozenset({"calendar", "known", "past", "static"})
    gains_from_bf16 = True
    local_by_default = True
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": _PRESETS["etth1"], **_PRESETS}

    def __init__(self, config: TideConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.horizon, self.kernel = shape.horizon, config.kernel_size
        self.recent = min(config.covariate_lookback or shape.lookback, shape.lookback)
        width = config.temporal_width
        self.known, self.past = (
            ResidualBlock([columns], config.projection_hidden, width, config) if columns else None
            for columns in (shape.known, shape.past)
        )
        embedded = config.embedding_size if shape.series > 1 and not config.output_norm else 0
        self.embedding = uniform(shape.series, embedded, bound=0.05) if embedded else None
        future = width if shape.known else 0
        context = future * (self.recent + shape.horizon) + (width * self.recent if shape.past else 0)
        context += shape.static + embedded
        self.static = shape.static > 0
        self.parts = nn.ModuleList(
            _LinearMap(shape) if config.output_norm else _EncoderDecoder(config, shape, context, future)
            for _ in range(1 + config.decompose)
        )

    @classmethod
    def inputs(cls, config: TideConfig) -> frozenset[Input]:
        if config.output_norm:
            return frozenset()
        return cls.uses if config.calendar else cls.uses - {"calendar"}

    def forward(self, batch: Batch) -> Tensor:
        replicas = cast("_LinearMap | _EncoderDecoder", self.parts[0]).replicas
        history = batch.history.reshape(replicas, -1, batch.history.shape[-1])
        context, future = self._covariates(batch, replicas)
        if len(self.parts) == 1:
            forecast = self.parts[0](history, context, future)
        else:
            trend = moving_average(history, self.kernel)
            forecast = self.parts[0](trend, context, future) + self.parts[1](history - trend, context, future)
        return forecast.reshape(*batch.history.shape[:2], -1)

    def _covariates(self, batch: Batch, replicas: int) -> tuple[Tensor | None, Tensor | None]:
        """The encoder's input beside the look-back [R, M, C], and the horizon's projections [R, M, H, C]."""
        context, future = [], None
        if self.known is not None:
            known = _project(batch.known, self.known, self.recent + self.horizon, replicas)
            context.append(known.flatten(2))
            future = known[:, :, self.recent :]
        if self.past is not None:
            context.append(_project(batch.past, self.past, self.recent, replicas).flatten(2))
        if self.static:
            assert batch.static is not None
            context.append(batch.static.reshape(replicas, -1, batch.static.shape[-1]))
        if self.embedding is not None:
            # Index -1, a series that training never saw, finds the mean of those that it did.
            seen = by_replica(self.embedding, 2)
            table = torch.cat([seen, seen.mean(1, keepdim=True)], 1)
            rows = batch.series.reshape(replicas, -1, 1) % table.shape[1]
            context.append(table.gather(1, rows.expand(-1, -1, table.shape[2])))
        return torch.cat(context, -1) if context else None, future


def _project(steps: Steps | None, block: nn.Module, last: int, replicas: int) -> Tensor:
    """The projected covariates of each window's last steps: [R, M, last, width]."""
    assert steps is not None
    projected = project_by_replica(Steps(steps.table, steps.index[..., -last:]), block, replicas)
    return projected.reshape(replicas, -1, *projected.shape[2:])


class ResidualBlock(nn.Module):
    """norm(dropout(linear(ReLU(linear(x)))) + linear(x)), where x is its inputs [R, M, width] side by side.

    Each input has its own matrix, so no gradient is computed for one that needs none. That matrix holds the
    hidden layer's columns and then the skip's.
    """

    def __init__(self, inputs: Sequence[int], hidden: int, outputs: int, config: TideConfig) -> None:
        super().__init__()
        self.widths = [hidden, outputs if config.residual else 0]
        bound = sum(inputs) ** -0.5
        self.entries = nn.ParameterList(uniform(size, sum(self.widths), bound=bound) for size in inputs)
        self.entry_bias = uniform(sum(self.widths), bound=bound)
        self.exit = uniform(hidden, outputs, bound=hidden**-0.5)
        self.exit_bias = uniform(outputs, bound=hidden**-0.5)
        self.dropout = Dropout(config.dropout)
        # A norm leaves one output constant, and two outputs only their order.
        self.norm = _LayerNorm(outputs) if config.layer_norm and outputs > 2 else nn.Identity()

    def forward(self, *inputs: Tensor) -> Tensor:
        entered = by_replica(self.entry_bias, 1).unsqueeze(1)
        for x, entry in zip(inputs, self.entries, strict=True):
            entered = torch.baddbmm(entered, x, by_replica(entry, 2))
        hidden, skip = entered.split(self.widths, -1)
        output = self.dropout(affine(hidden.relu(), self.exit, self.exit_bias))
        return self.norm(output + skip if self.widths[1] else output)


class _LayerNorm(nn.LayerNorm):
    """With a scale and a shift for each replica."""

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = (part.unsqueeze(-2).to(x.dtype) for part in (self.weight, self.bias))
        return torch.addcmul(bias, F.layer_norm(x, self.normalized_shape), weight)


class TemporalDecoder(nn.Module):
    """A residual block with one output and no norm, run on every step. [R, width, M, H] to [R, M × H].

    Once it is known which hidden units are on, the block is linear in its input. Working through that linear
    map gives the same values and gradients, and leaves the wide hidden layer out of autograd.
    """

    def __init__(self, inputs: int, config: TideConfig) -> None:
        super().__init__()
        hidden = config.temporal_hidden
        self.entry = uniform(hidden, inputs + 1, bound=inputs**-0.5)
        """The last column is the bias, as in `skip`."""
        self.exit = uniform(hidden, bound=hidden**-0.5)
        self.exit_bias = nn.Parameter(torch.zeros(1))
        self.skip = uniform(1, inputs + 1, bound=inputs**-0.5) if config.residual else None
        self.dropout = Dropout(config.dropout)

    def forward(self, *inputs: Tensor) -> Tensor:
        x = torch.cat([*inputs, torch.ones_like(inputs[0][:, :1])], 1).flatten(2)
        entry = by_replica(self.entry, 2)
        with torch.no_grad():
            on = torch.bmm(entry, x).gt_(0)
        slopes = torch.bmm(entry.mT * self.exit.unsqueeze(-2), on)
        output = self.dropout((slopes * x).sum(1) + self.exit_bias)
        return output if self.skip is None else output + torch.bmm(by_replica(self.skip, 2), x).squeeze(1)


class _LinearMap(nn.Module):
    """What `output_norm` leaves of `_EncoderDecoder`: the norm of a single value is always its shift."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.linear = uniform(shape.lookback, shape.horizon, bound=1 / shape.lookback)
        self.shift = nn.Parameter(torch.zeros(1))

    @property
    def replicas(self) -> int:
        return len(by_replica(self.linear, 2))

    def forward(self, history: Tensor, context: Tensor | None, future: Tensor | None) -> Tensor:
        return affine(history, self.linear, self.shift)


class _EncoderDecoder(nn.Module):
    """Everything after the projection of the covariates. [R, M, L] to [R, M, H]."""

    def __init__(self, config: TideConfig, shape: Shape, context: int, future: int) -> None:
        super().__init__()
        hidden, self.horizon = config.hidden_size, shape.horizon
        self.first = ResidualBlock(
            [shape.lookback, context] if context else [shape.lookback], hidden, hidden, config
        )
        between = config.encoder_layers + config.decoder_layers - 2
        self.between = nn.Sequential(
            *(ResidualBlock([hidden], hidden, hidden, config) for _ in range(between))
        )
        if config.temporal_decoder:
            self.last = ResidualBlock([hidden], hidden, config.decoder_output * shape.horizon, config)
        else:
            # This block then gives the forecast itself, whose level and size a norm would remove.
            self.last = ResidualBlock(
                [hidden], hidden, shape.horizon, config.model_copy(update={"layer_norm": False})
            )
        self.temporal = (
            TemporalDecoder(config.decoder_output + future, config) if config.temporal_decoder else None
        )
        self.linear = (
            uniform(shape.lookback, shape.horizon, bound=1 / shape.lookback) if config.residual else None
        )

    @property
    def replicas(self) -> int:
        return len(by_replica(self.first.exit, 2))

    def forward(self, history: Tensor, context: Tensor | None, future: Tensor | None) -> Tensor:
        encoded = self.first(history) if context is None else self.first(history, context)
        forecast = self.last(self.between(encoded))
        if self.temporal is not None:
            steps = [forecast.unflatten(2, (-1, self.horizon)).transpose(1, 2)]
            if future is not None:
                steps.append(future.permute(0, 3, 1, 2))
            forecast = self.temporal(*steps).view(len(history), -1, self.horizon)
        return forecast if self.linear is None else forecast + torch.bmm(history, by_replica(self.linear, 2))
