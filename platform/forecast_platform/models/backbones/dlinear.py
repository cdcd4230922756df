"""DLinear (Zeng et al., 2023): one linear map for the trend and one for the rest."""

from torch import Tensor, nn

from forecast_platform.models.backbones.presets import paper_preset
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.layers import moving_average
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Count, Settings


class DLinearConfig(Settings):
    kernel: Count = 25
    """Steps in the moving average that gives the trend."""


class DLinear(Network):
    """Splits the look-back by a moving average and maps each part linearly to the horizon."""

    Config = DLinearConfig
    presets = paper_preset(lookback=336, learning_rate=5e-3)

    def __init__(self, config: DLinearConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.kernel = config.kernel
        self.trend = nn.Linear(shape.lookback, shape.horizon)
        self.remainder = nn.Linear(shape.lookback, shape.horizon, bias=False)
        for weight in self.parameters():
            # Training stops early, so whatever noise the weights start with stays in the forecast.
            nn.init.normal_(weight, std=0.1 / shape.lookback)

    def forward(self, batch: Batch) -> Tensor:
        trend = moving_average(batch.history, self.kernel)
        return self.trend(trend) + self.remainder(batch.history - trend)
