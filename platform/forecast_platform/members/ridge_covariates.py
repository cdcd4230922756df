"""What ridge learns from covariates, given a map that was fitted without them."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from forecast_platform.models.baselines import Ridge
from forecast_platform.models.inputs import Batch, Shape, Target
from forecast_platform.training.dataset import WindowDataset

_MOST_VALUES = 2**24
_CHUNK_VALUES = 2**21
_PENALTY = 0.01
"""Of the offsets, for each training window."""


def known_effects(plain: Ridge, shape: Shape, dataset: WindowDataset, weighting: str) -> Tensor:
    """[C] After Cochrane and Orcutt: the map's errors on the target, regressed on those on each column.

    So a covariate that only shares a trend or a season with the target gets no credit for it.
    """
    gram = torch.zeros(shape.known, shape.known, dtype=torch.float64, device=dataset.device)
    cross = torch.zeros_like(gram[0])
    for batch, target in _batches(replace(shape, past=0, static=0), dataset, weighting):
        assert batch.known is not None
        before, ahead = batch.known.gather()[:, 0].mT.tensor_split([shape.lookback], -1)
        weights = target.observed.sqrt() * target.weight
        surprises = ((ahead - plain.extrapolate(before)) * weights).mT.flatten(0, 1).double()
        errors = (target.values - plain.extrapolate(batch.history)) * weights
        gram += surprises.T @ surprises
        cross += errors.flatten().double() @ surprises
    penalty = 1e-3 * gram.diag() + 1e-6 * gram.trace() + 1e-9
    return torch.linalg.solve(gram + penalty.diag(), cross).float()


def offsets(network: Ridge, shape: Shape, dataset: WindowDataset, weighting: str) -> Tensor:
    """[C, H] The errors that are left at each step ahead, on the past and static covariates."""
    gram = network.offsets.new_zeros(len(network.offsets), len(network.offsets), dtype=torch.float64)
    cross, total = torch.zeros_like(network.offsets, dtype=torch.float64), 1e-9
    for batch, target in _batches(shape, dataset, weighting):
        weight = target.least_squares_weight
        columns = (network.summary(batch) * weight)[:, 0].double()
        errors = (target.values - network(batch)) * (target.observed > 0) * weight
        gram += columns.T @ columns
        cross += columns.T @ errors[:, 0].double()
        total += float(weight.square().sum())
    return torch.linalg.solve(gram + torch.full_like(gram[0], _PENALTY * total).diag(), cross).float()


def _batches(shape: Shape, dataset: WindowDataset, weighting: str) -> Iterator[tuple[Batch, Target]]:
    values = (shape.lookback + shape.horizon) * (1 + shape.known + shape.past)
    indices = dataset.problem.training_windows(shape.lookback, alone=True).thinned(_MOST_VALUES // values)
    for chunk in indices.chunks(max(1, _CHUNK_VALUES // values)):
        batch = dataset.batch(chunk, shape)
        yield batch, dataset.target(chunk, batch.history, weighting)
