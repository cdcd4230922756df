"""CUDA's rules on a CPU. A tensor that is sent to `GPU` stays on the host, with a tag on its storage.

It then reports that device, may not meet a tensor of the host, and has no `numpy()`. Whatever would make the
host wait is counted. A graph records operators and replays them with no Python, as a real one does kernels.
This knows nothing of CUDA's own kernels: their results, their speed, or a wait inside one.
"""

import traceback
import warnings
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

GPU = torch.device("cuda", 0)
_PROPERTIES = {"device": GPU, "is_cuda": True, "is_cpu": False}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_READ_BY_HOST = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


def place_of(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "place", "cpu")


def _tagged(tensor, place):
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage().place = place
    return tensor


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    return [t for part in value for t in _tensors(part)] if isinstance(value, list | tuple) else []


class Gpu:
    """The state of the emulated device."""

    def __init__(self):
        self.syncs = []
        """The line of the product that made each."""
        self.replays = self.emptied = 0
        self.free = self.total = 2**34
        self.sync_debug_mode = 0
        self.capturing = None
        self.new_tensors = None
        """Where the call that is running puts them, if it says."""

    def sync(self):
        if self.capturing:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        if self.sync_debug_mode == "warn":
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
        frames = (frame for frame, _ in traceback.walk_stack(None))
        ours = (f for f in frames if "forecast_platform" in f.f_code.co_filename)
        self.syncs.append(next((f"{f.f_code.co_filename}:{f.f_lineno}" for f in ours), "a test"))


class _Calls(TorchFunctionMode):
    """Answers for the device, and keeps its name from reaching torch."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        on_gpu = any(place_of(tensor) == "cuda" for tensor in _tensors([args, *kwargs.values()]))
        if name == "__get__":
            wanted = getattr(func.__self__, "__name__", "")
            return _PROPERTIES[wanted] if on_gpu and wanted in _PROPERTIES else func(*args)
        if name in ("numpy", "__array__") and on_gpu:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "tolist" and on_gpu:
            self.gpu.sync()
        if name == "pin_memory":
            return _tagged(args[0].clone(), "pinned")
        if name == "__deepcopy__":
            with _disable_current_modes():
                return _tagged(func(*args), place_of(args[0]))
        if name == "cpu":
            return self._moved(args[0], "cpu", None, False)
        if name == "to":
            device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args[1:], **kwargs)
            if len(args) > 1 and isinstance(args[1], Tensor):
                return self._moved(args[0], place_of(args[1]), dtype, non_blocking)
            if device is not None and device.type != "meta":
                return self._moved(args[0], device.type, dtype, non_blocking)
        place = "cuda" if on_gpu else None
        if kwargs.get("device") is not None and name != "_parse_to":
            place = torch.device(kwargs["device"]).type
            kwargs["device"] = "cpu" if place == "cuda" else kwargs["device"]
        generator = kwargs.get("generator")
        if generator is not None and generator.on_gpu != (place == "cuda"):
            raise RuntimeError("The generator is for another device")
        self.gpu.new_tensors = place
        try:
            return func(*args, **kwargs)
        finally:
            self.gpu.new_tensors = None

    def _moved(self, tensor, place, dtype, non_blocking):
        if (place == "cuda") == (place_of(tensor) == "cuda"):
            return tensor.to(dtype or tensor.dtype)
        if not (non_blocking and place_of(tensor) == "pinned") or self.gpu.capturing:
            self.gpu.sync()
        return _tagged(tensor.to(dtype or tensor.dtype, copy=True), place)


class _Operators(TorchDispatchMode):
    """Sees the backward pass too."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpu, name, kwargs = self.gpu, func.overloadpacket.__name__, kwargs or {}
        inputs = _tensors([args, *kwargs.values()])
        on_gpu = any(place_of(tensor) == "cuda" for tensor in inputs)
        if name == "lift_fresh" and gpu.new_tensors == "cuda":
            # Python's numbers become a tensor. A single one travels as a kernel's argument.
            if args[0].ndim:
                gpu.sync()
            return _tagged(args[0], "cuda")
        if on_gpu and name != "_has_compatible_shallow_copy_type":
            self._check(func, name, args, inputs)
        graph = gpu.capturing if on_gpu or gpu.new_tensors == "cuda" else None
        result = graph.record(func, args, kwargs) if graph else func(*args, **kwargs)
        if name != "copy_" and (
            gpu.new_tensors != "cpu" if on_gpu else gpu.new_tensors == "cuda" and not inputs
        ):
            for tensor in _tensors(result):
                _tagged(tensor, "cuda")
        return result

    def _check(self, func, name, args, inputs):
        strays = any(place_of(tensor) != "cuda" and tensor.ndim for tensor in inputs)
        if name in _INDEXING and place_of(args[0]) == "cuda":
            waits = strays or any(index.dtype == torch.bool for index in _tensors(args[1]))
        elif name == "copy_":
            waits = strays or place_of(args[0]) != "cuda"
        elif strays:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        else:
            waits = bool(_READ_BY_HOST.intersection(func.tags))
        if waits:
            self.gpu.sync()


