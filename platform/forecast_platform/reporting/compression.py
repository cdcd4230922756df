"""Segments as compact text, which `assets/report.js` unpacks."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from forecast_platform.data.panel import Floats
from forecast_platform.reporting.segments import Segment

_MISSING = 2**16 - 1


def compress(segments: Sequence[Segment]) -> dict[str, Any]:
    """Times as differences, which compress to almost nothing, and values at two bytes each."""
    index, codes = [], []
    for segment in segments:
        actual, forecast = _quantised(segment.actual), _quantised(segment.forecast.ravel())
        codes += [actual[0], forecast[0]]
        sizes = [len(segment.times), len(segment.actual), segment.forecast.shape[1]]
        index.append([*sizes, *actual[1:], *forecast[1:]])
    times = np.concatenate([np.diff(segment.times, prepend=0) for segment in segments]).astype("<f8")
    return {"index": index, "times": _text(times), "codes": _text(np.concatenate(codes))}


def _quantised(values: Floats) -> tuple[np.ndarray, float, int]:
    """Codes, a base and a power, such that a value is about (base + code) × 10^power.

    A power of ten keeps whole numbers whole, and shows no digit that is not the value's own.
    """
    seen = np.isfinite(values)
    codes = np.full(len(values), _MISSING, "<u2")
    if not seen.any():
        return codes, 0.0, 0
    given = values[seen]
    low, high = given.min(), given.max()
    unit = max((high - low) / (_MISSING - 2), max(-low, high) * 1e-12, 1e-300)
    power = int(np.ceil(np.log10(unit)))
    steps = np.round(given / 10.0**power)
    base = float(steps.min())
    codes[seen] = steps - base
    return codes, base, power


def _text(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()
