"""A panel as JSON and safetensors, and its fingerprint."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import numpy as safetensors

from forecast_platform.data.calendar import Calendar
from forecast_platform.data.history import unstarted_apart, with_unstarted
from forecast_platform.data.panel import Covariates, Panel

_ROLES = ("past", "known", "static")
_ARRAYS = ("starts", "lengths", "ahead", "values")
_HASHED_AT_ONCE = 2**16


def dump_panel(panel: Panel) -> tuple[dict[str, Any], bytes]:
    """A description that JSON can hold, and the arrays as safetensors."""
    description, arrays = panel_contents(panel)
    return description, safetensors.save(arrays)


def panel_contents(panel: Panel) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    whole = with_unstarted(panel)
    return _describe(whole), {name: _narrowed(array) for name, array in _arrays(whole).items()}


def _narrowed(array: NDArray[Any]) -> NDArray[Any]:
    """In single precision where that loses nothing, as with counts."""
    if array.dtype != np.float64:
        return array
    with np.errstate(over="ignore"):
        single = array.astype(np.float32)
    return single if np.isnan(array[single != array]).all() else array


def load_panel(description: dict[str, Any], content: bytes) -> Panel:
    return panel_from(description, safetensors.load(content))


def panel_from(description: dict[str, Any], stored: Mapping[str, NDArray[Any]]) -> Panel:
    arrays: dict[str, Any] = {
        name: a.astype(np.float64) if a.dtype == np.float32 else a for name, a in stored.items()
    }

    def covariates(role: str) -> Covariates:
        saved = description[role]
        categories = {name: tuple(labels) for name, labels in saved["categories"].items()}
        return Covariates(arrays[role], tuple(saved["names"]), categories)

    whole = Panel(
        ids=tuple(description["ids"]),
        calendar=Calendar.from_json(description["calendar"]),
        starts=arrays["starts"],
        lengths=arrays["lengths"],
        values=arrays["values"],
        past=covariates("past"),
        known=covariates("known"),
        ahead=arrays["ahead"],
        static=covariates("static"),
        keys={name: tuple(parts) for name, parts in description["keys"]},
        weights=arrays.get("weights"),
        common_end=description.get("common_end"),
    )
    return unstarted_apart(whole)


def fingerprint(panel: Panel) -> str:
    """A short hash of a panel's content, whichever file it came from and however that was spelt."""
    digest = hashlib.sha256(json.dumps(_describe(panel), sort_keys=True).encode())
    for array in _arrays(panel).values():
        for start in range(0, array.size, _HASHED_AT_ONCE):
            # Zero has two bit patterns, and NaN has many.
            values = array.ravel()[start : start + _HASHED_AT_ONCE] + 0.0
            values[np.isnan(values)] = np.nan
            digest.update(values.data)
    return digest.hexdigest()[:16]


def _describe(panel: Panel) -> dict[str, Any]:
    description: dict[str, Any] = {
        "ids": list(panel.ids),
        "calendar": panel.calendar.to_json(),
        "keys": [[name, list(parts)] for name, parts in panel.keys.items()],
    }
    for role in _ROLES:
        covariates: Covariates = getattr(panel, role)
        categories = {name: list(labels) for name, labels in covariates.categories.items()}
        description[role] = {"names": list(covariates.names), "categories": categories}
    return description | ({} if panel.common_end is None else {"common_end": panel.common_end})


def _arrays(panel: Panel) -> dict[str, NDArray[Any]]:
    arrays = {name: getattr(panel, name) for name in _ARRAYS}
    arrays |= {role: getattr(panel, role).values for role in _ROLES}
    arrays |= {} if panel.weights is None else {"weights": panel.weights}
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}
