"""A command that is still storing its shards. It has no plan yet, so its own words are kept for a resume."""

import json
import os
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from forecast_platform.experiment.plan import Command
from forecast_platform.folder import Folder

PENDING = "pending.json"


class Pending(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    command: Command
    created: float
    keywords: dict[str, Any] | None
    """Of the Python verb. None if one cannot be stored, such as a DataFrame."""
    reads: str
    """What the shards are made from. Those of anything else are not kept."""

    @classmethod
    def in_folder(cls, folder: Folder) -> Self | None:
        return cls.model_validate_json(folder.read(PENDING)) if folder.has(PENDING) else None


def storable(keywords: Mapping[str, Any]) -> dict[str, Any] | None:
    def location(value: object) -> str:
        if not isinstance(value, os.PathLike):
            raise TypeError
        return Folder.at(value).location

    try:
        return dict(json.loads(json.dumps(keywords, default=location)))
    except TypeError:
        return None
