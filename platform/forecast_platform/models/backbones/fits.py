"""FITS (Xu, Zeng and Xu, 2024): forecasting as interpolation of the spectrum."""

import math

import torch
from pydantic import Field
from torch import Tensor, nn

from forecast_platform.models.backbones.presets import paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Settings


class FitsConfig(Settings):
    cutoff: float = Field(1.0, gt=0, le=1)
    """The share of the look-back's frequencies, from the lowest, that the low-pass filter keeps."""

    learning_rate: float = Field(3e-3, gt=0)
    """Adam's peak learning rate."""


class Fits(Network):
    """One complex linear layer maps the look-back's spectrum to that of look-back and horizon together."""

    Config = FitsConfig
    presets = paper_preset(lookback=96, revin=True, learning_rate=5e-3)

    def __init__(self, config: FitsConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.lookback, self.length = shape.lookback, shape.lookback + shape.horizon
        self.kept = math.ceil(config.cutoff * (shape.lookback // 2 + 1))
        stretched = min(math.ceil(self.kept * self.length / shape.lookback), self.length // 2 + 1)
        # Real and imaginary parts lie on the last axis: safetensors and fused Adam take no complex weights.
        self.weight = nn.Parameter(torch.randn(self.kept, stretched, 2) * 0.1 / shape.lookback)
        self.bias = nn.Parameter(torch.zeros(stretched, 2))

    def forward(self, batch: Batch) -> Tensor:
        spectrum = torch.fft.rfft(batch.history, norm="ortho")[..., : self.kept]
        stretched = spectrum @ torch.view_as_complex(self.weight) + torch.view_as_complex(self.bias)
        return torch.fft.irfft(stretched, self.length, norm="ortho")[..., self.lookback :]
