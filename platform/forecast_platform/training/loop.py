"""The one training loop. It counts steps, checks on validation, and keeps the best weights."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Literal

import torch

from forecast_platform.errors import WorkError
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.corruption import corrupt
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.optimiser import AdamW, learning_rate
from forecast_platform.training.records import Check
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of

_AVERAGE_EVERY = 4


class Diverged(WorkError):
    """Training left the finite numbers, or came close."""


@dataclass
class Progress:
    """Filled in as training goes, so that it survives a failure."""

    curve: list[Check] = field(default_factory=list)
    steps: int = 0
    best_step: int = 0
    ending: Literal["done", "pruned", "out of time"] = "done"


class Learner:
    """A model, its optimiser, its batches, and the moving average of its weights."""

    def __init__(
        self,
        recipe: Recipe,
        dataset: WindowDataset,
        seed: int,
        bootstrap: Literal["block", "none"],
        ranks: Ranks,
    ) -> None:
        self.dataset, self.ranks, self.config = dataset, ranks, recipe.training
        shape = shape_of(recipe, dataset.problem)
        _seed(seed, dataset.device)
        self.model = recipe.build(shape).to(dataset.device)
        self.model.prepare(dataset.training_values())
        _seed(seed + 1 + ranks.rank, dataset.device)
        self.sampler = Sampler(dataset.problem, shape, bootstrap, seed)

        config = self.config
        epoch = math.ceil(self.sampler.examples / config.batch_size)
        self.planned = config.epochs * epoch if config.epochs else config.max_steps
        self.check_every = epoch if config.epochs else config.check_every
        self.steps = 0

        self._weights: list[torch.Tensor] = [
            weight for weight in self.model.parameters() if weight.requires_grad
        ]
        self._optimiser = AdamW(self._weights, config.weight_decay)
        self._bf16 = config.precision == "bf16" or (
            config.precision == "auto" and recipe.network.gains_from_bf16 and has_bf16(dataset.device)
        )
        self._kept = copy.deepcopy(self.model).eval()
        self._averages: list[torch.Tensor] = [
            weight for weight in self._kept.parameters() if weight.requires_grad
        ]

    def step(self) -> torch.Tensor:
        """One optimiser step. The loss stays on the device, so nothing waits for it."""
        config, dataset, shape = self.config, self.dataset, self.model.shape
        indices = self.sampler.draw(config.batch_size, self.ranks.rank, self.ranks.size)
        batch = dataset.batch(indices, shape, shape.group)
        target = dataset.target(indices, batch.history, config.weighting)
        if config.corruption != "none":
            batch = replace(batch, history=corrupt(batch.history, config.corruption, config.corruption_level))
        with _in_bf16(dataset.device) if self._bf16 else torch.autocast(dataset.device.type, enabled=False):
            loss = self.model.loss(batch, target, self.steps / self.planned)
        self._optimiser.zero_grad()
        loss.backward()
        self.ranks.average(weight.grad for weight in self._weights if weight.grad is not None)
        if config.clip:
            torch.nn.utils.clip_grad_norm_(self._weights, config.clip, foreach=True)
        self._optimiser.step(learning_rate(config, self.steps, self.planned))
        self.steps += 1
        if config.averaging and self.steps % _AVERAGE_EVERY == 0:
            # The average starts with a short memory, so that the random first weights are soon forgotten.
            decay = min(config.averaging, self.steps / (self.steps + 10)) ** _AVERAGE_EVERY
            self._move_average(1 - decay)
        return loss.detach()

    @torch.no_grad()
    def current(self) -> Model:
        """The model to check and to keep, in eval mode. The next step may change it."""
        if not self.config.averaging or self.steps < _AVERAGE_EVERY:
            self._move_average(1.0)
        self.ranks.average(buffer for buffer in self.model.buffers() if buffer.is_floating_point())
        for kept, live in zip(self._kept.buffers(), self.model.buffers(), strict=True):
            kept.copy_(live)
        return self._kept

    @torch.no_grad()
    def _move_average(self, share: float) -> None:
        torch._foreach_lerp_(self._averages, self._weights, share)


def train(
    learner: Learner,
    judge: Callable[[Model], float],
    progress: Progress,
    on_check: Callable[[Check], bool],
    out_of_time: Callable[[], bool],
) -> Model:
    """Train until `judge`, lower being better, stops improving; return the best model that it saw."""
    ranks, best_score, best_state, stale = learner.ranks, math.inf, None, 0
    while learner.steps < learner.planned and stale < learner.config.patience and progress.ending == "done":
        losses = []
        for _ in range(min(learner.check_every, learner.planned - learner.steps)):
            losses.append(learner.step())
            progress.steps = learner.steps
            if ranks.size == 1 and out_of_time():
                break
        loss = float(ranks.total(torch.stack(losses).mean())) / ranks.size
        if not math.isfinite(loss):
            raise Diverged(f"The training loss was {loss} by step {learner.steps}.")

        model = learner.current()
        check = Check(step=learner.steps, loss=loss, score=judge(model))
        progress.curve.append(check)
        stale += 1
        if check.score < best_score or best_state is None:
            best_score, best_state, stale = check.score, copy.deepcopy(model.state_dict()), 0
            progress.best_step = check.step
        if ranks.any(ranks.rank == 0 and not on_check(check)):
            progress.ending = "pruned"
        elif ranks.any(out_of_time()) and learner.steps < learner.planned:
            progress.ending = "out of time"
    model.load_state_dict(best_state or {})
    return model


def train_for(learner: Learner, steps: int) -> Model:
    """Train for a known number of steps, with no validation."""
    for _ in range(steps):
        learner.step()
    model = learner.current()
    if not all(weight.isfinite().all() for weight in model.parameters()):
        raise Diverged("The weights of the refit are not finite.")
    return model


def has_bf16(device: torch.device) -> bool:
    """Whether the device multiplies bf16 in hardware."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


@contextmanager
def _in_bf16(device: torch.device) -> Iterator[None]:
    """Where the processor lacks it, oneDNN refuses layers such as an LSTM, so torch emulates it instead."""
    plain = nullcontext() if has_bf16(device) else torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
    with plain, torch.autocast(device.type, torch.bfloat16):
        yield


def _seed(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
