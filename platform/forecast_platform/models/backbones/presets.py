"""What the backbones' `paper` presets share: the training of the baselines in HCAN's paper."""

from collections.abc import Mapping
from typing import Any

_TRAINING = {
    "loss": "mse",
    "revin": False,
    "schedule": "halving",
    # The paper's batch is 32 origins, and most of its files have 7 series.
    "batch_size": 224,
    "epochs": 10,
    "patience": 3,
    "averaging": 0.0,
}
FULL_TRANSFORMER = {
    "lookback": 96,
    "hidden_size": 512,
    "heads": 8,
    "depth": 2,
    "decoder_depth": 1,
    "expansion": 4,
    "factor": 3,
    "dropout": 0.05,
    "learning_rate": 1e-4,
}
"""The size of Informer and Autoformer."""


def paper_preset(**own: Any) -> Mapping[str, Mapping[str, Any]]:
    return {"paper": _TRAINING | own}
