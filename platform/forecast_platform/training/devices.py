"""What training asks of a device: seeds, bf16, repeatable kernels and memory; and what its errors mean."""

import gc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.backends import cudnn
from torch.utils import deterministic

from forecast_platform.errors import GpuFull

GPU_WAIT_SECONDS = 60.0
"""How long a worker waits for other processes to free the GPU's memory."""


def seed_device(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


def keep_freed_memory(device: torch.device) -> None:
    """Spares each step on a CPU its page faults.

    glibc returns freed memory to the system once it exceeds twice the largest block freed so far, counting
    blocks of up to 32 MiB. So this frees one of nearly that size, which it never touches.
    """
    if device.type == "cpu":
        torch.empty(31 << 20, dtype=torch.uint8)


def has_bf16(device: torch.device) -> bool:
    """Whether the device multiplies bf16 in hardware."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


@contextmanager
def in_bf16(device: torch.device) -> Iterator[None]:
    """Where the processor lacks it, oneDNN refuses layers such as an LSTM, so torch emulates it instead."""
    plain = nullcontext() if has_bf16(device) else torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
    # A CUDA graph must cast the weights at every replay, and a cached cast would be left out of it.
    with plain, torch.autocast(device.type, torch.bfloat16, cache_enabled=device.type != "cuda"):
        yield


@contextmanager
def deterministic_kernels(device: torch.device, *, strict: bool = False) -> Iterator[None]:
    """Asks CUDA for them while the block runs. An operator that has none warns, or with `strict` raises.

    Attention takes its deterministic backward pass only with `strict`.
    """
    if device.type != "cuda":
        yield
        return
    mode = torch.get_deterministic_debug_mode()
    fills = deterministic.fill_uninitialized_memory  # type: ignore[attr-defined]
    settings = cudnn.deterministic, cudnn.benchmark
    torch.set_deterministic_debug_mode(max(mode, 2 if strict else 1))
    cudnn.deterministic, cudnn.benchmark = True, False
    # Otherwise every allocation launches a kernel that fills it with NaN.
    deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        cudnn.deterministic, cudnn.benchmark = settings
        deterministic.fill_uninitialized_memory = fills  # type: ignore[attr-defined]


def runs_strictly(work: Callable[[], object], device: torch.device) -> bool:
    """Whether every operator of `work` has a deterministic kernel."""
    try:
        with deterministic_kernels(device, strict=True):
            work()
    except RuntimeError as error:
        if "use_deterministic_algorithms" not in str(error):
            raise
        return False
    return True


def empty_gpu_cache(device: torch.device) -> None:
    """Gives back what torch has cached on a GPU, which no other process can use until then."""
    if device.type == "cuda":
        torch.cuda.empty_cache()


def wait_for_share(device: torch.device, share: float, seconds: float = math.inf) -> None:
    """Until other processes leave this one at least half of its `share` of the GPU's memory.

    Raises `GpuFull` after `seconds`, or a minute at most.
    """
    end = time.monotonic() + min(seconds, GPU_WAIT_SECONDS)
    gc.collect()
    while True:
        empty_gpu_cache(device)
        free, total = torch.cuda.mem_get_info(device)
        if free + torch.cuda.memory_reserved(device) >= share * total / 2:
            return
        if time.monotonic() >= end:
            raise GpuFull
        time.sleep(1)


def is_out_of_memory(error: Exception) -> bool:
    signs = ("can't allocate memory", "CUDA error: out of memory", "_STATUS_ALLOC_FAILED")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(s in str(error) for s in signs)


def breaks_device(error: Exception, device: torch.device) -> bool:
    """Whether the CUDA context is unusable after this error, so that only a new process can go on."""
    if not is_out_of_memory(error) and (
        isinstance(error, torch.AcceleratorError) or "CUDA error" in str(error)
    ):
        return True
    try:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    except RuntimeError:
        return True
    return False
