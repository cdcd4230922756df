"""What a pretrained model is shown of some windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.neighbours import BLOCK
from forecast_platform.data.panel import Ints, offsets_of
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.pretrained.families import Group
from forecast_platform.models.inputs import Shape, Steps
from forecast_platform.training.dataset import WindowDataset

MOST_ROWS = 100
"""Of a group, covariates included, as the authors of Chronos-2 run it."""
_GATHERED_VALUES = 2**22


@dataclass(frozen=True)
class View:
    shape: Shape
    columns: int
    """The most known columns, and the most past ones."""
    joint: bool
    gaps: bool
    """Whether a gap is shown as one, and not filled."""

    @property
    def rows(self) -> int:
        """Of one series."""
        return 1 + min(self.shape.known, self.columns) + min(self.shape.past, self.columns)

    @property
    def block(self) -> int:
        """How many series are forecast together at most."""
        most = MOST_ROWS // self.rows if self.joint else 1
        return max(size for size in range(1, BLOCK + 1) if BLOCK % size == 0 and size <= max(most, 1))

    def groups(self, dataset: WindowDataset, indices: WindowIndex, sizes: Ints) -> Iterator[Group]:
        """`indices` come in runs of `sizes`, each of which makes a group."""
        offsets, ages = offsets_of(sizes), np.minimum(dataset.ages(indices), self.shape.lookback)
        values = int(sizes.max() * (ages.max() + self.shape.horizon)) * (
            1 + self.shape.known + self.shape.past
        )
        stride = max(1, _GATHERED_VALUES // values)
        for first in range(0, len(sizes), stride):
            bounds = offsets[first : first + stride + 1]
            chunk = slice(bounds[0], bounds[-1])
            history, past, known = self._gathered(dataset, indices[chunk], ages[chunk])
            for start, end in zip(bounds[:-1] - bounds[0], bounds[1:] - bounds[0], strict=True):
                own = slice(start, end), ..., slice(history.shape[1] - ages[chunk][start:end].max(), None)
                yield Group(history[own].clone(), *(one[own].flatten(0, 1).clone() for one in (past, known)))

    def _gathered(self, dataset: WindowDataset, indices: WindowIndex, ages: Ints) -> tuple[Tensor, ...]:
        """The history [windows, L], and the past and the known covariates [windows, C, steps]."""
        length = int(ages.max())
        batch = dataset.batch(indices, replace(self.shape, lookback=length))

        def columns(steps: Steps | None, count: int) -> Tensor:
            if steps is None:
                return torch.empty(len(indices), 0, count)
            before = torch.from_numpy(np.arange(count) < length - ages[:, None, None])
            return steps.gather()[:, 0, :, : self.columns].mT.cpu().masked_fill(before, torch.nan)

        hidden = np.arange(length) < length - ages[:, None]
        if self.gaps and dataset.has_gaps:
            rows = (
                dataset.window_steps.steps(indices, length, 0) + dataset.panel.offsets[indices.series, None]
            )
            unseen = hidden | ~dataset.seen(rows)
            hidden = np.where(unseen.all(1, keepdims=True), hidden, unseen)
        history = batch.history[:, 0].cpu().masked_fill(torch.from_numpy(hidden), torch.nan)
        return history, columns(batch.past, length), columns(batch.known, length + self.shape.horizon)
