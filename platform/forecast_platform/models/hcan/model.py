"""HCAN (Sun et al., 2025): a hierarchy of classifiers around any backbone's forecast."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import Any, cast

import torch
from pydantic import Field, create_model
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.hcan.evidence import (
    classify,
    inconsistency,
    lower_bounds,
    misleading_evidence,
    uncertainty_aware_loss,
)
from forecast_platform.models.inputs import Batch, Shape, Target
from forecast_platform.models.model import Model
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Count, Frozen

_PAPER = {
    "loss": "mse",
    "batch_size": 32,
    "averaging": 0.0,
    "hcan.levels": 3,
    "hcan.branching": 2,
    "hcan.hidden_size": 512,
    "hcan.classification": 1.0,
    "hcan.alpha": 1.0,
    "hcan.beta": 1.0,
    "hcan.gamma": 1.0,
}
_HIGHEST_RATE = 1e-3


class HcanConfig(Frozen):
    levels: int = Field(default=3, ge=1, le=8)
    """Levels of the hierarchy, with 1, 2, 4... classes. 1 is the backbone alone."""
    branching: int = Field(default=2, ge=2)
    """Into how many classes the finest level splits each class of the level above."""
    hidden_size: Count = 512
    """The width of each level's features."""
    classification: float = Field(default=0.01, ge=0)
    """The weight of the uncertainty-aware classification loss; 0 leaves it out."""
    alpha: float = Field(default=0.01, ge=0)
    """The weight of the loss on the offset within a class; 0 leaves it out."""
    beta: float = Field(default=0.01, ge=0)
    """The weight of the consistency loss between levels; 0 leaves it out."""
    gamma: float = Field(default=1.0, gt=0)
    """The weight of the forecast's own loss."""
    attention: bool = True
    """Fuse the levels' features by attention across series; otherwise concatenate them."""

    @property
    def classes(self) -> tuple[int, ...]:
        """How many classes each level below the first has, from coarse to fine."""
        above = [2**level for level in range(self.levels - 1)]
        return (*above[1:], above[-1] * self.branching) if above else ()


def config_around(backbone: type[Frozen]) -> type[Frozen]:
    """The backbone's settings, with the wrapper's under `hcan`."""
    batch_size = backbone.model_fields["batch_size"].default
    if not getattr(backbone, "counts_origins", False):
        batch_size = min(max(batch_size // 4, 8), 32)
    return create_model(
        f"Hcan{backbone.__name__}",
        __base__=backbone,
        batch_size=(
            Count,
            Field(batch_size, description="Origins a step, each with all its aligned series."),
        ),
        hcan=(HcanConfig, HcanConfig()),
    )


def presets_around(backbone: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """The backbone's presets, with the wrapper's part of `paper`."""
    paper = {**backbone.get("paper", {}), **_PAPER}
    if paper.get("learning_rate", 0) > _HIGHEST_RATE:
        paper["learning_rate"] = _HIGHEST_RATE
    return {**backbone, "paper": paper}


class Hcan(Model):
    """Refines a backbone's forecast with features that also learn to classify each step's value."""

    bounds: Tensor
    """[series + 1, K] Where the finest classes start. The last row serves series that training never saw."""

    def __init__(self, network: Network, config: Any, shape: Shape) -> None:
        super().__init__(network, config, shape)
        self.settings: HcanConfig = config.hcan
        classes = self.settings.classes
        levels = nn.ModuleList(_Level(self.settings, count, shape.horizon) for count in classes)
        self.levels = cast(Sequence[_Level], levels)
        self.fusion = _Fusion(self.settings, shape.horizon) if classes else None
        finest = max(classes, default=1)
        normal = [NormalDist().inv_cdf(max(k / finest, 1e-3)) for k in range(finest)]
        self.register_buffer("bounds", torch.tensor(normal).repeat(shape.series + 1, 1))

    def prepare(self, training: Sequence[Tensor]) -> None:
        super().prepare(training)
        for bounds, values in zip(self.bounds[:-1], training, strict=True):
            observed = values[~values.isnan()]
            if len(observed):
                bounds.copy_(lower_bounds(observed, len(bounds)))

    def forward(self, batch: Batch) -> Tensor:
        return self._forecast_and_features(batch)[0]

    def loss(self, batch: Batch, target: Target, progress: float | Tensor) -> Tensor:
        settings = self.settings
        forecast, features = self._forecast_and_features(batch)
        finest = self.bounds[batch.series]
        terms, evidences = torch.zeros_like(target.values), []
        for level, feature in zip(self.levels, features, strict=True):
            bounds = finest[..., :: finest.shape[-1] // level.classes]
            label = classify(target.values, bounds)
            if level.evidence is not None:
                evidence = F.softplus(level.evidence(feature).float())
                evidences.append(evidence)
                if settings.classification:
                    wrong = progress * misleading_evidence(evidence, label)
                    terms = terms + settings.classification * (
                        uncertainty_aware_loss(evidence, label) + wrong
                    )
            if level.offsets is not None:
                offset = target.values - bounds.gather(-1, label.squeeze(-2))
                error = offset - level.offsets(feature).gather(-2, label).squeeze(-2)
                terms = terms + settings.alpha * (error * target.weight).square()
        if settings.beta:
            terms = terms + settings.beta * sum(inconsistency(*pair) for pair in pairwise(evidences))
        return target.mean(terms) + settings.gamma * self.forecast_loss(forecast, target)

    def _forecast_and_features(self, batch: Batch) -> tuple[Tensor, list[Tensor]]:
        forecast = super().forward(batch)
        if self.fusion is None:
            return forecast, []
        point = forecast[..., self.median, :]
        features = [level.features(point) for level in self.levels]
        # Every quantile moves with the median, so they cannot cross.
        return forecast + self.fusion(point, features).unsqueeze(-2), features


class _Level(nn.Module):
    """One level's features, and the heads that train them: [B, N, M] to [B, N, K, H]."""

    def __init__(self, settings: HcanConfig, classes: int, horizon: int) -> None:
        super().__init__()

        def head() -> nn.Module:
            linear = nn.Linear(settings.hidden_size, classes * horizon)
            return nn.Sequential(linear, nn.Unflatten(-1, (classes, horizon)))

        self.classes = classes
        self.features = nn.Linear(horizon, settings.hidden_size)
        self.evidence = head() if settings.classification or (settings.beta and settings.levels > 2) else None
        self.offsets = head() if settings.alpha else None


class _Fusion(nn.Module):
    """What hierarchy-aware attention adds to the backbone's forecast (equation 7). It starts at 0."""

    def __init__(self, settings: HcanConfig, horizon: int) -> None:
        super().__init__()
        self.attention, width = settings.attention, settings.hidden_size
        self.temporal = nn.Linear(horizon, width)
        self.project = nn.Linear(width if self.attention else width * settings.levels, horizon)
        self.output = nn.Linear(horizon, horizon)
        """The paper's last layer, less the identity."""
        for weight in (*self.project.parameters(), *self.output.parameters()):
            nn.init.zeros_(weight)

    def forward(self, point: Tensor, features: list[Tensor]) -> Tensor:
        temporal = self.temporal(point)
        if self.attention:
            fine, coarse = torch.cat(features[1:] or features, -1), torch.cat(features[:-1] or features, -1)
            fused = (fine @ coarse.transpose(-1, -2) * fine.shape[-1] ** -0.5).softmax(-1) @ temporal
        else:
            fused = torch.cat([*features, temporal], -1)
        added = self.project(fused)
        return added + self.output(added + point)
