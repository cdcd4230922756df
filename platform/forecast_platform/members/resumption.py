"""Pausing a job, and going on with it on any worker."""

from dataclasses import dataclass, field

import safetensors.torch

from forecast_platform.members.arrays import packed
from forecast_platform.training.loop import Progress


@dataclass
class Resumption:
    """Given to `Trainer.run`. Checkpoints are safetensors, and cost nothing until one is asked for."""

    start: bytes = b""
    """The checkpoint to go on from."""
    seconds: float = 0.0
    """How long the training up to it took. A refit's length follows the whole."""
    keeps_last: bool = False
    """Whether the outcome is to carry the checkpoint of the last step."""
    ending: bool = False
    """Set it during a check to end the training there, with the best weights so far."""
    _progress: Progress = field(default_factory=Progress, init=False)

    def begin(self) -> Progress:
        self._progress = Progress(resumed=safetensors.torch.load(self.start) if self.start else {})
        return self._progress

    def checkpoint(self) -> bytes:
        """During a check. Empty for a kind of member that saves none, which is fitted again instead."""
        return packed(self._progress.checkpoint()) if self._progress.checkpoint else b""

    def end(self, *, can_go_on: bool) -> bytes:
        """The checkpoint that is kept, if any. The optimiser's memory is freed for the refit."""
        last = self.checkpoint() if self.keeps_last and can_go_on else b""
        self._progress.checkpoint, self._progress.resumed = None, {}
        return last
