"""A pack in training: its weights, its optimiser, its batches, and the moving average of its weights."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from forecast_platform.models.inputs import Batch, Target
from forecast_platform.models.layers import Dropout, MaskOffsets
from forecast_platform.models.model import Model
from forecast_platform.models.packs import pack, selected
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.corruption import corrupt
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.devices import has_bf16, in_bf16, keep_freed_memory, seed_device
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.optimiser import AdamW, clip_by_replica, learning_rate
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of

_AVERAGE_EVERY = 4


class Learner:
    """Trains one replica for each seed, in step. A network that cannot pack takes one, and stays lone."""

    def __init__(
        self,
        recipe: Recipe,
        dataset: WindowDataset,
        seeds: Sequence[int],
        bootstrap: Literal["block", "none"] = "none",
        ranks: Ranks | None = None,
        starts: Sequence[Mapping[str, Tensor]] = (),
    ) -> None:
        """`starts` has, for each seed, the entries of its `state_dict` that are not to start at random."""
        self.dataset, self.ranks, self.config = dataset, ranks or Ranks(alone=True), recipe.training
        config, device, shape = self.config, dataset.device, shape_of(recipe, dataset.problem)
        models, values = [], dataset.training_values()
        for seed, start in zip_longest(seeds, starts):
            seed_device(seed, device)
            models.append(recipe.build(shape).to(device))
            models[-1].prepare(values)
            if start:
                models[-1].load_state_dict(start, strict=False)
        if recipe.can_pack:
            model = pack(models)
        else:
            (model,) = models
        noise_seeds = [seed + 1 + self.ranks.rank for seed in seeds]
        seed_device(noise_seeds[0], device)
        self._offsets = MaskOffsets(noise_seeds, device)
        self._generators = [torch.Generator(device).manual_seed(seed) for seed in noise_seeds]
        self.samplers = [Sampler(dataset.problem, shape, bootstrap, seed) for seed in seeds]
        self.replicas = list(range(len(seeds)))
        """For each row of the pack, the place of its seed."""

        epoch = math.ceil(self.samplers[0].examples / config.batch_size)
        self.planned = config.epochs * epoch if config.epochs else config.max_steps
        self.check_every = epoch if config.epochs else config.check_every
        self.steps = 0

        self._bf16 = config.precision == "bf16" or (
            config.precision == "auto" and recipe.network.gains_from_bf16 and has_bf16(device)
        )
        keep_freed_memory(device)
        self._adopt(model, copy.deepcopy(model).eval())
        self._optimiser = AdamW(self._weights, config.weight_decay)

    def step(self) -> Tensor:
        """One optimiser step. The losses [R] stay on the device, so nothing waits for them."""
        config, device = self.config, self.dataset.device
        batch, target = self.draw()
        with in_bf16(device) if self._bf16 else torch.autocast(device.type, enabled=False):
            losses = self._loss(batch, target, self.steps / self.planned)
        self._optimiser.zero_grad()
        losses.sum().backward()
        if config.clip:
            clip_by_replica(self._weights, config.clip, len(self.replicas))
        self._optimiser.step(learning_rate(config, self.steps, self.planned))
        self.steps += 1
        if self.steps < _AVERAGE_EVERY:
            self._move_average(1.0)
        elif config.averaging and self.steps % _AVERAGE_EVERY == 0:
            # The average starts with a short memory, so that the random first weights are soon forgotten.
            decay = min(config.averaging, self.steps / (self.steps + 10)) ** _AVERAGE_EVERY
            self._move_average(1 - decay)
        return losses.detach().view(-1)

    def draw(self) -> tuple[Batch, Target]:
        """The next batch of each replica, one after the other, in one gather."""
        config, shape, ranks = self.config, self.model.shape, self.ranks
        numbers = [sampler.numbers(config.batch_size, ranks.rank, ranks.size) for sampler in self.samplers]
        indices = self.samplers[0].windows(np.concatenate(numbers))
        batch = self.dataset.batch(indices, shape, shape.group, fixed_tables=bool(self.model.replica_axis))
        target = self.dataset.target(indices, batch.history, config.weighting)
        if config.corruption != "none":
            parts = zip(batch.history.chunk(len(self.replicas)), self._generators, strict=True)
            corrupted = [corrupt(part, config.corruption, config.corruption_level, g) for part, g in parts]
            batch = replace(batch, history=torch.cat(corrupted))
        return batch, target

    @torch.no_grad()
    def current(self) -> Model:
        """The model to check and to keep, in eval mode. The next step may change it."""
        if not self.config.averaging:
            self._move_average(1.0)
        self.ranks.average(buffer for buffer in self.model.buffers() if buffer.is_floating_point())
        for kept, live in zip(self._kept.buffers(), self.model.buffers(), strict=True):
            kept.copy_(live)
        return self._kept

    def keep(self, rows: Sequence[int]) -> None:
        """Drop the other rows from the pack, so that they cost no more time."""
        if len(rows) == len(self.replicas):
            return
        self.replicas = [self.replicas[row] for row in rows]
        if rows:
            self.samplers = [self.samplers[row] for row in rows]
            self._generators = [self._generators[row] for row in rows]
            self._adopt(selected(self.model, rows), selected(self._kept, rows))
            self._offsets.keep(rows)
            self._optimiser.keep(rows, self._weights)

    def _adopt(self, model: Model, kept: Model) -> None:
        self.model, self._kept, self._loss = model, kept, self.ranks.shared_loss(model)
        self._weights: list[Tensor] = [weight for weight in model.parameters() if weight.requires_grad]
        self._averages: list[Tensor] = [weight for weight in kept.parameters() if weight.requires_grad]
        for module in model.modules():
            if isinstance(module, Dropout) and model.replica_axis:
                module.offsets = self._offsets

    @torch.no_grad()
    def _move_average(self, share: float) -> None:
        torch._foreach_lerp_(self._averages, self._weights, share)
