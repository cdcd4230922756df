"""A training step captured as a CUDA graph, which launches its hundreds of small kernels in one call."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor

from forecast_platform.models.inputs import Batch, Steps, Target

Update = Callable[[Batch, Target], Tensor]
"""One step, which gives its losses. A replay runs none of its Python, so whatever differs from step to step
must be in its arguments, or in a tensor that is changed in place."""

_WARM_UP_STEPS = 3


class GraphedStep:
    """Runs a few plain steps, captures the next, and then replays it. If that fails, the steps stay plain.

    The batches must have one shape, and the same tables of covariates.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.failure = ""
        """Why the step cannot be captured."""
        self.reset()

    @property
    def captured(self) -> bool:
        return self._graph is not None

    def reset(self) -> None:
        """Frees the graph. It must be called when the step's weights are replaced."""
        self._graph: torch.cuda.CUDAGraph | None = None
        self._inputs: list[Tensor] = []
        self._losses = torch.empty(0)
        self._warm_ups = 0

    def run(self, update: Update, batch: Batch, target: Target) -> Tensor:
        """`update` is not kept, as a cycle with its learner would hold the graph's memory until collected."""
        if self._graph is not None:
            for kept, new in zip(self._inputs, _varying(batch, target), strict=True):
                kept.copy_(new)
        elif not self.failure:
            if self._warm_ups < _WARM_UP_STEPS:
                return self._warm_up(update, batch, target)
            self._capture(update, batch, target)
        if self._graph is None:
            return update(batch, target)
        self._graph.replay()
        return self._losses.clone()

    def _warm_up(self, update: Update, batch: Batch, target: Target) -> Tensor:
        """cuBLAS, cuDNN and cuFFT set up their workspaces on first use, which a capture does not allow.

        Nor does it allow a wait for the host. The last warm-up looks for one, because torch does not fully
        recover from a capture that CUDA has invalidated.
        """
        self._warm_ups += 1
        with _on_side_stream(self._device):
            if self._warm_ups < _WARM_UP_STEPS:
                return update(batch, target)
            with _sync_warnings() as caught:
                losses = update(batch, target)
        if any("called a synchronizing" in str(warning.message) for warning in caught):
            self.failure = "the step waits for the host"
        return losses

    def _capture(self, update: Update, batch: Batch, target: Target) -> None:
        """Records the kernels, and runs none."""
        graph = torch.cuda.CUDAGraph()
        try:
            # torch.cuda.graph leaves its stream current if the capture fails, so the outer block restores it.
            with (
                _on_side_stream(self._device) as stream,
                torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"),
            ):
                losses = update(batch, target)
        except RuntimeError as error:
            self.failure = " ".join(str(error).split())[:200]
        else:
            self._graph, self._inputs, self._losses = graph, _varying(batch, target), losses


def _varying(batch: Batch, target: Target) -> list[Tensor]:
    parts = (*vars(batch).values(), *vars(target).values())
    return [part.index if isinstance(part, Steps) else part for part in parts if part is not None]


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """One for the process, as cuBLAS keeps a workspace for each stream that it has seen."""
    return torch.cuda.Stream(device)


@contextmanager
def _on_side_stream(device: torch.device) -> Iterator[torch.cuda.Stream]:
    """The default stream cannot be captured. The block's work still runs in order with what surrounds it."""
    main, side = torch.cuda.current_stream(device), _side_stream(device)
    side.wait_stream(main)
    try:
        with torch.cuda.stream(side):
            yield side
    finally:
        main.wait_stream(side)


@contextmanager
def _sync_warnings() -> Iterator[list[warnings.WarningMessage]]:
    mode = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield caught
        finally:
            torch.cuda.set_sync_debug_mode(mode)
