"""The file of one shard: a zip archive, for its checksums, of JSON and of safetensors in Zstandard."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from safetensors import numpy as safetensors

from forecast_platform.errors import InputError
from forecast_platform.folder import Folder

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]
_DESCRIPTION, _ARRAYS = "description.json", "arrays.safetensors.zst"


def name_of(shard: int, kind: str = "") -> str:
    return f"{shard:05}{kind and '-'}{kind}.zip"


def write(
    folder: Folder, name: str, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    content, buffer = safetensors.save({k: np.ascontiguousarray(v) for k, v in arrays.items()}), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps({"bytes": len(content), **description})
        archive.writestr(_DESCRIPTION, text, zipfile.ZIP_DEFLATED)
        archive.writestr(_ARRAYS, pa.Codec("zstd", 1).compress(content, asbytes=True))
    folder.write(name, buffer.getvalue())


def content_of(folder: Folder, name: str) -> bytes:
    try:
        return folder.read(name)
    except FileNotFoundError:
        raise InputError(
            f"The shard {folder / name} is missing. Restore it from a copy, and check that every node can "
            "reach that folder."
        ) from None


def read(folder: Folder, name: str) -> Contents:
    try:
        with zipfile.ZipFile(io.BytesIO(content_of(folder, name))) as archive:
            description = json.loads(archive.read(_DESCRIPTION))
            content = pa.decompress(archive.read(_ARRAYS), description.pop("bytes"), "zstd", asbytes=True)
    except (zipfile.BadZipFile, KeyError, zlib.error) as error:
        raise InputError(f"The shard {folder / name} is damaged: {error}. Restore it from a copy.") from None
    return description, safetensors.load(content)
