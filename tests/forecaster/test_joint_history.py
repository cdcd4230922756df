import numpy as np
import pytest

from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster import Forecaster
from forecast_platform.forecaster.prediction import in_units
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of, waves


@pytest.mark.parametrize("model", ["catn", "itransformer", "hcan+dlinear"])
def test_a_joint_model_keeps_its_series_aligned_where_one_needs_more_history(model):
    table = waves()
    table.loc[100:140, "s1"] = 20.0
    problem = problem_of(table)
    fitted = fitted_of(problem, model, lookback=12, max_steps=10)
    ends, dataset = (
        WindowIndex(np.arange(3), problem.panel.lengths),
        WindowDataset(fitted.ahead_of(problem.panel)),
    )
    assert fitted.history.aligned and dataset.panel.aligned
    whole = WindowDataset(problem)
    wanted = in_units(whole, ends.series, fitted.blend.forecast(fitted.blend.members(whole, ends)).detach())
    for data in (None, table):
        np.testing.assert_allclose(Forecaster(fitted).predict(data)["forecast"], wanted.ravel(), atol=1e-3)
