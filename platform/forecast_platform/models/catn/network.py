"""CATN (He et al., 2022): series grouped by a tree, then cross attention between the groups.

Features are [B, K, L, D]: K nodes of the tree, each with D features at every step.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.catn.clustering import Merge, cluster, distances, top_nodes
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import Dropout
from forecast_platform.models.network import Input, Network
from forecast_platform.models.settings import Count, Rate, Settings


class CatnConfig(Settings):
    counts_origins: ClassVar[bool] = True

    hidden_size: int = Field(32, ge=2, multiple_of=2)
    """The width of the node and edge embeddings, and of the LSTM's two directions together."""
    level: Count = 4
    """The level of the tree whose nodes interact. The root is level 1, so level 4 has 8 nodes."""
    filters: Count = 8
    """Filters in each node's convolution."""
    kernel: Count = 3
    """Steps that a filter spans."""
    dropout: Rate = 0.1
    """Dropout on the pooled features."""
    tree: bool = True
    """Group the series by the tree; otherwise every node is a linear map of all the series."""
    convolution: bool = True
    """Add local features from a convolution to the LSTM's."""
    attention: bool = True
    """Re-weight and pool the nodes by cross attention; otherwise average them."""
    correlate: Literal["features", "steps"] = "features"
    """What cross attention correlates: features, as in the paper's equations, or steps, as in its text."""
    highway: bool = True
    """Add a linear map from each series' own look-back to its forecast."""
    calendar: bool = True
    """Join an embedding of the calendar to each node."""

    batch_size: Count = 32
    """Origins a step, each with all the series."""
    learning_rate: float = Field(3e-3, gt=0)
    """Adam's peak learning rate."""
    max_steps: Count = 1000
    """The most optimiser steps."""

    @classmethod
    def default_lookback(cls, suggested: int, horizon: int) -> int:
        return min(suggested, 168)


