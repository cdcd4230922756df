"""What a network is given, and the names of its axes.

B  examples in a batch           L  steps of look-back
N  series in an example          H  steps of horizon
Q  quantiles                     C  columns of covariates
R  replicas in a pack            M  windows of one replica: B × N / R

N is 1, unless the network forecasts aligned series jointly. Values are standardised series by series.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

_STRAIGHT_FROM = 2.0
"""Beyond this logarithm, a forecast grows in a straight line."""


@dataclass(frozen=True)
class Shape:
    """The sizes that a network is built for. A kind of covariate that it does not use has size 0."""

    lookback: int
    horizon: int
    series: int = 1
    """How many series training saw."""
    group: int = 1
    """N in training."""
    season: int = 1
    calendar: int = 0
    """How many of the `known` columns, from the first, are calendar features. They lie within ±0.5."""
    known: int = 0
    past: int = 0
    static: int = 0
    quantiles: tuple[float, ...] = (0.5,)
    """Ascending, and always holding 0.5: the point forecast."""
    context: int = 0
    """For a local forecast: the steps of the target that it reads, where those are more than `lookback`."""

    @property
    def reach(self) -> int:
        """The most steps before an origin that are read."""
        return max(self.lookback, self.context)


@dataclass(frozen=True)
class Steps:
    """Covariates over the steps of each window, held as rows of a table that all windows share."""

    table: Tensor
    """[rows, C]"""
    index: Tensor
    """[B, N, steps]"""

    def gather(self) -> Tensor:
        """[B, N, steps, C]"""
        return _rows(self.table, self.index)

    def project(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function(self.gather())` for a function of one step, run once a row where windows overlap."""
        if len(self.table) < self.index.numel():
            return _rows(function(self.table), self.index)
        return function(self.gather())


def project_by_replica(steps: Steps, function: Callable[[Tensor], Tensor], replicas: int) -> Tensor:
    """`Steps.project` for a pack's function, which maps [R, rows, C] to [R, rows, width]."""
    table, index = steps.table, steps.index
    if len(table) * replicas >= index.numel():
        return (
            function(steps.gather().view(replicas, -1, table.shape[1]))
            .unflatten(1, (-1, *index.shape[1:]))
            .flatten(0, 1)
        )
    starts = torch.arange(0, replicas * len(table), len(table), device=index.device)
    rows = (index.reshape(replicas, -1) + starts.unsqueeze(1)).view(index.shape)
    return _rows(function(table.expand(replicas, -1, -1)).flatten(0, 1), rows)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).view(*index.shape, table.shape[-1])


@dataclass(frozen=True)
class Batch:
    """All that may be known at the origin of a forecast."""

    history: Tensor
    """[B, N, L], with gaps filled from the past."""
    series: Tensor
    """[B, N] Each series' index in training, or -1 for one that training never saw."""
    known: Steps | None = None
    """L + H steps: calendar features, then known-future covariates."""
    past: Steps | None = None
    """L steps."""
    static: Tensor | None = None
    """[B, N, C]"""
    age: Tensor | None = None
    """[B, N, 1] How many steps before the origin are the series' own, and not padding."""
    floor: Tensor | None = None
    """[B, N, 1] What 0 is, for a series that was never negative; else minus infinity."""


@dataclass(frozen=True)
class Frame:
    """The units in which a network forecasts a window, and what its forecast is added to."""

    centre: Tensor
    spread: Tensor
    """Both [B, N, 1], in the units of the batch."""
    parts: dict[str, Tensor] = field(default_factory=dict)
    """Each [B, N, H], in spreads."""
    radius: Tensor | None = None
    """[B, N, 1] On a log scale: how far below the centre its pole lies."""

    def restore(self, values: Tensor) -> Tensor:
        """[B, N, any, steps] in spreads from the centre, to the units of the batch."""
        centre, spread = self.centre.unsqueeze(2), self.spread.unsqueeze(2)
        if self.radius is None:
            return torch.addcmul(centre, values, spread)
        radius = self.radius.unsqueeze(2)
        logs = values * (spread / radius)
        kept = logs.clamp(max=_STRAIGHT_FROM)
        return torch.addcmul(centre, radius, kept.expm1() + math.exp(_STRAIGHT_FROM) * (logs - kept))

    def left_of(self, values: Tensor) -> Tensor:
        """[B, N, H] What the parts leave of these values, in spreads."""
        values = values - self.centre
        if self.radius is not None:
            values = logarithm(values, self.radius)
        return values / self.spread - sum(self.parts.values())


def logarithm(values: Tensor, radius: Tensor) -> Tensor:
    """Of values less their centre. Near 0 it changes nothing, and with a very large radius, nowhere."""
    return radius * (values / radius).clamp(min=-0.99).log1p()


@dataclass(frozen=True)
class Target:
    """What a forecast is trained against."""

    values: Tensor
    """[B, N, H], 0 where not observed."""
    observed: Tensor
    """[B, N, H], 0.0 where not observed; else 1.0 or, under `--weight`, the row's weight."""
    weight: Tensor
    """[B, N, 1] Errors are multiplied by this before the loss."""

    @property
    def least_squares_weight(self) -> Tensor:
        """[B, N, 1] `weight` times the root of the steps' mean weight, for a fit of whole windows."""
        steps = (self.observed > 0).sum(-1, keepdim=True).clamp(min=1)
        return self.weight * (self.observed.sum(-1, keepdim=True) / steps).sqrt()

    def mean(self, terms: Tensor, replica_axis: tuple[int, ...] = ()) -> Tensor:
        """The mean of [B, N, H] terms over the observed steps: for each replica, given that axis."""
        observed = self.observed.reshape(*replica_axis, -1)
        return (terms.reshape(observed.shape) * observed).sum(-1) / observed.sum(-1).clamp(min=1.0)
