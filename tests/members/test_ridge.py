"""Ridge's use of covariates."""

import numpy as np
import pytest

from forecast_platform.members.arrays import unpack
from forecast_platform.members.registry import recipe_of
from made_up import COVARIATES, problem_of, shops, trained


def test_it_finds_the_effect_of_a_price_and_an_event_and_keeps_them_in_the_refit():
    problem = problem_of(shops(), data=COVARIATES, metric="mae", adjust=False)
    informed, plain = trained(problem, "ridge", refit=True), trained(problem, "ridge", covariates=False)
    assert informed.attempt.job.settings["covariates"] and informed.attempt.score < 0.1 * plain.attempt.score
    scales = problem.whole().encoding.series
    per_unit = scales["std"].mean() / scales["known_std"][:, 0].mean()
    assert float(unpack(informed.arrays, "refit")["network.effects"][0]) * per_unit == pytest.approx(
        -4, abs=0.1
    )


def test_a_past_covariate_that_leads_the_target_is_used():
    table = shops()[["unique_id", "ds", "visits"]]
    table = table.assign(y=table.groupby("unique_id")["visits"].shift(1)).dropna()
    problem = problem_of(table, horizon=1, data={"past": ("visits",)}, metric="mae")
    assert (
        trained(problem, "ridge").attempt.score
        < 0.3 * trained(problem, "ridge", covariates=False).attempt.score
    )


def test_covariates_that_only_fit_noise_are_left_out():
    random, table = np.random.default_rng(0), shops(80, series=1)[["unique_id", "ds"]]
    columns = {name: random.standard_normal(80) for name in ["y", *(f"x{i}" for i in range(30))]}
    problem = problem_of(table.assign(**columns), data={"known": tuple(columns)[1:]})
    assert trained(problem, "ridge").attempt.job.settings["covariates"] is False


def test_settings_that_format_1_stored_mean_no_covariates():
    assert not recipe_of("ridge", {"lookback": 7, "penalty": 0.1}).inputs and recipe_of("ridge").inputs
