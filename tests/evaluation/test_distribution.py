import pytest
import torch

from forecast_platform.evaluation.distribution import LOG_ODDS, Heads, ResidualDistribution, ZeroMass


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_heads_that_are_nearly_0_keep_the_mass_at_zero(share):
    point, index, ones = torch.tensor([[0.05, 5.0]]), torch.zeros(1, dtype=torch.int64), torch.ones(1, 1)
    heads = Heads((0.1, 0.5, 0.9), torch.tensor([[[0.01, 4.0], [0.02, 5.0], [1.0, 6.0]]]))
    zeros = ZeroMass(index, torch.full((1, 2), 0.6), index.expand(1, 2))
    shapes = torch.tensor(LOG_ODDS).float().unsqueeze(0)
    distribution = ResidualDistribution(
        point, torch.ones(1, 2), shapes, index, 0 * ones, zeros, [heads], share * ones, ones
    )
    low = distribution.quantile(0.1)
    assert low[0, 0] == 0 and low[0, 1] == pytest.approx(4 * share)
    quantiles = torch.stack([distribution.quantile(level / 20) for level in range(1, 20)])
    assert (quantiles.diff(dim=0) >= 0).all()
