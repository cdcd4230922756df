"""One LightGBM model for all series and steps ahead, boosted from a linear forecast."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.seasons import seasons_of
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, State, floored
from forecast_platform.members.boosted.features import Features
from forecast_platform.members.boosted.linear import fit_linear, fit_linear_by_noise
from forecast_platform.members.boosted.trees import MOST_LEAVES, Trees
from forecast_platform.members.effort import enlarged
from forecast_platform.members.lookbacks import (
    HistoryConfig,
    HistoryMember,
    is_sparse,
    is_squared,
    scored_windows,
    with_history,
)
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Count
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.records import Check
from forecast_platform.training.sampling import every_origin

_FIRST_CHECK = 10
_LEAST_TRIED = 80
_STEPS_A_WINDOW = 3
_PENALTY = 50.0
"""Of the linear start, in distinct targets."""
_SMOOTHING = 0.12
"""An error under this share of the mean error is treated as a squared one."""
_LOCAL_STEPS = 100
"""In shorter series, local effects are mostly noise."""
_RECENCY = 1.5
_LATEST_SHARE = 0.05
"""Where all the windows are used, about this share of the latest ones have the greatest weight."""
_CHUNK_VALUES = 2**19


class BoostedConfig(HistoryConfig):
    seasons: tuple[Annotated[int, Field(ge=2)], ...] | None = None
    """The lengths of the seasonal lags; by default the season, and the week or the year."""
    local_effects: bool | None = None
    """Also estimate the known covariates' effects on each window; by default unless series are short."""
    cross_lags: bool | None = None
    """Also read a season's lags as they stood a longer season ago; on by default."""
    loss: Literal["mae", "mse"] | None = None
    """By default the one that suits the metric."""
    trees: int | None = Field(None, ge=0)
    """By default chosen on validation."""
    max_trees: Count | None = None
    """The most that validation may choose; by default 320, or fewer with millions of steps to score."""
    leaves: int = Field(32, ge=2, le=MOST_LEAVES)
    """Of each tree."""
    learning_rate: float | None = Field(None, gt=0, le=1)
    """How much of each tree's correction is taken; by default from the number of trees."""
    rows: Count = 120_000
    """The most pairs of a window and a step ahead to train on."""
    recency: float | None = Field(None, ge=1)
    """The latest `0.5 ** recency` of each series count for half; by default 1.5 if rows are sampled."""
    min_leaf_rows: Count | None = None
    """The fewest rows in a leaf; by default from the number of rows."""
    feature_fraction: float = Field(0.5, gt=0, le=1)
    """The share of the columns that each tree may split on."""
    l2: float = Field(0.0, ge=0)
    """The penalty on the leaves' values, roughly in rows."""


class BoostedMember(HistoryMember):
    """LightGBM on lags, rolling statistics, the calendar and covariates, for all series together."""

    Config = BoostedConfig
    uses = frozenset({"calendar", "known", "past", "static"})

    def __init__(self, recipe: Recipe, shape: Shape, linear: Tensor, trees: Trees) -> None:
        super().__init__(recipe, shape)
        self.linear, self.trees = linear, trees

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """Trees that fit the mean err otherwise than those that fit the median, which sparse data needs."""
        return [{}] if is_squared(problem) or is_sparse(problem) else [{}, {"loss": "mse"}]

    @classmethod
    def completed(cls, recipe: Recipe, problem: Problem) -> Recipe:
        return _completed(recipe, problem)

    @classmethod
    def longer(cls, settings: Mapping[str, Any], effort: float, problem: Problem) -> dict[str, Any]:
        return enlarged(settings, effort, int(problem.parts.train.sum()) * problem.horizon)

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        recipe = _completed(recipe, dataset.problem)
        shape = cls.shape_for(recipe, dataset.problem)
        booster = _Booster(recipe, dataset, shape, context.seed)
        fixed, progress = recipe.settings["trees"], context.progress

        best: tuple[float, Self] | None = None
        for size in _checks(recipe.settings["max_trees"]) if fixed is None else [fixed]:
            while booster.size < size and progress.ending == "done" and booster.grow():
                progress.ending = "out of time" if context.out_of_time() else "done"
            candidate = cls(recipe.with_settings(trees=booster.size), shape, booster.linear, booster.trees())
            score, progress.steps = context.score(candidate), booster.size
            progress.curve.append(Check(step=booster.size, loss=booster.loss(), score=score))
            if not context.on_check(progress.curve[-1]):
                progress.ending = "pruned"
            if best is None or score < best[0]:
                best, progress.best_step = (score, candidate), booster.size
            enough = max(4 * progress.best_step, _LEAST_TRIED)
            if progress.ending == "pruned" or not size <= booster.size < enough:
                break
        assert best is not None
        return best[1]

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        shape = self.shape_for(self.recipe, dataset.problem)
        booster = _Booster(self.recipe, dataset, shape, context.seed)
        while booster.size < self.recipe.settings["trees"] and booster.grow():
            pass
        return type(self)(self.recipe, shape, booster.linear, booster.trees())

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        shape, forecasts = self.shape, []
        for chunk in indices.chunks(_chunk_size(shape, 8 * shape.horizon)):
            steps = torch.arange(shape.horizon).expand(len(chunk), -1)
            features = _features(self.recipe, dataset, chunk, steps, shape)
            start = features.linear_forecast(self.linear)
            correction = self.trees.predict(*(part.numpy() for part in features.tree_columns(start)))
            forecasts.append(features.centre + features.scale * (start + torch.from_numpy(correction)))
        return floored(torch.cat(forecasts).to(dataset.device)[None, :, None], dataset, indices)

    def save(self) -> list[State]:
        return [{"linear": self.linear} | {k: torch.from_numpy(v) for k, v in asdict(self.trees).items()}]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        state = dict(next(iter(states)))
        linear = state.pop("linear")
        return cls(recipe, shape, linear, Trees(**{key: value.numpy() for key, value in state.items()}))


