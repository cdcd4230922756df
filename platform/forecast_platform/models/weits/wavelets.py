"""The multilevel discrete wavelet decomposition, as two sparse linear maps."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pywt
import torch
from torch import Tensor, nn
from torch.nn import functional as F

Mode = Literal[
    "symmetric",
    "reflect",
    "constant",
    "zero",
    "periodic",
    "periodization",
    "smooth",
    "antisymmetric",
    "antireflect",
]

# The discrete Meyer wavelet is an approximation, whose bands do not sum to the input.
WAVELETS = tuple(name for name in pywt.wavelist(kind="discrete") if name != "dmey")

_IMPULSES_AT_ONCE = 256


class WaveletBands(nn.Module):
    """Splits series into full-length bands that sum to them: the approximation, then details, coarse to fine.

    Time is the first axis: [L, M] to [bands, L, M].
    """

    def __init__(self, length: int, bands: int, wavelet: str, mode: Mode) -> None:
        super().__init__()
        analysis, synthesis = _maps(length, bands - 1, wavelet, mode)
        self.analyse, self.synthesise = _SparseMap(analysis), _SparseMap(synthesis)

    def forward(self, x: Tensor) -> Tensor:
        return self.synthesise(self.analyse(x)).unflatten(0, (-1, len(x)))


class _Entries(NamedTuple):
    """The entries of a matrix that are not 0, and its number of rows."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    height: int


class _SparseMap(nn.Module):
    """Multiplies by a fixed sparse matrix. `embedding_bag` is that product, and runs on every device."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, entries: _Entries) -> None:
        super().__init__()
        order = np.argsort(entries.rows, kind="stable")
        starts = np.searchsorted(entries.rows[order], np.arange(entries.height))
        self.register_buffer("starts", torch.tensor(starts), persistent=False)
        self.register_buffer("columns", torch.tensor(entries.columns[order]), persistent=False)
        self.register_buffer("values", torch.tensor(entries.values[order]).float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return F.embedding_bag(self.columns, x, self.starts, mode="sum", per_sample_weights=self.values)


@lru_cache(maxsize=32)
def _maps(length: int, levels: int, wavelet: str, mode: Mode) -> tuple[_Entries, _Entries]:
    """The maps from a series to its coefficients, and from those to its bands, one after the other."""

    def decompose(series: np.ndarray) -> list[np.ndarray]:
        details: list[np.ndarray] = []
        for _ in range(levels):
            # One value has nothing to reflect about.
            lone = series.shape[-1] == 1 and mode in ("reflect", "antireflect")
            series, detail = pywt.dwt(series, wavelet, "constant" if lone else mode)
            details.insert(0, detail)
        return [series, *details]

    sizes = [part.shape[-1] for part in decompose(np.zeros(length))]

    def rebuild(coefficients: np.ndarray) -> np.ndarray:
        parts = np.split(coefficients, np.cumsum(sizes)[:-1], axis=-1)
        bands = np.zeros((len(coefficients), len(parts), length))
        for band, part in enumerate(parts):
            if part.any():
                alone = [other if other is part else np.zeros_like(other) for other in parts]
                bands[:, band] = pywt.waverec(alone, wavelet, mode)[:, :length]
        return bands.reshape(len(coefficients), -1)

    return _entries(lambda x: np.concatenate(decompose(x), -1), length), _entries(rebuild, sum(sizes))


def _entries(linear: Callable[[np.ndarray], np.ndarray], width: int) -> _Entries:
    """The matrix of a linear function, read from its response to each unit impulse."""
    found = []
    for first in range(0, width, _IMPULSES_AT_ONCE):
        responses = linear(np.eye(min(_IMPULSES_AT_ONCE, width - first), width, first))
        columns, rows = np.nonzero(responses)
        found.append((rows, first + columns, responses[columns, rows]))
    rows, columns, values = (np.concatenate(part) for part in zip(*found, strict=True))
    return _Entries(rows, columns, values, responses.shape[-1])
