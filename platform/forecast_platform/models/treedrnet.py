"""TreeDRNet: a binary tree of gated, doubly residual chains (Zhou et al.).

All the branches of all the nodes of a level run as one batch of G chains: tensors are [R × G, width, M].
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar, Self, cast

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Batch, Shape, Steps, project_by_replica
from forecast_platform.models.layers import Dropout, by_replica, uniform
from forecast_platform.models.network import Input, PackableNetwork
from forecast_platform.models.settings import Count, Rate, Settings


class TreeDRNetConfig(Settings):
    hidden_size: Count = 32
    """The width of every hidden layer."""
    tree_depth: int = Field(2, ge=1, le=6)
    """Levels of the tree."""
    branches: Count = 2
    """Branches in a node."""
    blocks: Count = 2
    """Blocks in a branch."""
    depth: Count = 1
    """Hidden layers in a block."""
    gate_depth: Count = 2
    """Layers in a gate, the last included."""
    dropout: Rate = 0.0
    """Dropout on a block's features; the paper has none."""
    covariates: bool = True
    """Mix the data's covariates into the input, by a convolution of size 1."""
    gate: bool = True
    """Let each branch select its features; without it, all see the same input."""
    tree: bool = True
    """Give each node two children; without it, the nodes form a chain."""
    residual: bool = True
    """Pass on a block's input less its backcast; without it, the backcast alone."""
    parallel: bool = False
    """Give every block of a branch the same input, and make no backcast."""

    @model_validator(mode="after")
    def _one_ablation_of_the_links(self) -> Self:
        if self.parallel and not self.residual:
            raise ValueError("parallel blocks have no backcast for residual=false to pass on; choose one")
        return self


_PAPER = {
    "hidden_size": 128,
    "tree_depth": 2,
    "depth": 2,
    "dropout": 0.0,
    "local": False,
    "revin": False,
    "loss": "mse",
    "learning_rate": 1e-4,
    "schedule": "constant",
    "batch_size": 32,
    "epochs": 100,
    "patience": 3,
    "averaging": 0.0,
}


