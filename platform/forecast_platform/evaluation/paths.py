"""Sample paths: normal scores that are drawn from a `Dependence`, read through each value's own quantiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.evaluation.dependence import Dependence, Errors
from forecast_platform.evaluation.quantile_scores import Quantile

PATHS = 1024
"""How many paths give the quantiles of a total."""
_EDGE, _KNOTS = 3.5, 29
_STEP = 2 * _EDGE / (_KNOTS - 1)
_SCORES = torch.linspace(-_EDGE, _EDGE, _KNOTS, dtype=torch.float64)
_WEIGHTS = (-(_SCORES**2) / 2).softmax(0)
_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class Marginals:
    """The distribution of each value of some windows, in the data's units and on the CPU."""

    quantiles: Tensor
    """[windows, knots, H] At equally spaced normal scores, less `base`."""
    base: Floats
    """[windows, 1] 0, unless a series lies so far from it that float32 would lose its movements."""

    @classmethod
    def of(cls, quantile: Quantile, factor: Tensor, zero: Tensor, mean: Floats, std: Floats) -> Self:
        """`zero` [windows, 1] is what 0 is in a `quantile`, which is standardised by `mean` and `std`.

        `factor` [windows, H] multiplies the values, up to the highest, which may be a bound.
        """
        far = zero.abs() > 100
        table = torch.stack([quantile(level) for level in torch.special.ndtr(_SCORES).tolist()], 1)
        table -= (zero * ~far).unsqueeze(1)
        table = torch.minimum(table * factor.unsqueeze(1), table[:, -1:]).cpu()
        return cls(table.mul_(torch.from_numpy(std).float().unsqueeze(1)), mean * far.cpu().numpy())

    @cached_property
    def expected(self) -> Floats:
        """[windows, H] The mean of the paths."""
        return self.base + (_WEIGHTS.float() @ self.quantiles).numpy()

    @cached_property
    def spread(self) -> tuple[Floats, Floats]:
        """[windows, H] twice: the variances, and the slopes on the normal scores."""
        distances = (self.quantiles - self.quantiles[:, _KNOTS // 2, None]).double()
        variances = _WEIGHTS @ distances.square() - (_WEIGHTS @ distances).square()
        return variances.numpy(), ((_WEIGHTS * _SCORES) @ distances).numpy()

    def scores(self, actual: Floats) -> Errors:
        """The normal scores of values [windows, H]. Where a range of them gives one, as with 0, its mean."""
        table, values = self.quantiles.mT.contiguous(), torch.from_numpy(actual - self.base).float()
        width = table[..., -1] - table[..., 0]
        seen = (values.isfinite() & (width > 0)).numpy()

        def score(of: Tensor) -> Tensor:
            above = torch.searchsorted(table, of.unsqueeze(-1)).clamp_(1, _KNOTS - 1)
            low, high = (table.gather(-1, knot)[..., 0] for knot in (above - 1, above))
            within = ((of - low) / (high - low)).nan_to_num_(0.0).clamp_(0, 1)
            return _SCORES[above[..., 0] - 1] + _STEP * within

        low, high = score(values - 1e-4 * width), score(values + 1e-4 * width) + 1e-4
        scores = (_density(low) - _density(high)) / (torch.special.ndtr(high) - torch.special.ndtr(low))
        # The mass at the floor hides the spread of the scores below its edge.
        edge = score(table[..., 0] + 1e-4 * width)
        mass = torch.special.ndtr(edge)
        variances = (1 - mass + _density(edge) * (edge + _density(edge) / mass)).numpy() * seen
        return Errors(scores.numpy() * seen, variances, variances)

    def at(self, windows: slice, scores: Tensor) -> Tensor:
        """[windows, paths, H] The values at normal scores of that shape, less `base`. It uses those up."""
        place = scores.add_(_EDGE).div_(_STEP).clamp_(0, _KNOTS - 1.001)
        below, table = place.long(), self.quantiles[windows]
        return table.gather(1, below).addcmul_(table.diff(dim=1).gather(1, below), place.frac_())


class Sampler:
    """Each level draws one set of paths, which every series or group takes in an order of its own.

    That order follows from its key alone, so a series has the same paths whichever others are drawn with it.
    """

    def __init__(self, dependence: Dependence, horizon: int, count: int, seed: int) -> None:
        self._size = max(PATHS, 1 << (count - 1).bit_length())
        self._count, self._horizon = count, horizon
        self._drawn = [
            torch.from_numpy(dependence.draw(n, self._size, horizon, np.random.default_rng([seed, n])))
            for n in range(len(dependence.shares))
        ]
        ranks = np.random.default_rng([seed, len(self._drawn)]).permutation(self._size)
        self._constants = torch.special.ndtri(torch.from_numpy((ranks + 0.5) / self._size)).float()

    def paths(
        self, marginals: Marginals, keys: Ints, lasting: Floats | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """A few windows at a time, with their [windows, paths, H] less `base`. Keys are [levels, windows].

        `lasting` [windows] is a further share of each one's variance that is the same at all its steps.
        """
        size, numbers = max(1, _BLOCK_VALUES // (self._count * self._horizon)), np.arange(self._count)
        starts, strides = (keys % self._size)[..., None], (keys >> 32 | 1)[..., None] % self._size
        for first in range(0, keys.shape[1], size):
            windows = slice(first, first + size)
            rows = torch.from_numpy(starts[:, windows] + strides[:, windows] * numbers) & (self._size - 1)
            terms = (
                drawn.index_select(0, own.flatten()) for drawn, own in zip(self._drawn, rows, strict=True)
            )
            scores = next(terms)
            for term in terms:
                scores += term
            scores = scores.view(-1, self._count, self._horizon)
            if lasting is not None and lasting[windows].any():
                share = torch.from_numpy(lasting[windows, None, None]).float()
                scores = (1 - share).sqrt() * scores + share.sqrt() * self._constants[rows[0], None]
            yield windows, marginals.at(windows, scores)


def keys_of(ids: Sequence[str], seed: int) -> Ints:
    """A number for each id that is the same in every process."""
    hashes = pd.util.hash_array(np.array(ids, object), hash_key=f"{seed:016x}"[-16:], categorize=False)
    return (hashes >> 1).astype(np.int64)


def quantiles_at(paths: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[levels, rows, H] from [rows, paths, H]. They never fall as the level rises."""
    ordered = paths.transpose(0, 2, 1).copy()
    ordered.sort()
    last = ordered.shape[-1] - 1
    places = np.clip(np.multiply(levels, last + 1) - 0.5, 0, last)
    below = places.astype(int)
    low, high = (ordered[..., at].astype(np.float64) for at in (below, np.minimum(below + 1, last)))
    return np.moveaxis(low + (high - low) * (places - below), -1, 0)


def whole_numbers(paths: Floats, series: Ints, keys: Ints, rising: np.ndarray) -> Floats:
    """Paths [rows, N] rounded at random, so that they keep their means. The others are for each row.

    A series carries its fractions from step to step, which keeps its totals too. One that only ever rises
    has all its steps rounded alike, and so still does.
    """
    whole = np.floor(paths)
    chances = ((keys % 2**20 / 2**20)[:, None] + np.arange(paths.shape[1]) * (math.sqrt(5) - 1) / 2) % 1
    carried = np.floor(pd.DataFrame(paths - whole).groupby(series).cumsum().to_numpy() + chances)
    earlier = np.roll(carried, 1, 0) * (np.diff(series, prepend=-1) == 0)[:, None]
    return np.where(rising[:, None], np.floor(paths + chances), whole + carried - earlier)


def _density(scores: Tensor) -> Tensor:
    return (-scores.square() / 2).exp() / math.sqrt(2 * math.pi)