class _Graph:
    def __init__(self, gpu):
        self.gpu, self.operators, self.before = gpu, [], {}

    def record(self, func, args, kwargs):
        def fixed(value):
            """A kernel keeps the address of what is on the device, and the value of what is not."""
            if isinstance(value, Tensor):
                return value.detach() if place_of(value) == "cuda" else value.detach().clone()
            return [fixed(part) for part in value] if isinstance(value, list | tuple) else value

        for tensor in _tensors([args, *kwargs.values()]):
            storage = tensor.untyped_storage()
            if storage not in self.before:
                self.before[storage] = storage.clone()
        call = fixed(args), {key: fixed(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        if not (func.is_view or torch.Tag.inplace_view in func.tags):
            outputs = [tensor.detach() for tensor in _tensors(result)]
            self.operators.append((func, *call, outputs, torch.is_grad_enabled()))
        return result

    @contextmanager
    def capture(self):
        """A capture runs nothing, so what it changed is put back."""
        self.gpu.sync()
        self.gpu.capturing = self
        try:
            with torch.random.fork_rng([]):
                yield
        finally:
            self.gpu.capturing = None
            with _disable_current_modes():
                for storage, content in self.before.items():
                    storage.copy_(content)

    def replay(self):
        self.gpu.replays += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            for func, args, kwargs, outputs, grad_enabled in self.operators:
                with torch.set_grad_enabled(grad_enabled):
                    for kept, new in zip(outputs, _tensors(func(*args, **kwargs)), strict=True):
                        if kept.data_ptr() != new.data_ptr():
                            kept.copy_(new)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_gpu = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device="cpu"):
        pass


@contextmanager
def emulated_cuda():
    gpu, stream = Gpu(), SimpleNamespace(wait_stream=lambda _: None)
    autocast, grouped = torch.autocast, Optimizer._group_tensors_by_device_and_dtype
    functions = {
        "current_device": lambda: 0,
        "device": nullcontext,
        "manual_seed": lambda _: None,
        "get_rng_state": lambda _: None,
        "set_rng_state": lambda *_: None,
        "is_bf16_supported": lambda **_: False,
        "synchronize": lambda *_: gpu.sync(),
        "empty_cache": lambda: setattr(gpu, "emptied", gpu.emptied + 1),
        "mem_get_info": lambda _: (gpu.free, gpu.total),
        "memory_reserved": lambda _: 0,
        "Stream": lambda _: stream,
        "current_stream": lambda _: stream,
        "stream": nullcontext,
        "get_sync_debug_mode": lambda: gpu.sync_debug_mode,
        "set_sync_debug_mode": lambda mode: setattr(gpu, "sync_debug_mode", mode),
        "CUDAGraph": lambda: _Graph(gpu),
        "graph": lambda graph, **_: graph.capture(),
    }

    def by_device(lists):
        groups = grouped(lists).items()
        return {(group[0][0][0].device, dtype): group for (_, dtype), group in groups}

    with pytest.MonkeyPatch.context() as patch:
        for name, function in functions.items():
            patch.setattr(torch.cuda, name, function)
        patch.setattr(torch.backends.cudnn, "is_acceptable", lambda _: False)
        patch.setattr(torch, "Generator", _Generator)
        patch.setattr(torch, "autocast", lambda _, *args, **kwargs: autocast("cpu", *args, **kwargs))
        patch.setattr(Optimizer, "_group_tensors_by_device_and_dtype", staticmethod(by_device))
        with _Calls(gpu), _Operators(gpu):
            yield gpu
