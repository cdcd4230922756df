"""Where a pretrained model comes from: a folder, or the Hugging Face Hub."""

import contextlib
import importlib.util
import json
import re
from pathlib import Path

from safetensors import SafetensorError, safe_open

from forecast_platform.errors import InputError
from forecast_platform.members.pretrained.families import FAMILIES, Family

DEFAULTS = {"amazon/chronos-2": "apache-2.0", "google/timesfm-2.5-200m-transformers": "apache-2.0"}
"""With their licences."""
EXAMPLE = next(iter(DEFAULTS))
CONFIG, WEIGHTS, _CARD = "config.json", "model.safetensors", "README.md"


def sources_of(option: bool | str | Path | None) -> tuple[str, ...]:
    """What `--pretrained` names, checked and downloaded, so that a fault shows before any training."""
    if option is None or option is False:
        return ()
    if option is True or option == "":
        names = list(DEFAULTS)
    elif isinstance(option, str) and not _is_folder(option):
        names = [name.strip() for name in option.split(",")]
    else:
        names = [str(option)]
    for name in names:
        folder_of(name)
    return tuple(dict.fromkeys(str(Path(n).expanduser().resolve()) if _is_folder(n) else n for n in names))


def folder_of(source: str) -> Path:
    """A folder as it is, or a model of the Hub, downloaded unless it is in the Hub's cache."""
    if _is_folder(source):
        folder = Path(source).expanduser()
    elif re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
        folder = _downloaded(source)
    else:
        raise InputError(
            f"There is no folder {source!r}. Give --pretrained a folder, or an id like {EXAMPLE}."
        )
    whole = (folder / CONFIG).is_file() and (folder / WEIGHTS).is_file()
    require(*family_of((folder / CONFIG).read_bytes() if whole else b"", source).packages)
    try:
        # Its header states its size, so this finds a file that was cut short.
        safe_open(folder / WEIGHTS, "pt")
    except (SafetensorError, OSError):
        raise damaged(source, f"{WEIGHTS} cannot be read") from None
    return folder


def damaged(source: str, how: str) -> InputError:
    return InputError(f"The model {source} is damaged: {how}. Delete it, and download or copy it again.")


def family_of(config: bytes, source: str) -> Family:
    try:
        settings = json.loads(config)
        family = next(kind(settings) for kind in FAMILIES if settings.get(kind.mark[0]) == kind.mark[1])
        family.tokens(family.longest_history, 1)
    except (ValueError, LookupError, AttributeError, TypeError, StopIteration):
        *others, last = (kind.name for kind in FAMILIES)
        raise InputError(
            f"{source} is not a {', '.join(others)} or {last} model with its {CONFIG} and {WEIGHTS}. "
            f"Give --pretrained one that is, such as {EXAMPLE}."
        ) from None
    return family


def licence_of(source: str) -> str | None:
    """As its model card states it."""
    if source in DEFAULTS:
        return DEFAULTS[source]
    card = folder_of(source) / _CARD
    text = card.read_text(errors="replace") if card.is_file() else ""
    stated = dict(re.findall(r"^(license|license_name): *[\"']?([\w.+ -]+)", text, re.M))
    return stated.get("license_name") or stated.get("license")


def require(*modules: str) -> None:
    if any(importlib.util.find_spec(module) is None for module in modules):
        raise InputError(
            "A pretrained member needs a package that is not installed. In the project's folder, run: "
            "pip install '.[pretrained]'"
        )


def _is_folder(source: str) -> bool:
    return bool(source) and Path(source).expanduser().is_dir()


def _downloaded(model_id: str) -> Path:
    """The weights come only once the configuration has shown a model that can be used."""
    require("huggingface_hub", "transformers")
    from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

    cached = [try_to_load_from_cache(model_id, name) for name in (CONFIG, WEIGHTS)]
    if all(isinstance(path, str) for path in cached):
        return Path(str(cached[0])).parent
    try:
        config = Path(hf_hub_download(model_id, CONFIG))
        require(*family_of(config.read_bytes(), model_id).packages)
        hf_hub_download(model_id, WEIGHTS)
        with contextlib.suppress(errors.EntryNotFoundError):
            hf_hub_download(model_id, _CARD)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{model_id} is no folder, and could not be downloaded: {' '.join(str(error).split())[:200]} "
            f"Check the id and the network, or give --pretrained a folder with its {CONFIG} and {WEIGHTS}."
        ) from None
    return config.parent