class Catn(Network):
    """Forecasts aligned series jointly, from the nodes at one level of a tree that clusters them."""

    Config = CatnConfig
    uses = frozenset({"calendar"})
    joint = "required"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            "lookback": 12,
            "batch_size": 64,
            "hidden_size": 32,
            "level": 4,
            "loss": "mse",
            "revin": False,
            "highway": False,
            "dropout": 0.0,
            "averaging": 0.0,
        }
    }

    def __init__(self, config: CatnConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.series, width = shape.group, config.hidden_size
        nodes = 2 ** (min(config.level, self.series.bit_length()) - 1)
        self.marks = shape.calendar if config.calendar else 0
        time_width = max(width // 4, 1) if self.marks else 0
        self.embedding = (_TreeEmbedding if config.tree else _FlatEmbedding)(self.series, nodes, width)
        self.time = nn.Linear(self.marks, time_width) if self.marks else None
        self.encoders = nn.ModuleList(_GlobalLocal(config, width + time_width) for _ in range(nodes))
        features = width + config.convolution
        attends = config.attention and nodes > 1
        self.attention = _CrossAttention(shape.lookback, features, config.correlate) if attends else None
        self.dropout = Dropout(config.dropout)
        self.to_horizon = nn.Linear(shape.lookback, shape.horizon)
        self.to_series = nn.Linear(features, self.series)
        self.highway = nn.Linear(shape.lookback, shape.horizon, bias=False) if config.highway else None
        if self.highway is not None:
            nn.init.zeros_(self.highway.weight)

    @classmethod
    def inputs(cls, config: CatnConfig) -> frozenset[Input]:
        return cls.uses if config.calendar else frozenset()

    def prepare(self, training: Sequence[Tensor]) -> None:
        self._check_count(len(training))
        if isinstance(self.embedding, _TreeEmbedding):
            self.embedding.plant(cluster(distances([values.cpu().numpy() for values in training])))

    def merges(self) -> list[Merge]:
        """The tree as SciPy gives one: merge i joins two children at a height and makes node N + i."""
        if not isinstance(self.embedding, _TreeEmbedding):
            return []
        pairs, heights = self.embedding.pairs.tolist(), self.embedding.heights.tolist()
        return [(left, right, height) for (left, right), height in zip(pairs, heights, strict=True)]

    def forward(self, batch: Batch) -> Tensor:
        self._check_count(batch.history.shape[1])
        # Weights belong to particular series, so put the series in training's order and back again.
        order = batch.series.argsort(dim=1, stable=True).unsqueeze(-1)
        history = batch.history.take_along_dim(order, 1)
        nodes = self.embedding(history.transpose(1, 2)).unbind(2)
        if self.time is not None and batch.known is not None:
            time = self.time(batch.known.table[batch.known.index[:, 0, : history.shape[-1]], : self.marks])
            nodes = [torch.cat([node, time], -1) for node in nodes]
        features = torch.stack([encode(node) for encode, node in zip(self.encoders, nodes, strict=True)], 1)
        pooled = features.mean(1) if self.attention is None else self.attention(features)
        ahead = self.to_horizon(self.dropout(pooled).transpose(1, 2))
        forecast = self.to_series(ahead.transpose(1, 2)).transpose(1, 2)
        if self.highway is not None:
            forecast = forecast + self.highway(history)
        return forecast.take_along_dim(order.argsort(1), 1)

    def _check_count(self, series: int) -> None:
        if series != self.series:
            raise InputError(
                f"This catn model forecasts {self.series} aligned series jointly, and was given {series}. "
                "Give it the series that it was trained on, or use a model that takes each series alone."
            )


class _FlatEmbedding(nn.Sequential):
    """Values [B, L, N] to nodes [B, L, K, D], with no tree."""

    def __init__(self, series: int, nodes: int, width: int) -> None:
        super().__init__(nn.Linear(series, nodes * width), nn.Unflatten(-1, (nodes, width)))


class _TreeEmbedding(nn.Module):
    """Values [B, L, N] to nodes [B, L, K, D]: each parent mixes its two children (equations 4 and 5)."""

    pairs: Tensor
    """[N − 1, 2] The children of each merge."""
    heights: Tensor
    """[N − 1]"""
    sizes: Tensor
    """[2N − 2] How many series lie under each edge. Merge i has the edges 2i and 2i + 1."""
    above: Tensor
    """[2N − 1] The next edge up from each edge. The last entry means none: the chosen level is reached."""
    first: Tensor
    """[N] The edge up from each leaf."""
    owner: Tensor
    """[N] The node at the chosen level that holds each leaf."""

    def __init__(self, series: int, nodes: int, width: int) -> None:
        super().__init__()
        self.series, self.nodes = series, nodes
        self.scale = nn.Parameter(torch.randn(series, width))
        self.shift = nn.Parameter(torch.zeros(series, width))
        self.edges = nn.Parameter(torch.zeros(series - 1, 2, width)) if nodes < series else None
        balanced = [(2 * merge, 2 * merge + 1, 0.0) for merge in range(series - 1)]
        for name, table in self._tables(balanced).items():
            self.register_buffer(name, table)

    def plant(self, merges: Sequence[Merge]) -> None:
        for name, table in self._tables(merges).items():
            self.get_buffer(name).copy_(table)

    def _tables(self, merges: Sequence[Merge]) -> dict[str, Tensor]:
        pairs, none = [merge[:2] for merge in merges], 2 * len(merges)
        size = [1] * self.series
        for left, right in pairs:
            size.append(size[left] + size[right])
        owner = {node: place for place, node in enumerate(top_nodes(merges, self.nodes))}
        edge_up = dict.fromkeys(owner, none)
        above = [none] * (none + 1)
        for merge, pair in reversed(list(enumerate(pairs))):
            if (parent := self.series + merge) in owner:
                for edge, child in enumerate(pair, 2 * merge):
                    owner[child], edge_up[child], above[edge] = owner[parent], edge, edge_up[parent]
        return {
            "pairs": torch.tensor(pairs, dtype=torch.long).view(-1, 2),
            "heights": torch.tensor([merge[2] for merge in merges]),
            "sizes": torch.tensor([size[child] for pair in pairs for child in pair], dtype=torch.long),
            "above": torch.tensor(above),
            "first": torch.tensor([edge_up[leaf] for leaf in range(self.series)]),
            "owner": torch.tensor([owner[leaf] for leaf in range(self.series)]),
        }

    def forward(self, values: Tensor) -> Tensor:
        held = self.owner.unsqueeze(-1) == torch.arange(self.nodes, device=values.device)
        shares = held.unsqueeze(-1) * self._shares().unsqueeze(1)
        nodes = values @ (shares * self.scale.unsqueeze(1)).flatten(1)
        return nodes.unflatten(-1, (self.nodes, -1)) + (shares * self.shift.unsqueeze(1)).sum(0)

    def _shares(self) -> Tensor:
        """[N, D] Each leaf's share of its node: the product of the edge weights on the way up."""
        if self.edges is None:
            return torch.ones_like(self.scale)
        # With the sizes added, a node starts as the mean of its leaves. Halves would lose the deep ones.
        logs = (self.edges + self.sizes.view(-1, 2, 1).log()).log_softmax(1)
        logs, above = F.pad(logs.flatten(0, 1), (0, 0, 0, 1)), self.above
        for _ in range(self.series.bit_length()):  # Each round doubles the length of path that is summed.
            logs, above = logs + logs.index_select(0, above), above[above]
        return logs.index_select(0, self.first).exp()


class _GlobalLocal(nn.Module):
    """One node's bidirectional LSTM, and beside it the mean of its convolution's filters (equation 6)."""

    def __init__(self, config: CatnConfig, inputs: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, config.hidden_size // 2, batch_first=True, bidirectional=True)
        self.convolution = nn.Conv1d(inputs, config.filters, config.kernel) if config.convolution else None

    def forward(self, node: Tensor) -> Tensor:
        states, _ = self.lstm(node)
        if self.convolution is None:
            return states
        padded = F.pad(node.transpose(1, 2), (self.convolution.kernel_size[0] - 1, 0))
        return torch.cat([states, self.convolution(padded).relu().mean(1).unsqueeze(-1)], -1)


class _CrossAttention(nn.Module):
    """Re-weights each node against every other (equations 7 to 9), and pools them (10) to [B, L, D]."""

    def __init__(self, steps: int, features: int, correlate: str) -> None:
        super().__init__()
        self.axis = -1 if correlate == "features" else -2
        self.fusion = nn.Linear(features if correlate == "features" else steps, 1)
        self.pooling = nn.Linear(features, 1)

    def forward(self, features: Tensor) -> Tensor:
        nodes = features.shape[1]
        unit = F.normalize(features.movedim(self.axis, -1), dim=-2, eps=1e-6)
        # The fusion layer is linear, so applying it first spares forming each pair's correlation map.
        scores = torch.einsum("bati,bot->baoi", unit, unit @ self.fusion.weight[0]) + self.fusion.bias
        others = 1 - torch.eye(nodes, device=features.device)
        attention = (scores.tanh().softmax(-1) * others.unsqueeze(-1)).sum(2) / (nodes - 1)
        weighted = features * (1 + attention.unsqueeze(-2).movedim(-1, self.axis))
        return (self.pooling(weighted.mean(2, keepdim=True)).tanh().softmax(1) * weighted).sum(1)
