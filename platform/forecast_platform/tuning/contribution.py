"""What trials add to a blend, from their saved forecasts of validation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from forecast_platform.training.records import Attempt

_SHARES = (0.25, 0.5, 0.75, 1.0)
"""A trial's possible weights. With none near 0, those that add nothing still differ in the harm they do."""
_STEPS = (0.1, 0.25, 0.5)
_ROUNDS = 5
_LEADERS = 3
"""Of each model: the trials that the blends which judge the other models may take."""
_GROWTH = 1.1
"""The blends are chosen again when the trials have grown by this factor."""


class Contributions:
    """A trial's value is the error of a blend with the trial added, over its error without. Lower is better.

    That blend is made of the members and the other models' trials, so a model's trials are all measured
    against the same one, and the best of them is not measured against itself. When it changes they are all
    valued again. So values depend on what is stored, and not on the order in which it came.
    """

    def __init__(
        self,
        members: Callable[[], Sequence[Attempt]],
        errors: Callable[[Attempt], Tensor],
        weights: Tensor,
        power: int,
    ) -> None:
        """`members` gives those that have finished so far. `errors` are NaN where there is no forecast."""
        self._members, self._read, self._weights, self._power = members, errors, weights, power
        self._errors: dict[tuple[str, int], Tensor] = {}
        self._blends: dict[str, Tensor | None] = {}
        self._values: dict[int, float] = {}
        self._chosen_at = 0

    def __call__(self, trials: Sequence[Attempt]) -> dict[int, float]:
        """By the numbers of these finished trials."""
        models = {trial.job.model for trial in trials}
        if len(trials) >= _GROWTH * self._chosen_at or models - self._blends.keys():
            members, leaders = self._members(), _leaders(trials)
            self._blends = {
                model: self._blend([*members, *(one for one in leaders if one.job.model != model)])
                for model in models
            }
            self._values, self._chosen_at = {}, len(trials)
        for trial in trials:
            if trial.job.number not in self._values:
                self._values[trial.job.number] = self._value(trial, trials)
        return dict(self._values)

    def _value(self, trial: Attempt, trials: Sequence[Attempt]) -> float:
        errors, blend = self._errors_of(trial), self._blends[trial.job.model]
        if blend is None:
            best = min(one.score or 0.0 for one in trials)
            return (trial.score or 0.0) / best if best else 1.0
        weights = self._weights * errors.isfinite()
        before = float(self._loss(blend, weights))
        return float(self._loss(_mixed(blend, errors, _SHARES), weights).min()) / before if before else 1.0

    def _blend(self, attempts: Sequence[Attempt]) -> Tensor | None:
        """Its errors. From the best forecast, it takes the best step toward another, a few times."""
        errors = [self._errors_of(attempt) for attempt in attempts]
        if not (whole := [one for one in errors if one.isfinite().all()]):
            return None
        options, stacked = torch.stack(whole), torch.stack(errors)
        for _ in range(_ROUNDS):
            blend = options[self._loss(options, self._weights).argmin()]
            options = _mixed(blend, stacked, (0.0, *_STEPS)).flatten(0, 1)
        return options[self._loss(options, self._weights).argmin()].clone()

    def _loss(self, errors: Tensor, weights: Tensor) -> Tensor:
        return (errors.square() if self._power == 2 else errors.abs()) @ weights

    def _errors_of(self, attempt: Attempt) -> Tensor:
        if (key := (attempt.job.kind, attempt.job.number)) not in self._errors:
            self._errors[key] = self._read(attempt)
        return self._errors[key]


def _mixed(blend: Tensor, errors: Tensor, shares: Sequence[float]) -> Tensor:
    """[shares, ...] Where `errors` has none, the blend stays as it is."""
    change = (errors - blend).nan_to_num()
    return torch.stack([blend.add(change, alpha=share) for share in shares])


def _leaders(trials: Sequence[Attempt]) -> list[Attempt]:
    by_model: dict[str, list[Attempt]] = {}
    for trial in sorted(trials, key=lambda trial: (trial.score, trial.job.number)):
        by_model.setdefault(trial.job.model, []).append(trial)
    return [trial for own in by_model.values() for trial in own[:_LEADERS]]
