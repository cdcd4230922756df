"""The families of pretrained models. Another is a subclass of `Family`, and an entry in `FAMILIES`."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from forecast_platform.evaluation.distribution import DECILES

_MEDIAN = DECILES.index(0.5)


@dataclass(frozen=True)
class Group:
    """Series that are forecast together, on the CPU. NaN marks a gap, or the steps before a series began."""

    history: Tensor
    """[N, L]"""
    past: Tensor
    """[rows, L] The past covariates of them all."""
    known: Tensor
    """[rows, L + H]"""

    @property
    def rows(self) -> int:
        return len(self.history) + len(self.past) + len(self.known)

    @property
    def length(self) -> int:
        return self.history.shape[1]


@dataclass(frozen=True)
class Family(ABC):
    """How to run the models of one architecture. `config` is a model's config.json."""

    config: Mapping[str, Any]

    name: ClassVar[str]
    mark: ClassVar[tuple[str, str]]
    """The key and the value of config.json that tell this family."""
    packages: ClassVar[Mapping[str, str]]
    """The distributions that it needs, by the module that each installs."""
    takes_gaps: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = False
    """Whether it reads covariates and other series. If not, each group is one series' history."""

    @property
    @abstractmethod
    def longest_history(self) -> int: ...

    @abstractmethod
    def classes(self) -> tuple[Any, Any]:
        """Those of its configuration and of its network, as `transformers` loads them."""

    @abstractmethod
    def tokens(self, length: int, horizon: int) -> int:
        """What one row passes through the network. Time is taken to follow it."""

    @abstractmethod
    def forecast(self, network: Any, groups: Sequence[Group], horizon: int) -> Tensor:
        """[series of all the groups, deciles, H], on the CPU."""


class ChronosBolt(Family):
    name = "Chronos-Bolt"
    mark = ("chronos_pipeline_class", "ChronosBoltPipeline")
    packages: ClassVar = {"chronos": "chronos-forecasting", "transformers": "transformers"}
    takes_gaps = True

    @property
    def longest_history(self) -> int:
        return int(self.config["chronos_config"]["context_length"])

    def classes(self) -> tuple[Any, Any]:
        from chronos.chronos_bolt import ChronosBoltModelForForecasting
        from transformers import T5Config

        return T5Config, ChronosBoltModelForForecasting

    def tokens(self, length: int, horizon: int) -> int:
        sizes = self.config["chronos_config"]
        return _unrolled(horizon, sizes["prediction_length"]) * (length // sizes["input_patch_size"] + 2)

    def forecast(self, network: Any, groups: Sequence[Group], horizon: int) -> Tensor:
        from chronos import ChronosBoltPipeline

        return _deciles(ChronosBoltPipeline(network), [group.history[0] for group in groups], horizon)


class Chronos2(ChronosBolt):
    name = "Chronos-2"
    mark = ("chronos_pipeline_class", "Chronos2Pipeline")
    takes_groups = True

    def classes(self) -> tuple[Any, Any]:
        from chronos import Chronos2Model
        from chronos.chronos2.config import Chronos2CoreConfig

        return Chronos2CoreConfig, Chronos2Model

    def tokens(self, length: int, horizon: int) -> int:
        sizes = self.config["chronos_config"]
        patch = sizes["input_patch_size"]
        reach = patch * sizes.get("max_output_patches", 1)
        patches = math.ceil(length / patch) + 1 + math.ceil(min(horizon, reach) / patch)
        return _unrolled(horizon, reach) * patches

    def forecast(self, network: Any, groups: Sequence[Group], horizon: int) -> Tensor:
        from chronos import Chronos2Pipeline

        inputs, rows = [self.prepared(group) for group in groups], sum(group.rows for group in groups)
        return _deciles(Chronos2Pipeline(network), inputs, horizon, batch_size=rows)

    @staticmethod
    def prepared(group: Group) -> dict[str, Any]:
        """The library's `PreparedInput`. Its rows attend to each other, as a batch's do in cross-learning."""
        before, ahead = group.known[:, : group.length], group.known[:, group.length :]
        unknown = torch.full((group.rows - len(ahead), ahead.shape[1]), torch.nan)
        return {
            "context": torch.cat([group.history, group.past, before]),
            "future_covariates": torch.cat([unknown, ahead]),
            "n_targets": len(group.history),
            "n_covariates": len(group.past) + len(ahead),
            "n_future_covariates": len(ahead),
        }


class TimesFm(Family):
    name = "TimesFM 2.5"
    mark = ("model_type", "timesfm2_5")
    packages: ClassVar = {"transformers": "transformers"}

    @property
    def longest_history(self) -> int:
        return int(self.config["context_length"])

    def classes(self) -> tuple[Any, Any]:
        from transformers import TimesFm2_5Config, TimesFm2_5ModelForPrediction

        return TimesFm2_5Config, TimesFm2_5ModelForPrediction

    def tokens(self, length: int, horizon: int) -> int:
        passes = math.ceil(horizon / self.config["horizon_length"])
        return int(passes * math.ceil(length / self.config["patch_length"]))

    def forecast(self, network: Any, groups: Sequence[Group], horizon: int) -> Tensor:
        """Past the steps of one pass, it goes on from its median, and its quantiles are kept as far apart."""
        histories, patch = (
            [group.history[0].to(network.device) for group in groups],
            network.config.patch_length,
        )
        parts: list[Tensor] = []
        for _ in range(0, horizon, network.config.horizon_length):
            longest = min(max(map(len, histories)), self.longest_history)
            # Standardised values have no natural sign. The second, mirrored pass would double the time.
            deciles = network(
                histories,
                forecast_context_len=patch * math.ceil(longest / patch),
                truncate_negative=False,
                force_flip_invariance=False,
            ).full_predictions.mT[:, 1:]
            median = deciles[:, _MEDIAN, None]
            if parts:
                earlier = (parts[-1] - parts[-1][:, _MEDIAN, None]).mean(-1, keepdim=True)
                deciles = torch.where((deciles - median).abs() < earlier.abs(), median + earlier, deciles)
            parts.append(deciles)
            histories = [torch.cat(pair) for pair in zip(histories, median[:, 0], strict=True)]
        return torch.cat(parts, -1)[..., :horizon].cpu()


FAMILIES: tuple[type[Family], ...] = (Chronos2, ChronosBolt, TimesFm)


def _unrolled(horizon: int, reach: int) -> int:
    """Chronos's passes for a horizon: beyond the `reach` of one, it follows each decile."""
    return 1 + len(DECILES) * (math.ceil(horizon / reach) - 1)


def _deciles(pipeline: Any, inputs: list[Any], horizon: int, **options: Any) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "We recommend keeping prediction length")
        forecasts, _ = pipeline.predict_quantiles(inputs, horizon, list(DECILES), **options)
    return torch.cat([one.reshape(-1, horizon, len(DECILES)) for one in forecasts]).mT
