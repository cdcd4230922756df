"""A forecast from a window's own levels, seasonal lags and covariates, with weights that suit the window.

The weights start as those of one linear regression, which is solved for. A small perceptron, the gate, then
learns to move them by what it sees of the window: its noise, its trend, the strength of its seasons.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from forecast_platform.models.inputs import Batch, Frame, Shape, logarithm
from forecast_platform.models.layers import Dropout, affine, by_replica, uniform
from forecast_platform.models.local.effects import Effects
from forecast_platform.models.local.lags import LagReader, tiled
from forecast_platform.models.settings import Settings

_KNOTS = 4
_EMBEDDING = 8
_MOST_EMBEDDED = 4096
"""With more series, training meets each too seldom to learn its embedding."""
_GATE_GAIN = 0.2
_OWN_STATISTICS = 9
"""Four of a window's changes, three of its zeros, its age and its height above 0."""
_LOG_OFFSET = 0.25
"""The logarithm is of the value plus this share of the window's level, so that it holds at 0."""
_NO_LOG = 1e6
_SPIKE, _DAMPING = 1.5, 0.7
"""Beyond so many mean deviations from the level, a value loses this share of its excess."""
_NEAR_FLOOR = 3.0
"""In units of a window's noise."""


def knot_basis(horizon: int) -> Tensor:
    """[H, knots] The weights of a step lie between those of two knots, spread evenly in log time."""
    knots = min(_KNOTS, horizon)
    place = torch.arange(1.0, horizon + 1).log() / math.log(max(horizon, 2)) * (knots - 1)
    return (1 - (place.unsqueeze(-1) - torch.arange(knots)).abs()).clamp(min=0)


@dataclass(frozen=True)
class Columns:
    """What the forecast of W windows is made of, in the units of `frame`."""

    frame: Frame
    """Its parts are those that no weight multiplies."""
    levels: Tensor
    """[W, C]"""
    steps: Tensor
    """[W, C, H]"""
    remainder: Tensor
    """[W, T]"""
    description: Tensor
    """[W, C] For the gate."""


