"""What training asks of a device: seeds, bf16 and repeatable kernels; and what its errors mean."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.backends import cudnn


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
    with plain, torch.autocast(device.type, torch.bfloat16):
        yield


@contextmanager
def deterministic_kernels(device: torch.device) -> Iterator[None]:
    """Asks CUDA for them while the block runs. An operator that has none warns, and runs all the same."""
    if device.type != "cuda":
        yield
        return
    mode, settings = torch.get_deterministic_debug_mode(), (cudnn.deterministic, cudnn.benchmark)
    torch.set_deterministic_debug_mode(max(mode, 1))
    cudnn.deterministic, cudnn.benchmark = True, False
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        cudnn.deterministic, cudnn.benchmark = settings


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
