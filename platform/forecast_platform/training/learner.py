"""A pack in training: its weights, its optimiser, its batches, and the moving average of its weights."""

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.models import registry
from forecast_platform.models.inputs import Batch, Shape, Target
from forecast_platform.models.layers import Dropout, MaskOffsets
from forecast_platform.models.model import Model
from forecast_platform.models.packs import pack, selected
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.corruption import corrupt
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.devices import (
    deterministic_kernels,
    has_bf16,
    in_bf16,
    keep_freed_memory,
    runs_strictly,
    seed_device,
)
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.graph_switch import graphs_wanted
from forecast_platform.training.graphs import GraphedStep
from forecast_platform.training.optimiser import AdamW, clip_by_replica, learning_rate
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of
from forecast_platform.training.states import joined, part_of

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
        *,
        graphed: bool | None = None,
    ) -> None:
        """`starts` has, for each seed, the entries of its `state_dict` that are not to start at random.

        `graphed` replays the step as a CUDA graph; by default, unless the user has turned that off.
        """
        self.dataset, self.ranks, self.config = dataset, ranks or Ranks(alone=True), recipe.training
        config, device, shape = self.config, dataset.device, shape_of(recipe, dataset.problem)
        models, values = [], dataset.training_values()[: shape.series]
        for seed, start in zip_longest(seeds, starts):
            seed_device(seed, device)
            models.append(recipe.build(shape).to(device))
            models[-1].prepare(values)
            if start:
                models[-1].load_state_dict(start, strict=False)
        self._bf16 = config.precision == "bf16" or (
            config.precision == "auto" and recipe.network.gains_from_bf16 and has_bf16(device)
        )
        self._strict = device.type == "cuda" and runs_strictly(lambda: self._try_out(models[0]), device)
        if recipe.can_pack:
            model = pack(models, device)
        else:
            (model,) = models
        noise_seeds = [seed + 1 + self.ranks.rank for seed in seeds]
        seed_device(noise_seeds[0], device)
        self._offsets = MaskOffsets(noise_seeds, device)
        self._generators = [torch.Generator(device).manual_seed(seed) for seed in noise_seeds]
        samplers = [Sampler(dataset.problem, shape, config, bootstrap, seed) for seed in seeds]
        self._windows = samplers[0].windows
        self._batches = [one.batches(config.batch_size, self.ranks.rank, self.ranks.size) for one in samplers]
        self.replicas = list(range(len(seeds)))
        """For each row of the pack, the place of its seed."""

        epoch = math.ceil(samplers[0].examples / config.batch_size)
        self.planned = config.epochs * epoch if config.epochs else config.max_steps
        self.check_every = epoch if config.epochs else config.check_every
        self.steps = 0

        self._rate, self._progress = (torch.zeros((), device=device) for _ in range(2))
        # A replay would skip the Python of a user's network, which may do more than launch kernels.
        built_in = recipe.network not in registry.added().values()
        graphed = graphs_wanted() if graphed is None else graphed
        can_graph = device.type == "cuda" and self.ranks.size == 1 and built_in
        self.graph = GraphedStep(device) if graphed and can_graph else None
        keep_freed_memory(device)
        self._adopt(model, copy.deepcopy(model).to(device).eval())
        self._optimiser = AdamW(self._weights, config.weight_decay)

    def step(self) -> Tensor:
        """One optimiser step. The losses [R] stay on the device, so nothing waits for them."""
        config, (batch, target) = self.config, self.draw()
        self._offsets.advance()
        self._rate.fill_(learning_rate(config, self.steps, self.planned))
        self._progress.fill_(self.steps / self.planned)
        losses = self.graph.run(self._update, batch, target) if self.graph else self._update(batch, target)
        self.steps += 1
        if self.steps < _AVERAGE_EVERY:
            self._move_average(1.0)
        elif config.averaging and self.steps % _AVERAGE_EVERY == 0:
            # The average starts with a short memory, so that the random first weights are soon forgotten.
            decay = min(config.averaging, self.steps / (self.steps + 10)) ** _AVERAGE_EVERY
            self._move_average(1 - decay)
        return losses

    def draw(self) -> tuple[Batch, Target]:
        """The next batch of each replica, one after the other, in one gather."""
        config, numbers = self.config, np.concatenate([next(batches) for batches in self._batches])
        batch, target = self._examples(self._windows(numbers), self.model.shape)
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

    def state(self) -> dict[str, Tensor]:
        """All that the next step depends on. These are not copies."""
        noise = {str(place): generator.get_state() for place, generator in enumerate(self._noise())}
        parts = {"model": self.model.state_dict(), "average": self._kept.state_dict(), "noise": noise}
        parts |= {"optimiser": self._optimiser.state(), "dropout": self._offsets.state()}
        return joined(parts) | {"steps": torch.tensor(self.steps)}

    def fits(self, state: Mapping[str, Tensor]) -> bool:
        """Whether that is the state of a model with the same weights' names and sizes."""
        theirs, own = part_of(state, "model"), self.model.state_dict()
        return theirs.keys() == own.keys() and all(theirs[key].shape == own[key].shape for key in own)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Before the first step. The batches follow from the seed, so those that were used are skipped."""
        self.model.load_state_dict(part_of(state, "model"))
        self._kept.load_state_dict(part_of(state, "average"))
        self._optimiser.restore(part_of(state, "optimiser"))
        self._offsets.restore(part_of(state, "dropout"))
        noise = part_of(state, "noise")
        # A later command may train on another kind of device, whose generators differ.
        if len(noise) == len(self._noise()):
            for place, generator in enumerate(self._noise()):
                generator.set_state(noise[str(place)].clone())
        self.steps = int(state["steps"])
        self._batches = [islice(batches, self.steps, None) for batches in self._batches]

    def _noise(self) -> list[torch.Generator]:
        device = self.dataset.device
        on_gpu = [torch.cuda.default_generators[self._rate.device.index]] if device.type == "cuda" else []
        return [torch.default_generator, *on_gpu, *self._generators]

    def keep(self, rows: Sequence[int]) -> None:
        """Drop the other rows from the pack, so that they cost no more time."""
        if len(rows) == len(self.replicas):
            return
        self.replicas = [self.replicas[row] for row in rows]
        if self.graph:
            self.graph.reset()
        if rows:
            self._batches = [self._batches[row] for row in rows]
            self._generators = [self._generators[row] for row in rows]
            self._adopt(selected(self.model, rows), selected(self._kept, rows))
            self._offsets.keep(rows)
            self._optimiser.keep(rows, self._weights)

    def _examples(self, indices: WindowIndex, shape: Shape) -> tuple[Batch, Target]:
        batch = self.dataset.batch(indices, shape, shape.group, fixed_tables=True)
        return batch, self.dataset.target(indices, batch.history, self.config.weighting)

    def _update(self, batch: Batch, target: Target) -> Tensor:
        """The part of a step that a CUDA graph replays."""
        self._offsets.rewind()
        self._optimiser.zero_grad()
        with deterministic_kernels(self.dataset.device, strict=self._strict):
            with self._precision():
                losses = self._loss(batch, target, self._progress)
            losses.sum().backward()
        if self.config.clip:
            clip_by_replica(self._weights, self.config.clip, len(self.replicas))
        self._optimiser.step(self._rate)
        return losses.detach().view(-1)

    def _try_out(self, lone: Model) -> None:
        """A forward and a backward pass of a copy. The tables that a step reads are then on the device."""
        model, sampler = (
            copy.deepcopy(lone).to(self.dataset.device),
            Sampler(self.dataset.problem, lone.shape, self.config, "none", 0),
        )
        indices = sampler.windows(next(sampler.batches(self.config.batch_size, 0, self.ranks.size)))
        batch, target = self._examples(indices, lone.shape)
        with self._precision():
            loss = model.loss(batch, target, 1.0)
        loss.backward()

    def _precision(self) -> AbstractContextManager[object]:
        device = self.dataset.device
        return in_bf16(device) if self._bf16 else torch.autocast(device.type, enabled=False)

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
