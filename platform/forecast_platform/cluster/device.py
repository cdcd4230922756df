"""The device that a worker trains on."""

import os
import time

import torch

from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.training.devices import GPU_WAIT_SECONDS, is_out_of_memory

LOGICAL_GPUS = "PLATFORM_LOGICAL_GPUS"


def worker_device(gpus: float, wait: float = GPU_WAIT_SECONDS) -> torch.device:
    """The GPU that Ray gave this worker. Falling back on the CPU would waste a GPU's price in silence.

    Raises `GpuFull` if, for `wait` seconds, other processes leave no room to start CUDA.
    """
    if not gpus or _logical():
        return torch.device("cpu")
    end = time.monotonic() + wait
    while not _starts():
        if time.monotonic() >= end:
            raise GpuFull
        time.sleep(1)
    return torch.device("cuda", torch.cuda.current_device())


def _starts() -> bool:
    """False if the GPU's memory is full."""
    try:
        torch.ones(1, device="cuda").add_(1).item()
    except (AssertionError, RuntimeError) as error:
        if is_out_of_memory(error):
            return False
        cause = (
            f"torch {torch.__version__} was built without CUDA"
            if torch.version.cuda is None
            else f"torch's CUDA {torch.version.cuda} does not run: {' '.join(str(error).split())[:300]}"
        )
        raise WorkError(
            f"A worker was given a GPU, but {cause.rstrip('.')}. Install a build of torch that the node's "
            "driver runs, or train on the CPUs with --gpus-per-worker 0."
        ) from None
    return True


def collective_backend(gpus: float) -> str:
    """Train would pick NCCL for any GPU, even a logical or a shared one, where it fails."""
    return "nccl" if gpus == 1 and not _logical() else "gloo"


def _logical() -> bool:
    return os.environ.get(LOGICAL_GPUS) == "1"