def _features(
    recipe: Recipe, dataset: WindowDataset, indices: WindowIndex, steps: Tensor, shape: Shape
) -> Features:
    settings = recipe.settings
    # A model that was stored without these settings has no such columns.
    local_effects, cross_lags = bool(settings["local_effects"]), bool(settings["cross_lags"])
    return Features.of(dataset, indices, steps, shape, tuple(settings["seasons"]), local_effects, cross_lags)


def _chunk_size(shape: Shape, ahead: int) -> int:
    return max(1, _CHUNK_VALUES // (shape.lookback + ahead))


def _completed(recipe: Recipe, problem: Problem) -> Recipe:
    settings = recipe.settings
    seasons = seasons_of(problem) if settings["seasons"] is None else settings["seasons"]
    longest = max(seasons, default=1)
    history = max(32, 6 * longest if longest <= 24 else 3 * longest + longest // 8)
    loss = settings["loss"] or ("mse" if is_squared(problem) else "mae")
    most = settings["max_trees"] or int(
        np.clip(6e8 / max(1, scored_windows(problem) * problem.horizon), 80, 320)
    )
    rate = settings["learning_rate"] or min(0.3, round(28 / max(settings["trees"] or most, 1), 3))
    recipe = with_history(recipe, problem, min(history, 2200))
    if settings["local_effects"] is None:
        recipe = recipe.with_settings(local_effects=bool(np.median(problem.parts.train) >= _LOCAL_STEPS))
    if settings["cross_lags"] is None:
        recipe = recipe.with_settings(cross_lags=problem.task.preprocessing >= 3)
    return recipe.with_settings(seasons=seasons, loss=loss, max_trees=most, learning_rate=rate)


def _checks(most: int) -> Iterator[int]:
    """The numbers of trees to try. They double, so that all the checks cost about twice the last."""
    size = _FIRST_CHECK
    while size < most:
        yield size
        size *= 2
    yield most


class _Loss:
    """The squared error, or the absolute error by reweighted least squares.

    LightGBM's own absolute error sorts every leaf for its median, which takes longer than growing the tree.
    """

    def __init__(self, targets: np.ndarray, weights: np.ndarray, power: int) -> None:
        self.targets, self.weights, self.power = targets, weights, power
        self.latest = 0.0

    def __call__(self, forecast: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
        errors = forecast.astype(np.float32) - self.targets
        sizes = np.abs(errors)
        self.latest = float(self.weights @ sizes**self.power) / len(errors)
        curvature = (
            self.weights
            if self.power == 2
            else self.weights / np.maximum(sizes, _SMOOTHING * self.latest + 1e-9)
        )
        return curvature * errors, curvature


class _Booster:
    """The training rows, the linear start, and the trees so far."""

    def __init__(self, recipe: Recipe, dataset: WindowDataset, shape: Shape, seed: int) -> None:
        # A bundle forecasts without LightGBM.
        import lightgbm

        settings, panel = recipe.settings, dataset.panel
        power = 2 if settings["loss"] == "mse" else 1
        random = np.random.default_rng(seed)
        indices, steps, favour = _sample(dataset.problem, settings["rows"], settings["recency"], random)
        size = _chunk_size(shape, shape.horizon)
        chunks = [
            _features(recipe, dataset, chunk, ahead, shape)
            for chunk, ahead in zip(indices.chunks(size), torch.from_numpy(steps).split(size), strict=True)
        ]
        centre, scale = torch.cat([f.centre for f in chunks]), torch.cat([f.scale for f in chunks])
        series, times = indices.series[:, None], indices.origins[:, None] + steps
        learnt = [
            [one.cpu().gather(1, ahead) for one in dataset.to_learn(chunk)]
            for chunk, ahead in zip(indices.chunks(size), torch.from_numpy(steps).split(size), strict=True)
        ]
        actual, observed = map(torch.cat, zip(*learnt, strict=True))
        actual[torch.from_numpy(times >= dataset.problem.active[1][series])] = torch.nan
        targets = (actual - centre) / scale
        weights = observed * (scale * dataset.metric_weights.cpu()[torch.from_numpy(series)]) ** power
        weights = weights * torch.from_numpy(favour).float()[:, None]
        kept = targets.isfinite() & (weights > 0)

        columns = torch.cat([features.linear_columns() for features in chunks])
        self.linear, self.size = torch.zeros(shape.horizon, columns.shape[-1]), 0
        self._booster: Any = None
        self._dumped: list[Any] = []
        if not kept.any():
            return
        targets, weights = targets[kept], weights[kept] / weights[kept].mean()
        # In short data, many rows forecast the same value, and are no new evidence.
        repeats = len(targets) / len(np.unique((panel.offsets[series] + times)[kept.numpy()]))
        fit = fit_linear_by_noise if dataset.problem.task.preprocessing >= 3 else fit_linear
        self.linear = fit(
            columns[kept],
            torch.from_numpy(steps)[kept],
            targets,
            weights,
            shape.horizon,
            power,
            _PENALTY * repeats,
        )
        start = (columns * self.linear[steps]).sum(-1)
        blocks = (f.tree_columns(part) for f, part in zip(chunks, start.split(size), strict=True))
        table = torch.cat([torch.cat([a.unsqueeze(-1).expand(-1, -1, b.shape[2]), b]) for a, b in blocks], 1)
        parameters = {
            "objective": "none",
            "num_leaves": settings["leaves"],
            "learning_rate": settings["learning_rate"],
            "min_data_in_leaf": settings["min_leaf_rows"]
            or int(max(np.clip(len(targets) // 200, 20, 100), 15 * repeats)),
            "feature_fraction": settings["feature_fraction"],
            "lambda_l2": settings["l2"],
            "max_bin": 63,
            "bin_construct_sample_cnt": 10_000,
            "use_missing": False,
            "feature_pre_filter": False,
            "force_row_wise": True,
            "deterministic": True,
            "seed": seed % 2**31,
            "num_threads": torch.get_num_threads(),
            "verbosity": -1,
        }
        self._loss = _Loss((targets - start[kept]).numpy(), weights.numpy(), power)
        self._booster = lightgbm.Booster(
            parameters, lightgbm.Dataset(table[:, kept].T.numpy(), params=parameters)
        )

    def grow(self) -> bool:
        """Add a tree. False if no split is left to make."""
        grown = self._booster is not None and not self._booster.update(fobj=self._loss)
        self.size += grown
        return grown

    def loss(self) -> float:
        return self._loss.latest if self.size else 0.0

    def trees(self) -> Trees:
        if new := self.size - len(self._dumped):
            self._dumped += self._booster.dump_model(new, len(self._dumped))["tree_info"]
        return Trees.of(self._dumped)


def _sample(
    problem: Problem, rows: int, recency: float | None, random: np.random.Generator
) -> tuple[WindowIndex, np.ndarray, np.ndarray]:
    """Training windows, [windows, K] steps ahead, and their weights. A horizon may run past the part's end.

    Where there are too many, every series counts alike, as in the scores, and later windows count for more.
    """
    windows, horizon = every_origin(problem), problem.horizon
    ends, most = windows.first + windows.count, max(1, rows // min(horizon, _STEPS_A_WINDOW))
    if len(windows) <= most:
        indices = windows.by_series(np.arange(len(windows)))
        age = (ends[indices.series] - 1 - indices.origins) / windows.count[indices.series]
        favour = (age + _LATEST_SHARE) ** (1 / (recency or 1) - 1)
    else:
        series = random.choice(np.flatnonzero(windows.count), most)
        back = (windows.count[series] * random.random(most) ** (recency or _RECENCY)).astype(np.int64)
        indices, favour = WindowIndex(series, ends[series] - 1 - back), np.ones(most)
    count = min(horizon, rows // len(indices))
    room = np.clip(ends[indices.series] - indices.origins, count, horizon)[:, None]
    steps = ((np.arange(count) + random.random((len(indices), 1))) * room / count).astype(np.int64)
    return indices, steps, favour
