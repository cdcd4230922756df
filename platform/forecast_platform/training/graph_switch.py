"""Whether to replay training steps as CUDA graphs. It imports no torch, so that a driver can pass it on."""

import os

CUDA_GRAPHS = "PLATFORM_CUDA_GRAPHS"


def graphs_wanted() -> bool:
    return os.environ.get(CUDA_GRAPHS) != "0"
