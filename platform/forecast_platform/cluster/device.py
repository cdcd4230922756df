"""The device that a worker trains on."""

import os

import torch

from forecast_platform.errors import WorkError

LOGICAL_GPUS = "PLATFORM_LOGICAL_GPUS"


def worker_device(gpus: float) -> torch.device:
    """Ray shows a worker its own GPU alone. Falling back on the CPU would waste a GPU's price."""
    if not gpus or os.environ.get(LOGICAL_GPUS) == "1":
        return torch.device("cpu")
    try:
        torch.ones(1, device="cuda:0").add_(1).item()
    except (AssertionError, RuntimeError) as error:
        cause = (
            f"torch {torch.__version__} was built without CUDA"
            if torch.version.cuda is None
            else f"torch's CUDA {torch.version.cuda} does not run: {' '.join(str(error).split())[:300]}"
        )
        raise WorkError(
            f"A worker was given a GPU, but {cause.rstrip('.')}. Install a build of torch that the node's "
            "driver runs, or train on the CPUs with --gpus-per-worker 0."
        ) from None
    return torch.device("cuda", 0)
