"""A Chronos checkpoint: finding its two files, and running it. Only this module needs the extra."""

import importlib.util
import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from forecast_platform.errors import InputError

DEFAULT_SOURCE = "amazon/chronos-2"
CONFIG, WEIGHTS = "config.json", "model.safetensors"
_TAKES_COVARIATES = {"Chronos2Pipeline": True, "ChronosBoltPipeline": False}


def require_extra() -> None:
    if importlib.util.find_spec("chronos") is None:
        raise InputError(
            "A pretrained member needs a package that is not installed. In the project's folder, run: "
            "pip install '.[pretrained]'"
        )


def source_of(option: bool | str | Path | None) -> str | None:
    """What `--pretrained` names, checked and downloaded, so that a fault shows before any training."""
    if option is None or option is False:
        return None
    source = DEFAULT_SOURCE if option in (True, "") else str(option)
    folder = folder_of(source)
    return str(folder.resolve()) if Path(source).expanduser().is_dir() else source


def folder_of(source: str) -> Path:
    """A folder as it is, or a model of the Hugging Face Hub, downloaded unless it is in the Hub's cache."""
    require_extra()
    folder = Path(source).expanduser()
    if not folder.is_dir():
        if not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
            raise InputError(
                f"There is no folder {source!r}. Give --pretrained a folder, or an id like {DEFAULT_SOURCE}."
            )
        folder = _downloaded(source)
    try:
        known = json.loads((folder / CONFIG).read_bytes())["chronos_pipeline_class"] in _TAKES_COVARIATES
    except (OSError, ValueError, KeyError, TypeError):
        known = False
    if not (known and (folder / WEIGHTS).is_file()):
        raise InputError(
            f"{source} is not a Chronos-2 or Chronos-Bolt model with its {CONFIG} and {WEIGHTS}. "
            f"Give --pretrained one that is, such as {DEFAULT_SOURCE}."
        )
    return folder


def takes_covariates(config: bytes) -> bool:
    return _TAKES_COVARIATES[json.loads(config)["chronos_pipeline_class"]]


def halved(folder: Path) -> dict[str, Tensor]:
    """The weights, in float16 wherever they fit it, since every bundle holds a copy."""
    weights = safetensors.torch.load_file(folder / WEIGHTS)
    return {
        name: value.half() if value.is_floating_point() and value.abs().max() < 6e4 else value
        for name, value in weights.items()
    }


def pipeline_of(config: bytes, weights: Mapping[str, Tensor]) -> Any:
    """In float32 on the CPU, with no network, and with no code but the library's."""
    require_extra()
    from chronos import BaseChronosPipeline
    from transformers.utils import logging

    shown = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, torch.random.fork_rng([]):
            (Path(folder) / CONFIG).write_bytes(config)
            safetensors.torch.save_file(dict(weights), Path(folder) / WEIGHTS, {"format": "pt"})
            return BaseChronosPipeline.from_pretrained(folder, dtype=torch.float32, trust_remote_code=False)
    finally:
        if shown:
            logging.enable_progress_bar()


def _downloaded(model_id: str) -> Path:
    from huggingface_hub import snapshot_download, try_to_load_from_cache

    try:
        cached = [try_to_load_from_cache(model_id, name) for name in (CONFIG, WEIGHTS)]
        if all(isinstance(path, str) for path in cached):
            return Path(str(cached[0])).parent
        return Path(snapshot_download(model_id, allow_patterns=[CONFIG, WEIGHTS]))
    except Exception as error:
        raise InputError(
            f"{model_id} is no folder, and could not be downloaded: {' '.join(str(error).split())[:200]} "
            f"Check the id and the network, or give --pretrained a folder with its {CONFIG} and {WEIGHTS}."
        ) from None
