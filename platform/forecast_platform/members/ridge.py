"""Ridge in closed form. One pass over the training windows serves every look-back and penalty."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex, Windows
from forecast_platform.members.base import FitContext
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.ridge_covariates import known_effects, offsets
from forecast_platform.models.baselines import Ridge, effect_of
from forecast_platform.models.inputs import Shape, Steps
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

_PENALTIES = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_HEAVY = (100.0, 1000.0)
"""Further penalties for scarce data."""
_MOST_WINDOWS = 100_000
_MOST_PRODUCTS = 15 * 10**9
"""Where a time budget bounds the scores too, long windows are fewer: neighbours nearly repeat each other."""
_CHUNK = 4096
_GAP_ROUNDS = 8


class RidgeMember(NetworkBag):
    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """Each look-back too, nearest the default first. They cost little, and steady the blend."""
        nearest = sorted(problem.lookbacks, key=lambda steps: abs(math.log(steps / problem.lookback)))
        return [{}, *({"lookback": lookback} for lookback in nearest)]

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        """Whatever the recipe leaves open is chosen on validation: look-back, penalty, covariates."""
        wanted, weighting = recipe.settings["covariates"], recipe.settings["weighting"]
        plain = cls._best(recipe.with_settings(covariates=False), dataset, context, None)
        shape = cls.shape_for(plain.recipe.with_settings(covariates=True), dataset.problem)
        if wanted is False or shape == plain.shape:
            return plain
        effects = known_effects(plain.network, shape, dataset, weighting) if shape.known else None
        informed = cls._best(recipe.with_settings(covariates=True), dataset, context, effects)
        if shape.past or shape.static:
            informed.network.offsets.copy_(offsets(informed.network, informed.shape, dataset, weighting))
        return informed if wanted else min((plain, informed), key=context.score)

    @property
    def network(self) -> Ridge:
        return cast(Ridge, self.models[0].network)

    @classmethod
    def _best(
        cls, recipe: Recipe, dataset: WindowDataset, context: FitContext, effects: Tensor | None
    ) -> Self:
        """Of the look-backs and penalties, for the target less the known covariates' `effects`."""
        settings, problem = recipe.settings, dataset.problem
        lookbacks = [settings["lookback"]] if settings["lookback"] else problem.lookbacks
        penalties = [settings["penalty"]] if settings["penalty"] else _PENALTIES + _HEAVY * problem.scarce
        best: tuple[float, Self] | None = None
        for lookback, gram, cross in _normal_equations(dataset, lookbacks, settings["weighting"], effects):
            values, vectors = torch.linalg.eigh(gram)
            prior = _prior(dataset, lookback)
            rotated = vectors.T @ (cross - gram @ prior)
            for penalty in penalties:
                chosen = recipe.with_settings(lookback=lookback, penalty=penalty)
                model = chosen.build(cls.shape_for(chosen, problem)).eval()
                candidate = cls(chosen, [model]).to(dataset.device)
                candidate.network.weight.copy_(prior + vectors @ (rotated / (values + penalty).unsqueeze(-1)))
                if effects is not None:
                    candidate.network.effects.copy_(effects)
                score = context.score(candidate) if len(lookbacks) * len(penalties) > 1 else 0.0
                if best is None or score < best[0]:
                    best = score, candidate
        assert best is not None
        return best[1]

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        recipe = self.recipe.with_settings(covariates=bool(self.recipe.inputs))
        return self.fit(recipe, dataset, context)


def _prior(dataset: WindowDataset, lookback: int) -> Tensor:
    """[L, H] What the penalty pulls toward: the mean or, for scarce seasonal data, the last season."""
    problem, season = dataset.problem, dataset.problem.season
    prior = torch.zeros(lookback, problem.horizon, dtype=torch.float64, device=dataset.device)
    if problem.scarce and 1 < season <= lookback and (problem.encoding.series["period"] > 1).mean() > 0.5:
        steps = torch.arange(problem.horizon)
        prior[lookback - season + steps % season, steps] = 1
    return prior


