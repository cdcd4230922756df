"""A network with what all networks share: normalisation or a local forecast, quantiles and the loss."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Batch, Frame, Shape, Steps, Target
from forecast_platform.models.layers import affine, by_replica
from forecast_platform.models.local import LocalForecast
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Settings

_LEAST_VARIANCE = 1e-5
_GAIN_BESIDE_LOCAL = 0.3
"""So that a network's random first weights do not drown the local forecast."""


def spread_of(history: Tensor) -> Tensor:
    """The standard deviation of each look-back, kept above 0. [..., L] to [..., 1]."""
    centred = history - history.mean(-1, keepdim=True)
    return torch.sqrt(centred.square().mean(-1, keepdim=True) + _LEAST_VARIANCE)


def network_shape(network: type[Network], config: Settings, shape: Shape) -> Shape:
    """Under `local`, a model reads more history than its network, and may read more covariates."""
    if not config.local:
        return shape
    inputs = network.inputs(config)
    calendar = shape.calendar * ("calendar" in inputs)
    return replace(
        shape,
        lookback=config.lookback or shape.lookback,
        context=0,
        calendar=calendar,
        known=calendar + (shape.known - shape.calendar) * ("known" in inputs),
        past=shape.past * ("past" in inputs),
        static=shape.static * ("static" in inputs),
    )


class Model(nn.Module):
    """Maps a `Batch` to [B, N, Q, H], in the units of the batch."""

    quantile_levels: Tensor
    """[Q, 1]"""

    def __init__(self, network: Network, config: Settings, shape: Shape) -> None:
        super().__init__()
        self.network, self.config, self.shape = network, config, shape
        self.median = shape.quantiles.index(0.5)
        self.replica_axis: tuple[int, ...] = ()
        """(R,) in a pack."""
        self.network_shape = network_shape(type(network), config, shape)
        needs_head = len(shape.quantiles) > 1 and not network.emits_quantiles
        self.quantile_head = _QuantileHead(self.network_shape) if needs_head else None
        self.local = LocalForecast(config, shape) if config.local else None
        self.gain = _GAIN_BESIDE_LOCAL if config.local else 1.0
        """What the network's output is multiplied by."""
        self.register_buffer("quantile_levels", torch.tensor(shape.quantiles).unsqueeze(-1), persistent=False)

    @property
    def replicas(self) -> int:
        return self.replica_axis[0] if self.replica_axis else 1

    def prepare(self, training: Sequence[Tensor]) -> None:
        self.network.prepare(training)

    def normalise(self, batch: Batch) -> tuple[Batch, Frame]:
        """The batch as the network sees it, and the frame of its forecast."""
        history, kind = batch.history, self.config.normalisation
        if self.local is not None:
            with torch.autocast("cuda" if history.is_cuda else "cpu", enabled=False):
                remainder, frame = self.local(batch)
            return self._for_network(batch, remainder.detach()), frame
        last = history[..., -1:]
        if not self.config.revin:
            return batch, Frame(torch.zeros_like(last), torch.ones_like(last))
        centre = last if kind == "last" else history.mean(-1, keepdim=True)
        if kind != "standard":
            return replace(batch, history=history - centre), Frame(centre, torch.ones_like(last))
        spread = spread_of(history)
        return replace(batch, history=(history - centre) / spread), Frame(centre, spread)

    def _for_network(self, batch: Batch, history: Tensor) -> Batch:
        """Cut to the network's own look-back and inputs."""
        shape = self.network_shape
        older = self.shape.lookback - shape.lookback

        def cut(steps: Steps | None, columns: int) -> Steps | None:
            return Steps(steps.table[:, -columns:], steps.index[..., older:]) if steps and columns else None

        known, past = cut(batch.known, shape.known), cut(batch.past, shape.past)
        return Batch(history, batch.series, known, past, batch.static if shape.static else None)

    def forward(self, batch: Batch) -> Tensor:
        batch, frame = self.normalise(batch)
        forecast = self.network(batch).to(frame.centre.dtype)
        forecast = forecast if self.local is None else self.gain * forecast
        if self.quantile_head is not None:
            forecast = self.quantile_head(batch.history, forecast)
        elif not self.network.emits_quantiles:
            forecast = forecast.unsqueeze(-2)
        elif not self.training and forecast.shape[-2] > 1:
            forecast = forecast.sort(-2).values
        return frame.restore(sum((part.unsqueeze(2) for part in frame.parts.values()), forecast))

    def loss(self, batch: Batch, target: Target, progress: float | Tensor) -> Tensor:
        """The training loss: [R] in a pack. `progress` runs from 0 to 1 over the planned steps."""
        forecast = self(batch)
        if self.local is not None and batch.floor is not None:
            # A forecast is raised to the floor in the end, so below it a target of 0 is met.
            at_floor = (target.values <= batch.floor + 1e-4).unsqueeze(2)
            forecast = forecast.maximum(batch.floor.unsqueeze(2)).where(at_floor, forecast)
        return self.forecast_loss(forecast, target)

    def forecast_loss(self, forecast: Tensor, target: Target) -> Tensor:
        errors = (target.values.unsqueeze(-2) - forecast) * target.weight.unsqueeze(-2)
        if self.config.loss == "quantile":
            levels = self.quantile_levels
            terms = 2 * torch.maximum(levels * errors, (levels - 1) * errors).mean(-2)
        elif self.config.loss == "huber":
            terms = F.huber_loss(errors, torch.zeros_like(errors), reduction="none")
        else:
            terms = errors.abs() if self.config.loss == "mae" else errors.square()
        return target.mean(terms, self.replica_axis)


class _QuantileHead(nn.Module):
    """Places the other quantiles around a point forecast by positive gaps, so that they never cross."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.median = shape.quantiles.index(0.5)
        self.gaps = nn.Linear(shape.lookback + shape.horizon, (len(shape.quantiles) - 1) * shape.horizon)
        nn.init.zeros_(self.gaps.weight)

    def forward(self, history: Tensor, point: Tensor) -> Tensor:
        weight = by_replica(self.gaps.weight, 2).mT
        inputs = torch.cat([history, point], -1).view(*weight.shape[:1], -1, weight.shape[1])
        gaps = F.softplus(affine(inputs, weight, self.gaps.bias).to(point.dtype)).view(*point.shape[:-1], -1)
        ladder = F.pad(gaps.unflatten(-1, (-1, point.shape[-1])), (0, 0, 1, 0)).cumsum(-2)
        return point.unsqueeze(-2) + ladder - ladder.narrow(-2, self.median, 1)
