"""A network of your own: platform run --import examples/own_model.py --models small_mlp,weits"""

from typing import Any, ClassVar

from torch import Tensor, nn

from forecast_platform import Batch, Network, Settings, Shape, register


class SmallMlpConfig(Settings):
    """The shared settings (look-back, RevIN, loss, learning rate...) and these."""

    hidden_size: int = 64
    dropout: float = 0.1


@register("small_mlp")
class SmallMlp(Network):
    """One hidden layer from the look-back to the horizon."""

    Config = SmallMlpConfig
    search_space: ClassVar[dict[str, Any]] = {
        "hidden_size": {"choices": [32, 64, 128]},
        "dropout": {"low": 0.0, "high": 0.5},
        "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True},
    }

    def __init__(self, config: SmallMlpConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.layers = nn.Sequential(
            nn.Linear(shape.lookback, config.hidden_size),
            nn.GELU(),
            nn.Dropout(config.dropout),
            nn.Linear(config.hidden_size, shape.horizon),
        )

    def forward(self, batch: Batch) -> Tensor:
        """From [examples, series, lookback] to [examples, series, horizon]."""
        return self.layers(batch.history)
