"""The contract that a network meets."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.settings import Frozen, Settings

Input = Literal["calendar", "known", "past", "static"]
Joint = Literal["never", "optional", "required"]


class Network(nn.Module):
    """Maps a `Batch` to a forecast [B, N, H]. Normalisation and the loss are added around it.

    Whatever it learns must be in its `state_dict`, in tensors whose shapes follow from `config` and `shape`.
    """

    Config: ClassVar[type[Frozen]] = Settings
    uses: ClassVar[frozenset[Input]] = frozenset()
    """The inputs that it takes beside the history."""
    joint: ClassVar[Joint] = "never"
    """Whether it sees aligned series together. `optional` takes any N; `required` the N of training."""
    emits_quantiles: ClassVar[bool] = False
    """Whether it returns [B, N, Q, H], one forecast for each of `shape.quantiles`."""
    gains_from_bf16: ClassVar[bool] = False
    """Whether it trains faster under bf16 autocast on a processor that has it."""
    local_by_default: ClassVar[bool] = False
    """Whether it forecasts what a local forecast leaves, unless its settings say otherwise."""
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """Named groups of settings."""
    search_space: ClassVar[Mapping[str, Any] | None] = None
    """For a user's network: the `settings` part of a search space."""
    forecast_parts: ClassVar[Mapping[str, str]] = {}
    """The entries of `explain` that together add up to the point forecast, each with what one of its parts
    is called in the table of components. `{}` stands for the part's number."""

    def __init__(self, config: Any, shape: Shape) -> None:
        super().__init__()

    @classmethod
    def inputs(cls, config: Any) -> frozenset[Input]:
        """Those of `uses` that it takes under these settings."""
        return cls.uses

    def forward(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def prepare(self, training: Sequence[Tensor]) -> None:
        """Fit buffers before training, from each series' standardised training part (NaN in gaps)."""

    def explain(self, batch: Batch) -> dict[str, Tensor]:
        """Named parts of the input [B, N, parts, L] or of the forecast [B, N, parts, H]."""
        return {}


class PackableNetwork(Network):
    """A network that also runs as a pack, with a leading replica axis on all of its `state_dict`.

    Nothing may pass from one replica to another, and its only randomness is the shared `Dropout`.
    """

    @classmethod
    def can_pack(cls, config: Any) -> bool:
        return True
