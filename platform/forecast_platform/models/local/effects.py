"""The effect of the known covariates on each step, of the look-back and of the horizon alike."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Shape, Steps
from forecast_platform.models.layers import affine, by_replica, uniform

DETAILED = 8
"""So many columns of the covariates also get trailing means, slopes and changes."""
_WIDTH = 16
_TURN = 6.0
"""Calendar features lie within ±0.5. Times this, they go nearly once round a circle."""
_SLOPE_PENALTY = 5.0
_CHANCE = 3.0
"""Slopes are shrunk after James and Stein: to 0 where they explain so many times what chance does."""
_SLOPES_SHARE = 0.7


class Effects(nn.Module):
    """The sum of a small perceptron that all windows share, and of each window's own linear regression."""

    def __init__(self, shape: Shape, season: int, identity: int) -> None:
        """`identity` columns describe a series."""
        super().__init__()
        steps = self.steps = shape.lookback
        self.calendar = shape.calendar
        self.detailed = min(shape.known - shape.calendar, DETAILED)
        self.spans = (max(1, (season or 4) // 6), season or 4)
        self.lag = season if 0 < 3 * season <= steps else 1
        inputs = shape.known + shape.calendar + 2 * self.detailed + 1
        self.hidden = uniform(_WIDTH, inputs, bound=inputs**-0.5)
        self.output = nn.Parameter(torch.zeros(max(identity, 1), _WIDTH + inputs))
        self.output_bias = nn.Parameter(torch.zeros(_WIDTH + inputs))
        self.slopes_share = nn.Parameter(torch.zeros(1))

    def covariates(self, known: Steps) -> Tensor:
        """[W, C, steps + H]"""
        return known.gather().flatten(0, 1).mT.contiguous()

    def learnt(self, columns: Tensor, identity: Tensor | None) -> Tensor:
        """[W, steps + H], from `covariates`, and from `identity` [R, M, C]."""
        angles, covariates = _TURN * columns[:, : self.calendar], columns[:, self.calendar :]
        # The first value stands in for the steps before it.
        detailed, longest, length = covariates[:, : self.detailed], self.spans[1], columns.shape[2]
        sums = torch.cat([detailed[..., :1].expand(-1, -1, longest + 1), detailed], 2).cumsum(2)
        now = sums[..., longest:-1]
        means = [(now - sums[..., longest - span :][..., :length]) / span for span in self.spans]
        inputs = torch.cat([covariates, *means, angles.sin(), angles.cos(), torch.ones_like(now[:, :1])], 1)

        hidden = by_replica(self.hidden, 2)
        if identity is None:
            identity = inputs.new_zeros(len(hidden), len(inputs) // len(hidden), 1)
        output = affine(identity, self.output, self.output_bias).flatten(0, 1).unsqueeze(1)
        hidden = hidden.unsqueeze(1).expand(-1, identity.shape[1], -1, -1).flatten(0, 1)
        linear = torch.bmm(output[..., _WIDTH:], inputs)
        return torch.baddbmm(linear, output[..., :_WIDTH], torch.bmm(hidden, inputs).relu_()).squeeze(1)

    def regressed(self, columns: Tensor, values: Tensor, inside: Tensor, weights: Tensor) -> Tensor:
        """[W, steps + H] From the seasonal changes of `values` [W, steps], with a weight for each step."""
        count, lag = self.detailed, self.lag
        covariates, own = columns[:, self.calendar :][:, :count], inside[:, :-lag] * weights[lag:]
        both = torch.cat([covariates[..., : self.steps], values.unsqueeze(1)], 1)
        changes = (both[..., lag:] - both[..., :-lag]).mul_(own.sqrt().unsqueeze(1))
        products = torch.bmm(changes, changes.mT)
        gram, cross = products[:, :count, :count], products[:, :count, count]
        # The second term keeps float32's rounding from making the matrix singular.
        gram = gram + torch.diag_embed(_SLOPE_PENALTY + 1e-4 * gram.diagonal(dim1=1, dim2=2))
        slopes = torch.linalg.solve_ex(gram, cross).result
        explained = (slopes * cross).sum(1)
        noise = (products[:, count, count] - explained) / (own.sum(1) - count).clamp(min=1)
        trust = F.relu(1 - _CHANCE * count * noise / (explained + 1e-9))
        effect = torch.bmm((slopes * trust.unsqueeze(1)).unsqueeze(1), covariates)
        share = _SLOPES_SHARE + 3 * self.slopes_share.view(-1, 1)
        return (effect.view(len(share), -1) * share).view(len(values), -1)