def _normal_equations(
    dataset: WindowDataset, lookbacks: Sequence[int], weighting: str, effects: Tensor | None
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each look-back, the weighted means of XᵀX and XᵀY, where X and Y are less each window's mean.

    A window with a longer look-back also serves every shorter one, through a corner of the same products.
    """
    problem = dataset.problem
    most, longest = _MOST_WINDOWS, max(lookbacks)
    if problem.most_windows:
        most = min(most, max(_MOST_PRODUCTS // (longest * (longest + problem.horizon)), 8 * longest))
    share = min(1.0, most / max(len(problem.training_windows(min(lookbacks), alone=True)), 1))
    sums, covered = None, problem.parts.train
    for lookback in sorted(lookbacks, reverse=True):
        windows = problem.training_windows(lookback, alone=True)
        if problem.format_1:
            windows = Windows.within(np.full_like(covered, lookback), problem.parts.train, problem.horizon)
        indices = windows.thinned(math.ceil(share * len(windows)))
        sums = _Products(dataset, lookback, weighting, effects) if sums is None else sums.shortened(lookback)
        sums.add(indices[indices.origins < covered[indices.series]])
        covered = windows.first
        yield lookback, *sums.centred()


class _Products:
    """Sums over windows, taken less their last value so that float32 keeps their detail."""

    def __init__(self, dataset: WindowDataset, lookback: int, weighting: str, effects: Tensor | None) -> None:
        self.dataset, self.lookback, self.weighting, self.effects = dataset, lookback, weighting, effects
        size = (lookback, lookback + dataset.problem.horizon)
        self.sums = torch.zeros(size, dtype=torch.float64, device=dataset.device)
        self.weight = 0.0

    def shortened(self, lookback: int) -> "_Products":
        cut = self.lookback - lookback
        self.sums, self.lookback = self.sums[cut:, cut:].clone(), lookback
        return self

    def add(self, indices: WindowIndex) -> None:
        gapped = []
        for chunk in indices.chunks(_CHUNK):
            rows, observed, weight = self._rows(chunk)
            whole = observed.all(-1)
            self._accumulate(rows[whole], weight[whole])
            gapped.append(chunk[(~whole & observed.any(-1)).cpu().numpy()])
        if any(map(len, gapped)):
            self._add_gapped([chunk for chunk in gapped if len(chunk)])

    def centred(self) -> tuple[Tensor, Tensor]:
        gram, cross = (self.sums / max(self.weight, 1e-12)).tensor_split([self.lookback], 1)
        cross = cross - gram.mean(1, keepdim=True)
        gram = gram - gram.mean(1, keepdim=True)
        return gram - gram.mean(0), cross - cross.mean(0)

    def _rows(self, indices: WindowIndex) -> tuple[Tensor, Tensor, Tensor]:
        history = self.dataset.history(indices, self.lookback)
        target = self.dataset.target(indices, history, self.weighting)
        rows = torch.cat([history, target.values], 1)
        if self.effects is not None:
            shape = Shape(self.lookback, self.dataset.problem.horizon, known=len(self.effects))
            rows -= effect_of(cast(Steps, self.dataset.batch(indices, shape).known), self.effects)[:, 0]
        weight = target.least_squares_weight
        return (rows - rows[:, self.lookback - 1, None]) * weight, target.observed > 0, weight

    def _accumulate(self, rows: Tensor, weight: Tensor) -> None:
        self.sums += rows[:, : self.lookback].T @ rows
        self.weight += float(weight.square().sum())

    def _add_gapped(self, chunks: list[WindowIndex]) -> None:
        """A missing target takes the forecast of the fit so far, so that it pulls on nothing (EM)."""
        lookback, whole = self.lookback, (self.sums, self.weight)
        identity = torch.eye(lookback, dtype=torch.float64, device=self.dataset.device)
        prior = _prior(self.dataset, lookback)
        for _ in range(_GAP_ROUNDS):
            gram, cross = self.centred()
            mapping = (prior + torch.linalg.solve(gram + 1e-3 * identity, cross - gram @ prior)).float()
            self.sums, self.weight = whole[0].clone(), whole[1]
            for chunk in chunks:
                rows, observed, weight = self._rows(chunk)
                history, future = rows.tensor_split([lookback], 1)
                mean = history.mean(1, keepdim=True)
                future.copy_(future.where(observed, (history - mean) @ mapping + mean))
                self._accumulate(rows, weight)