class LocalForecast(nn.Module):
    start: Tensor
    """[H, C] The regression's weights: of the levels, then of the steps' columns."""
    basis: Tensor

    def __init__(self, config: Settings, shape: Shape) -> None:
        super().__init__()
        self.logarithm, self.horizon = config.local_scale == "log", shape.horizon
        self.drift = 1.0 if config.local_drift is None else config.local_drift
        self.damps_spikes = config.local_damping
        self.lookback = config.lookback or shape.lookback
        self.lags = LagReader(shape, config.local_seasons or ())
        embedded = 1 < shape.series <= _MOST_EMBEDDED
        self.embedding = uniform(shape.series, _EMBEDDING, bound=0.08) if embedded else None
        identity = _EMBEDDING * embedded + shape.static
        self.effects = Effects(shape, self.lags.season, identity) if shape.known > shape.calendar else None

        levels, steps, statistics = self.lags.sizes()
        self.levels = levels + 2
        columns = self.levels + steps + (2 + self.effects.detailed if self.effects else 0)
        inputs, width = columns + statistics + _OWN_STATISTICS + identity + 2 * shape.past, config.local_size
        self.register_buffer("start", torch.zeros(shape.horizon, columns))
        self.register_buffer("basis", knot_basis(shape.horizon).T.contiguous(), persistent=False)
        self.entry, self.entry_bias = uniform(inputs, width, bound=inputs**-0.5), uniform(width, bound=0.1)
        self.exit = nn.Parameter(torch.zeros(width, len(self.basis) * columns))
        self.exit_bias = nn.Parameter(torch.zeros(len(self.basis) * columns))
        self.dropout, self.embedding_dropout = Dropout(0.1), Dropout(0.3)

    def forward(self, batch: Batch) -> tuple[Tensor, Frame]:
        """The look-back [B, N, L] that the local forecast leaves unexplained, and that forecast's frame."""
        columns = self.columns(batch)
        levels, steps, count = columns.levels, columns.steps, self.levels
        start, windows = by_replica(self.start, 2).mT, len(levels)
        replicas = len(start)
        linear = torch.bmm(levels.view(replicas, -1, count), start[:, :count])
        linear = linear + (steps.unflatten(0, (replicas, -1)) * start[:, None, count:]).sum(2)
        if not self.training:
            # Training keeps all of the drift, or the other weights would learn it again.
            linear = linear - (1 - self.drift) * start[:, None, count - 1]
        weighted = linear.view(windows, -1) + self._gated(columns, replicas)

        frame, sizes = columns.frame, (*batch.history.shape[:2], -1)
        parts = frame.parts | {"local": frame.parts["local"] + weighted.view(sizes)}
        return columns.remainder[:, -self.lookback :].reshape(sizes), replace(frame, parts=parts)

    def _gated(self, columns: Columns, replicas: int) -> Tensor:
        """[W, H] What the gate adds, by moving each window's weights from the regression's."""
        levels, steps, count = columns.levels, columns.steps, self.levels
        values, squares = levels.detach(), steps.detach().square().mean(2)
        inputs = torch.cat([values.asinh(), (squares.sqrt() + 0.2).log(), columns.description], 1)
        hidden = affine(inputs.unflatten(0, (replicas, -1)), self.entry, self.entry_bias).relu()
        moves = affine(self.dropout(hidden), self.exit, self.exit_bias).view(len(levels), len(self.basis), -1)
        # However large a column is, a move of its weight changes the forecast by about the window's noise.
        moves = moves * (_GATE_GAIN * (1 + torch.cat([values.square(), squares], 1) / 4).rsqrt()).unsqueeze(1)
        of_levels = torch.bmm(moves[..., :count], levels.unsqueeze(2))
        return (torch.baddbmm(of_levels, moves[..., count:], steps) * self.basis).sum(1)

    def columns(self, batch: Batch) -> Columns:
        assert batch.age is not None
        assert batch.floor is not None
        history, age, floor = (part.flatten(0, 1) for part in (batch.history, batch.age, batch.floor))
        lags, reach, history = self.lags, history.shape[1], self.lags.read(history)
        inside = (lags.back <= age).float()
        centre = lags.means(history, inside, slice(4, 5))
        values, height, radius = history - centre, (centre - floor).clamp(0, _NO_LOG), None
        if self.logarithm:
            radius = (1 + _LOG_OFFSET) * height + 0.05
            values = logarithm(values, radius)
        changes = [lags.changes(values, inside, lag, slice(4, 6)) for lag in (1, lags.block)]
        by_step, by_block = (one.mean(1, keepdim=True) for one in changes)
        noise = by_block.where(by_block > 0, by_step) + 0.02 * by_step + 1e-3
        values = values / noise

        if self.damps_spikes:
            usual = _SPIKE * (lags.means(values.abs(), inside, slice(5, 6)) + 1)
            values = values.lerp(values.clamp(-usual, usual), _DAMPING)

        identity, parts, steps = self._identity(batch), dict[str, Tensor](), list[Tensor]()
        if self.effects is not None:
            # On the log scale an effect is a factor, and so grows with the level.
            size = (height / -floor).clamp(0.05, 5).where(floor.isfinite() & (floor < 0), 1.0)
            values, parts["covariates"], steps = self._without_effects(
                batch, values, inside, identity, size / noise if self.logarithm else 1 / noise
            )
        own = lags(values, inside, age)
        recent = slice(-lags.recent, None)
        description = [
            *own.statistics,
            (torch.cat(changes, 1) / noise + 0.05).log(),
            lags.means((history[:, recent] > floor + 1e-4).float(), inside[:, recent], slice(2, 7, 2)),
            (age.clamp(1, reach) / reach).log(),
            (height / noise).clamp(max=1e3).asinh() / 2,
        ]
        if identity is not None:
            description.append(identity.flatten(0, 1))
        if batch.past is not None:
            past = replace(batch.past, index=batch.past.index[..., -4 * lags.block :]).gather().flatten(0, 1)
            description += [past[:, -1], past[:, -1] - past.mean(1)]
        # The first lets a series that is near 0 be drawn to it. The constant is last.
        levels = [
            *own.levels,
            (_NEAR_FLOOR - (height / noise - _NEAR_FLOOR).abs()).relu(),
            torch.ones_like(noise),
        ]
        sizes = (*batch.history.shape[:2], -1)
        return Columns(
            Frame(
                centre.view(sizes),
                noise.view(sizes),
                {name: part.reshape(sizes) for name, part in ({"local": own.base} | parts).items()},
                None if radius is None else radius.view(sizes),
            ),
            torch.cat(levels, 1),
            torch.cat([history.new_zeros(len(history), 0, self.horizon), *own.steps, *steps], 1),
            own.remainder,
            torch.cat(description, 1),
        )

    def _without_effects(
        self, batch: Batch, values: Tensor, inside: Tensor, identity: Tensor | None, unit: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The context less the effects, the effects ahead, and columns of how both depart from the past."""
        assert self.effects is not None
        assert batch.known is not None
        effects, lags, count = self.effects, self.lags, self.effects.steps
        columns, inside = effects.covariates(batch.known), inside[:, -count:]
        effect = effects.learnt(columns, identity) * unit
        effect = effect + effects.regressed(columns, values[:, -count:], inside, lags.weights[:, 5])
        before, ahead = (effect - lags.means(effect[:, :count], inside, slice(6, 7))).tensor_split([count], 1)
        last = before[:, -lags.block :]
        covariates = columns[:, effects.calendar :][:, : effects.detailed]
        weights = (lags.weights[-count:, 3] * inside).unsqueeze(2)
        lately = torch.bmm(covariates[..., :count], weights / weights.sum(1, keepdim=True).clamp(min=1e-9))
        steps = [
            torch.stack([ahead - tiled(last, self.horizon), ahead - last.mean(1, keepdim=True)], 1),
            (covariates[..., count:] - lately) * (0.3 * unit).unsqueeze(2),
        ]
        return values - nn.functional.pad(before, (values.shape[1] - count, 0)), ahead, steps

    def _identity(self, batch: Batch) -> Tensor | None:
        """[R, M, C] A series' embedding, which is 0 if training never saw it, and its static covariates."""
        replicas, parts = len(by_replica(self.start, 2)), []
        if self.embedding is not None:
            series = batch.series.reshape(replicas, -1, 1)
            rows = by_replica(self.embedding, 2).gather(1, series.clamp(min=0).expand(-1, -1, _EMBEDDING))
            parts.append(rows * self.embedding_dropout((series >= 0).float()))
        if batch.static is not None:
            parts.append(batch.static.reshape(replicas, -1, batch.static.shape[-1]))
        return torch.cat(parts, 2) if parts else None
