"""The linear forecast that the trees start from. Trees need many splits for a line, and cannot extend it."""

import torch
from torch import Tensor

from forecast_platform.models.local import knot_basis

_ROUNDS = 4
_LEAST_NOISE = 0.01


def fit_linear(
    columns: Tensor, steps: Tensor, targets: Tensor, weights: Tensor, horizon: int, power: int, penalty: float
) -> Tensor:
    """[H, C] from [rows, C], by least squares, or by least absolute error through reweighting.

    Each weight is held back as if by `penalty` rows of a typical size with a target of 0.
    """
    basis = knot_basis(horizon)
    design = (basis[steps].unsqueeze(-1) * columns.unsqueeze(1)).flatten(1)
    identity = torch.eye(design.shape[1], dtype=torch.float64)
    errors = targets
    for _ in range(_ROUNDS if power == 1 else 1):
        row_weights = weights / errors.abs().clamp(min=0.05) if power == 1 else weights
        weighted = design * (row_weights / row_weights.mean()).unsqueeze(-1)
        gram = (weighted.T @ design).double()
        # The second term keeps float32's rounding from making the matrix singular.
        gram += penalty * identity + 1e-5 * gram.diag().diag()
        solution = torch.linalg.solve(gram, (targets @ weighted).double()).float()
        errors = targets - design @ solution
    return basis @ solution.view(basis.shape[1], -1)


def fit_linear_by_noise(
    columns: Tensor, steps: Tensor, targets: Tensor, weights: Tensor, horizon: int, power: int, penalty: float
) -> Tensor:
    """As `fit_linear`, with the penalty scaled down to the errors' variance where that is under 1.

    The unit is a typical change, which under a clean season is far more than the noise. The full penalty
    would then leave the recent level to the trees, which learn it from the few weeks that they see.
    """
    first = fit_linear(columns, steps, targets, weights, horizon, power, penalty)
    errors = targets - (columns * first[steps]).sum(-1)
    noise = float((weights * errors.abs() ** power).sum() / weights.sum()) ** (2 / power)
    if noise >= 1:
        return first
    return fit_linear(columns, steps, targets, weights, horizon, power, penalty * max(noise, _LEAST_NOISE))
