"""A network's weights that are solved for: the start of its local forecast, or the ridge that WEITS adds."""

import math
from functools import lru_cache

from forecast_platform.members.base import FitContext, Member, State
from forecast_platform.members.local_start import local_start
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.ridge import RidgeMember
from forecast_platform.members.validator import Validator
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Settings
from forecast_platform.models.weits.network import WeitsConfig
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.shapes import shape_of

_OF_LOCAL_START = {
    "lookback",
    "local_seasons",
    "local_scale",
    "local_damping",
    "loss",
    "weighting",
    "sampling",
    "span",
}


class ClosedForms:
    """Fits each once for a worker's jobs. Ridge's penalty is chosen on validation, and a refit keeps it."""

    def __init__(self, validator: Validator) -> None:
        self._validator, self._context = validator, FitContext(self._score)
        self._ridge = lru_cache(maxsize=16)(self._fit)
        self._local = lru_cache(maxsize=16)(local_start)

    def state(self, recipe: Recipe, dataset: WindowDataset) -> State:
        config = recipe.config
        if recipe.training.local:
            shared = recipe.training.model_dump(include=_OF_LOCAL_START)
            start = self._local(Settings(**shared), shape_of(recipe, dataset.problem), dataset)
            return {"local.start": start}
        if not (isinstance(config, WeitsConfig) and config.adds_ridge):
            return {}
        weight = self._ridge(config.lookback, config.weighting, dataset).save()[0]["network.weight"]
        # Ridge maps the look-back less its mean, and adds the mean back.
        return {"network.ridge": weight - weight.mean(0) + 1 / len(weight)}

    def _fit(self, lookback: int | None, weighting: str, dataset: WindowDataset) -> Member:
        if dataset is not self._validator.dataset:
            return self._ridge(lookback, weighting, self._validator.dataset).refit(dataset, self._context)
        recipe = recipe_of("ridge", {"lookback": lookback, "weighting": weighting, "covariates": False})
        return RidgeMember.fit(recipe, dataset, self._context)

    def _score(self, ridge: Member) -> float:
        (score,) = self._validator.scores(ridge)
        return math.inf if math.isnan(score) else score
