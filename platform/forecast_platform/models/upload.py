"""Copying an array to a device without waiting for it."""

import numpy as np
import torch
from torch import Tensor

_MOST_PINNED = 1 << 26
"""Bytes. Anything larger is a table that is copied once, and torch would keep its pinned memory for good."""


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """The array on the device. A copy from pinned memory joins the GPU's queue, so the host does not wait."""
    # Arrays from Ray's object store are read-only, which torch does not support.
    tensor = torch.from_numpy(array if array.flags.writeable else array.copy())
    if device.type == "cuda" and array.nbytes <= _MOST_PINNED:
        return tensor.contiguous().pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
