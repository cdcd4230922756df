import numpy as np
import pytest

from forecast_platform.data.windows import WindowIndex
from forecast_platform.training.dataset import WindowDataset
from made_up import problem_of, waves


@pytest.mark.parametrize("seed", range(6))
def test_any_batch_of_look_backs_is_padded_with_each_series_first_period(seed):
    random = np.random.default_rng(seed)
    problem = problem_of(waves(300).assign(trend=np.arange(300.0)), data={"target": ("s0", "s1", "trend")})
    scaled = problem.encoding.targets(problem.panel).reshape(3, -1)
    periods = problem.encoding.series["period"]
    assert sorted(periods) == [1, 24, 24]
    steps, latest = random.integers(1, 120), random.choice([10, 100, 300])
    indices = WindowIndex(random.integers(3, size=40), random.integers(1, latest + 1, size=40))
    histories = WindowDataset(problem).history(indices, steps)
    for history, series, origin in zip(histories, indices.series, indices.origins, strict=True):
        period = periods[series] if origin >= periods[series] else 1
        wanted = [scaled[series, s if s >= 0 else s % period] for s in range(origin - steps, origin)]
        assert history.tolist() == wanted
