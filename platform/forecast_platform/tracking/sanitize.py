"""Fit names and values to what MLflow accepts. One that it refuses would lose a whole batch."""

import json
import re
from collections.abc import Mapping
from typing import Any

from forecast_platform.errors import InputError
from forecast_platform.tracking.uri import redact

KEY_LENGTH = 250
PARAM_LENGTH = 6000
TAG_LENGTH = 8000


def key(name: str) -> str:
    """MLflow takes few characters in a key, and only keys that are plain relative paths."""
    parts = re.sub(r"[^\w./ -]", "_", name)[:KEY_LENGTH].split("/")
    fitted = "/".join(re.sub(r"^\.\.|^\.?$", "_", part) for part in parts)
    return fitted if len(fitted) <= KEY_LENGTH else fitted[: KEY_LENGTH - 1] + "_"


def text(value: Any, most: int) -> str:
    if isinstance(value, list | tuple | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    clean = redact(str(value)).encode(errors="replace").decode().replace("\0", "")
    return clean if len(clean) <= most else clean[: most - 1] + "…"


def params(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Nested mappings become dotted keys."""
    flat: dict[str, str] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= params(value, f"{prefix}{name}.")
        else:
            flat[key(f"{prefix}{name}")] = text(value, PARAM_LENGTH)
    return flat


def tags(values: Mapping[str, Any]) -> dict[str, str]:
    return {key(name): text(value, TAG_LENGTH) for name, value in values.items()}


def check_model_name(name: str) -> None:
    """Refuse a name for `--register` now, which the registry would refuse after all the training."""
    if not name.strip() or len(name) > 256 or re.search(r"[/:]|^\.\.|^\.$", name):
        raise InputError(
            f"MLflow cannot register a model as {redact(name)!r}. "
            "Give --register a name of 1 to 256 characters, with no / or : and no leading dots."
        )
