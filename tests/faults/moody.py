"""A user's network that misbehaves to order. Commands load it with --import."""

import os
import signal
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import ClassVar

import torch

from forecast_platform import Network, Settings, register


class MoodyConfig(Settings):
    orders: str = ""
    """The folder of a `faults.running.Orders`."""


@register("moody")
class Moody(Network):
    """A linear map. Each training draws the next ticket as it begins, and does what is ordered for that."""

    Config = MoodyConfig
    search_space: ClassVar = {"learning_rate": {"low": 1e-3, "high": 1e-2, "log": True}}

    def __init__(self, config, shape):
        super().__init__(config, shape)
        self.orders, self.seed, self.fault = config.orders, torch.initial_seed(), None
        self.linear = torch.nn.Linear(shape.lookback, shape.horizon)

    def forward(self, batch):
        if self.training and self.orders and self.fault is None:
            self.fault = self._begin(Path(self.orders))
        if self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fault == "exhaust":
            torch.empty(2**58, dtype=torch.uint8)
        return self.linear(batch.history) * (torch.nan if self.fault == "diverge" else 1)

    def _begin(self, folder):
        for ticket in count():
            with suppress(FileExistsError):
                (folder / f"ticket-{ticket}").symlink_to(str(self.seed))
                break
        while ticket >= int((folder / "gate").read_text()):
            time.sleep(0.05)
        fault = folder / f"fault-{ticket}"
        return fault.read_text() if fault.exists() else "none"
