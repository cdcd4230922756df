import pytest
import torch
from torch.nn import functional as F

from forecast_platform.models.layers import Dropout, moving_average


@pytest.mark.parametrize("steps", [1, 2, 37])
@pytest.mark.parametrize("kernel", [1, 2, 3, 8, 25, 100])
def test_moving_average_is_a_pool_over_repeated_ends(steps, kernel):
    x = torch.randn(2, 3, steps, generator=torch.Generator().manual_seed(0))
    padded = F.pad(x, (kernel // 2, (kernel - 1) // 2), mode="replicate")
    torch.testing.assert_close(moving_average(x, kernel), F.avg_pool1d(padded, kernel, 1))


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.5, 0.9])
def test_dropout_drops_its_rate_independently_and_keeps_the_mean(rate):
    torch.manual_seed(0)
    x = torch.ones(100_001, 4, requires_grad=True)
    output = Dropout(rate)(x)
    dropped = (output == 0).float()
    torch.testing.assert_close(dropped.mean(0), torch.full([4], rate), atol=0.005, rtol=0)
    torch.testing.assert_close(dropped.T.corrcoef(), torch.eye(4), atol=0.015, rtol=0)
    assert output.max().item() == pytest.approx(1 / (1 - rate), rel=1e-3)
    assert torch.equal(torch.autograd.grad(output.sum(), x)[0], output)


def test_dropout_follows_the_seed_and_rests_in_eval():
    dropout, x = Dropout(0.5), torch.ones(7, 9)
    torch.manual_seed(1)
    first, second = dropout(x), dropout(x)
    torch.manual_seed(1)
    assert torch.equal(dropout(x), first)
    assert not torch.equal(first, second)
    assert torch.equal(dropout.eval()(x), x)
