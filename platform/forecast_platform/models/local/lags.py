"""A window's levels, seasonal profiles and seasonal lags. Nothing here is learnt.

W counts the windows, and T the steps that are read of each: the look-back, and before it only those around
the same time in earlier seasons. Stored models depend on these columns and their order.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.inputs import Shape

_MOST_CYCLES = 12
_CYCLE_HALF_LIVES = (0.01, 1.2, 6.0)
_RECENT_STEPS = 128
_MEDIAN_STEPS = 13
_SMOOTHED_STEPS = 5


@dataclass(frozen=True)
class Lags:
    base: Tensor
    """[W, H] The recent level, plus the profile of the shortest season."""
    remainder: Tensor
    """[W, T] The context less those two; 0 before a series begins."""
    levels: list[Tensor]
    """Each [W, C]: columns that hold for every step ahead."""
    steps: list[Tensor]
    """Each [W, C, H]."""
    statistics: list[Tensor]
    """Each [W, C]: what tells one kind of window from another."""


def decays(steps: int, half_lives: tuple[float, ...]) -> Tensor:
    """[steps, half-lives] Weights that are 1 at the last step. None is denormal, which would be slow."""
    weights = 0.5 ** (torch.arange(steps - 1.0, -1, -1).unsqueeze(-1) / torch.tensor(half_lives))
    return weights * (weights > 1e-6)


def tiled(cycle: Tensor, steps: int) -> Tensor:
    """The last axis over and over, for so many steps."""
    if steps <= cycle.shape[-1]:
        return cycle[..., :steps]
    return torch.cat([cycle] * -(-steps // cycle.shape[-1]), -1)[..., :steps]


class LagReader(nn.Module):
    """A season with many cycles in the context gets a profile. A longer one is read as lags."""

    places: Tensor
    """[T] In the context."""
    back: Tensor
    """[T] How many steps before the origin each is."""
    phases: Tensor
    """[season, T] Marks each step's place in the season."""
    weights: Tensor
    """[L, 7] Of the levels: the last value; half-lives of 1 step, and of ⅓, 1, 2½ and 8 blocks; the mean."""
    cycle_weights: Tensor
    ramp: Tensor

    def __init__(self, shape: Shape, seasons: tuple[int, ...]) -> None:
        super().__init__()
        length, self.horizon, first = shape.lookback, shape.horizon, min(seasons, default=0)
        self.season = first if (3 if first <= 24 else 5) * first <= length else 0
        self.block = block = self.season or 4
        """The season that gets a profile, or else a few steps."""
        self.recent = min(length, max(_RECENT_STEPS, 8 * block))
        self.longer: dict[int, int] = {}
        """For each season that is read as lags: the steps that are read before an earlier cycle's origin."""
        backs = {}
        for season in sorted({*seasons} - {self.season}):
            before = min(season // 3, max(2 * block, 8))
            if min(before, length) > 1 and (count := (shape.reach - before) // season) > 0:
                self.longer[season] = before
                ahead = np.arange(-before, min(self.horizon, season))
                backs[season] = np.arange(count, 0, -1)[:, None] * season - ahead
        back = np.unique(np.concatenate([np.arange(1, length + 1), *map(np.ravel, backs.values())]))[
            ::-1
        ].copy()
        half_lives = (0.01, 1.0, max(2.0, block / 3), block, 2.5 * block, 8.0 * block, 1e9)
        fixed = {
            "places": torch.tensor(shape.reach - back),
            "back": torch.tensor(back).float(),
            "phases": torch.tensor(-back % block == np.arange(self.season)[:, None]).float(),
            "weights": decays(length, half_lives),
            "cycle_weights": decays(min(length // block, _MOST_CYCLES), _CYCLE_HALF_LIVES).T.contiguous(),
            "ramp": (torch.arange(block) - (block - 1) / 2) / block,
        }
        fixed |= {f"cycles_{s}": torch.tensor(np.searchsorted(-back, -own)) for s, own in backs.items()}
        for name, tensor in fixed.items():
            self.register_buffer(name, tensor, persistent=False)

    def read(self, context: Tensor) -> Tensor:
        """[W, T]"""
        return context if context.shape[1] == len(self.places) else context.index_select(1, self.places)

    def sizes(self) -> tuple[int, int, int]:
        """How many columns `levels`, `steps` and `statistics` have."""
        profiles, longer = bool(self.season), len(self.longer)
        return 12 + 3 * profiles + 4 * longer, 5 * profiles + (3 + profiles) * longer, 6 + 3 * longer

    def means(self, values: Tensor, inside: Tensor, which: slice) -> Tensor:
        """[W, levels] Of the look-back's part of `values` [W, steps], where that is `inside` the series."""
        count = min(len(self.weights), values.shape[1])
        weights = self.weights[len(self.weights) - count :, which]
        values, inside = values[:, -count:], inside[:, -count:]
        return (values * inside) @ weights / (inside @ weights + 1e-9)

    def changes(self, values: Tensor, inside: Tensor, lag: int, which: slice) -> Tensor:
        """[W, levels] The mean absolute change over `lag` steps, of late."""
        count = min(self.recent, max(len(self.weights) - lag, 0))
        start = values.shape[1] - count
        earlier = slice(start - lag, start - lag + count) if count else slice(0)
        return self.means((values[:, start:] - values[:, earlier]).abs_(), inside[:, earlier], which)

    def forward(self, values: Tensor, inside: Tensor, age: Tensor) -> Lags:
        """`values` and `inside` are [W, T], and `age` is [W, 1]."""
        block, (levels, steps, statistics) = self.block, (list[Tensor]() for _ in range(3))
        base = values.new_zeros(1, self.horizon)
        if self.season:
            profiles = self._profiles(values, age)
            steps.append(tiled(profiles, self.horizon))
            levels.append(profiles[:, :3, -1])
            base, values = steps[0][:, 0], torch.addmm(values, profiles[:, 0], self.phases, alpha=-1)
        means = self.means(values, inside, slice(None))
        level = means[:, 2:4].mean(1, keepdim=True)
        remainder = (values - level) * inside
        last = F.pad(remainder[:, -2 * block - _MEDIAN_STEPS :], (2 * block + _MEDIAN_STEPS, 0))
        levels += [
            means - level,
            last[:, -3:-1],
            last[:, -_MEDIAN_STEPS:].detach().sort(1).values[:, _MEDIAN_STEPS // 2, None],
            last[:, -2 * block :].unflatten(1, (2, block)).mean(2),
        ]
        fixed = remainder.detach()
        sizes = [
            self.changes(fixed, inside, 1, slice(3, 6, 2)),
            self.changes(fixed, inside, 2, slice(5, 6)),
            self.means(fixed[:, -self.recent :].abs(), inside[:, -self.recent :], slice(3, 6)),
        ]
        for season in self.longer:
            own_levels, own_steps, own_statistics = self._lags(remainder, age, season)
            levels, steps, statistics = levels + own_levels, steps + own_steps, statistics + own_statistics
        return Lags(base + level, remainder, levels, steps, [*statistics, (torch.cat(sizes, 1) + 0.05).log()])

    def _profiles(self, values: Tensor, age: Tensor) -> Tensor:
        """[W, 5, season] The mean of the cycles, less their levels and trends. Then how it differs from the
        last cycle, the last few, the median of three, and its own neighbouring steps."""
        season, count = self.season, self.cycle_weights.shape[1]
        cycles = values[:, -count * season :].unflatten(1, (count, season))
        whole = (self.back[-count * season :: season] <= age).float()
        means, paired = cycles.mean(2), whole[:, :-1]
        rises = means.diff(dim=1) * paired
        slopes = (F.pad(rises, (1, 0)) + F.pad(rises, (0, 1))) / (
            F.pad(paired, (1, 0)) + F.pad(paired, (0, 1))
        ).clamp(min=1)
        shapes = cycles - torch.addcmul(means.unsqueeze(2), slopes.unsqueeze(2), self.ramp)
        weights = self.cycle_weights * whole.unsqueeze(1)
        last, few, mean = torch.bmm(weights / (weights.sum(2, keepdim=True) + 1e-9), shapes).unbind(1)
        with torch.no_grad():
            a, b, c = ((shapes[:, -3:] - mean.unsqueeze(1)) * whole[:, -3:, None]).unbind(1)
            median = torch.maximum(a.minimum(b), a.maximum(b).minimum(c))
        smooth = (mean.roll(1, 1) + mean.roll(-1, 1)) / 2
        return torch.stack([mean, last - mean, few - mean, median, smooth - mean], 1)

    def _lags(self, remainder: Tensor, age: Tensor, season: int) -> tuple[list[Tensor], ...]:
        """The columns of what followed the origin whole seasons ago, less the level there."""
        before, places, horizon = self.longer[season], self.get_buffer(f"cycles_{season}"), self.horizon
        cycles = remainder.index_select(1, places.flatten()).unflatten(1, places.shape)
        seen = (self.back[places[:, before // 2]] <= age).float()
        cycles = (cycles - cycles[..., before // 2 : before].mean(2, keepdim=True)) * seen.unsqueeze(2)
        number = seen.sum(1, keepdim=True)
        mean = cycles.sum(1) / number.clamp(min=1)
        width = max(self.block, _SMOOTHED_STEPS)
        edges = mean[:, :1].expand(-1, width // 2), mean[:, -1:].expand(-1, width - 1 - width // 2)
        smooth = F.avg_pool1d(torch.cat([edges[0], mean, edges[1]], 1), width, 1)
        columns = torch.stack([mean, cycles[:, -1] - mean, smooth - mean], 1)
        levels = [
            columns[:, :2, before - 1],
            mean[:, max(before - 3, 0) : before].mean(1, keepdim=True),
            mean[:, :before].mean(1, keepdim=True),
        ]
        steps = [tiled(columns[..., before:], horizon)]
        if self.season:
            # With this, today can differ from a week ago as yesterday did.
            steps.append(tiled(mean[:, None, max(before - self.season, 0) : before], horizon))
        # A season repeats if its cycles agree with each other, and with the latest steps.
        common, fixed = min(before, len(self.weights)), cycles.detach()
        gaps = (remainder[:, -common:] - mean[:, before - common : before]).detach().diff(dim=1).abs().mean(1)
        agreement = (fixed.sum(1).diff(dim=1).abs().sum(1) + 1e-3) / (
            fixed.diff(dim=2).abs().sum((1, 2)) + 1e-3
        )
        return levels, steps, [number / len(places), torch.stack([(gaps + 0.05).log(), agreement], 1)]