class TreeDRNet(PackableNetwork):
    Config = TreeDRNetConfig
    uses = frozenset({"known", "past", "static"})
    emits_quantiles = True
    gains_from_bf16 = True
    local_by_default = True
    forecast_parts: ClassVar[Mapping[str, str]] = {"levels": "level_{}"}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": _PAPER,
        "paper_quantiles": _PAPER | {"loss": "quantile", "quantiles": (0.5, 0.9)},
    }

    def __init__(self, config: TreeDRNetConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.horizon, self.median = shape.horizon, shape.quantiles.index(0.5)
        self.mix = _Mix(shape) if shape.known + shape.past + shape.static else None
        length = shape.lookback + (shape.horizon if shape.known else 0)
        outputs = len(shape.quantiles) * shape.horizon
        self.levels = nn.ModuleList(
            _Level(config, 2**level if config.tree else 1, length, outputs, level == config.tree_depth - 1)
            for level in range(config.tree_depth)
        )

    @classmethod
    def inputs(cls, config: TreeDRNetConfig) -> frozenset[Input]:
        return cls.uses if config.covariates else frozenset()

    def forward(self, batch: Batch) -> Tensor:
        first, *others = self._by_level(batch)
        return sum(others, first).mT.reshape(*batch.history.shape[:2], -1, self.horizon)

    def explain(self, batch: Batch) -> dict[str, Tensor]:
        """The `levels`, which sum to the point forecast: the quantile in the median's place, once sorted."""
        sizes = (*batch.history.shape[:2], 1, -1, self.horizon)
        levels = torch.cat([forecast.mT.reshape(sizes) for forecast in self._by_level(batch)], 2)
        median = levels.sum(2, keepdim=True).argsort(-2).narrow(-2, self.median, 1)
        return {"levels": levels.take_along_dim(median, -2).squeeze(-2)}

    def covariate_weights(self) -> Tensor:
        """[C] A lone network's weights of the known, past and static columns, where the target's is 1."""
        if (mix := self.mix) is None:
            return torch.empty(0)
        return torch.cat([w[:, 0] for w in (mix.known, mix.past, mix.static) if w is not None]) / mix.target

    def _by_level(self, batch: Batch) -> list[Tensor]:
        """Each level's forecast [R, Q × H, M]."""
        x = batch.history if self.mix is None else self.mix(batch)
        replicas = len(by_replica(self.get_parameter("levels.0.forecasts.0.bias"), 3))
        remaining, forecasts = x.reshape(replicas, 1, -1, x.shape[-1]).mT.contiguous(), []
        for level in self.levels:
            remaining, forecast = level(remaining)
            forecasts.append(forecast)
        return forecasts


class _Mix(nn.Module):
    """Equation 13: one weighted sum of the target and the covariates at each step.

    With known covariates the result runs on through the horizon, where the other channels are 0.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.horizon = shape.horizon
        self.target = nn.Parameter(torch.ones(1))
        self.known, self.past, self.static = (
            nn.Parameter(torch.zeros(columns, 1)) if columns else None
            for columns in (shape.known, shape.past, shape.static)
        )

    def forward(self, batch: Batch) -> Tensor:
        target = self.target.view(-1, 1)
        x = (batch.history.reshape(len(target), -1) * target).view(batch.history.shape)
        if self.past is not None:
            x = x + _weigh(batch.past, by_replica(self.past, 2))
        if self.known is not None:
            x = F.pad(x, (0, self.horizon)) + _weigh(batch.known, by_replica(self.known, 2))
        if self.static is not None:
            assert batch.static is not None
            static = batch.static.reshape(len(target), -1, batch.static.shape[-1])
            x = x + torch.bmm(static, by_replica(self.static, 2)).view(*x.shape[:2], 1)
        return x


def _weigh(steps: Steps | None, weights: Tensor) -> Tensor:
    assert steps is not None
    return project_by_replica(steps, lambda rows: torch.bmm(rows, weights), len(weights))[..., 0]


class _Linear(nn.Module):
    """G independent linear layers for each replica."""

    def __init__(self, chains: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = uniform(chains, inputs, outputs, bound=inputs**-0.5)
        self.bias = uniform(chains, 1, outputs, bound=inputs**-0.5)

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias.flatten(0, -3).mT, self.weight.flatten(0, -3).mT, x)

    def summed(self, x: Tensor) -> Tensor:
        """The sum of each replica's G outputs, in one product: [R, outputs, M]."""
        weight, bias = by_replica(self.weight, 3).flatten(1, 2), by_replica(self.bias, 3).sum(1)
        return torch.baddbmm(bias.mT, weight.mT, x.view(len(weight), -1, x.shape[-1]))


def _perceptron(chains: int, widths: list[int]) -> nn.Sequential:
    """Linear layers, each followed by a ReLU."""
    return nn.Sequential(
        *(part for pair in pairwise(widths) for part in (_Linear(chains, *pair), nn.ReLU(True)))
    )


class _Level(nn.Module):
    """Maps the remaining inputs [R, parents, length, M] to the nodes' own and their mean forecast."""

    def __init__(self, config: TreeDRNetConfig, nodes: int, length: int, outputs: int, last: bool) -> None:
        super().__init__()
        self.nodes, self.chains, self.residual, self.last = (
            nodes,
            nodes * config.branches,
            config.residual,
            last,
        )
        chains, hidden = self.chains, config.hidden_size
        gate_widths = [length, *[hidden] * (config.gate_depth - 1), length]
        # A ReLU before the sigmoid would keep every gate at least half open.
        self.gate = _perceptron(chains, gate_widths)[:-1] if config.gate else None
        widths = [length, *[hidden] * config.depth]
        self.features = nn.ModuleList(_perceptron(chains, widths) for _ in range(config.blocks))
        self.forecasts = nn.ModuleList(_Linear(chains, hidden, outputs) for _ in range(config.blocks))
        backcasts = 0 if config.parallel else config.blocks - last
        self.backcasts = nn.ModuleList(_Linear(chains, hidden, length) for _ in range(backcasts))
        self.dropout = Dropout(config.dropout)

    def forward(self, parents: Tensor) -> tuple[Tensor | None, Tensor]:
        x = parents.unsqueeze(2).expand(-1, -1, self.chains // parents.shape[1], -1, -1).flatten(0, 2)
        if self.gate is not None:
            x = x * self.gate(x).sigmoid_()
        forecasts = []
        for block, (features, forecast) in enumerate(zip(self.features, self.forecasts, strict=True)):
            hidden = self.dropout(features(x))
            forecasts.append(cast(_Linear, forecast).summed(hidden).to(parents.dtype))
            if block < len(self.backcasts):
                backcast = self.backcasts[block](hidden)
                x = x - backcast if self.residual else backcast
        remaining = None if self.last else x.unflatten(0, (len(parents), self.nodes, -1)).mean(2)
        return remaining, sum(forecasts[1:], forecasts[0]) / self.chains
