"""A fitted model as files: a JSON manifest with checksums, and safetensors. No pickle."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import safetensors.numpy
import safetensors.torch
import torch

from forecast_platform.data.encoding import Column, Encoding
from forecast_platform.data.store import dump_panel, load_panel
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.evaluation.conformal import Calibration
from forecast_platform.folder import Folder
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.version import FORMAT, __version__, refuse_newer

MANIFEST = "manifest.json"


def files_of(fitted: Fitted) -> dict[str, bytes]:
    """The manifest comes last, and the others are named by their content, so a cut write spoils nothing."""
    description, history = dump_panel(fitted.history)
    weights = {
        f"{b}/{r}/{key}": value.cpu().clone(memory_format=torch.contiguous_format)
        for b, bag in enumerate(fitted.blend.bags)
        for r, model in enumerate(bag.models)
        for key, value in model.state_dict().items()
    }
    scales = {f"series/{name}": array.copy() for name, array in fitted.encoding.series.items()}
    scales |= {
        "widths": fitted.calibration.widths,
        "factors": fitted.calibration.factors,
        "seen": fitted.seen,
    }
    contents = {
        "weights": safetensors.torch.save(weights),
        "scales": safetensors.numpy.save(scales),
        "history": history,
    }
    digests = {role: hashlib.sha256(content).hexdigest() for role, content in contents.items()}
    names = {role: f"{role}-{digest[:12]}.safetensors" for role, digest in digests.items()}
    manifest = {
        "format": FORMAT,
        "version": __version__,
        "task": fitted.task.model_dump(mode="json"),
        "combine": fitted.blend.combine,
        "refitted": fitted.refitted,
        "bags": [
            {
                "model": bag.recipe.model,
                "weight": bag.weight,
                "replicas": len(bag.models),
                "settings": bag.recipe.settings,
                "shape": asdict(bag.shape),
            }
            for bag in fitted.blend.bags
        ],
        "columns": {
            role: [c.model_dump() for c in columns] for role, columns in fitted.encoding.columns.items()
        },
        "volatility_window": fitted.calibration.window,
        "history": description,
        "files": {role: {"name": names[role], "sha256": digests[role]} for role in contents},
    }
    text = json.dumps(manifest | {"sha256": _digest(manifest)}, indent=1)
    return {names[role]: content for role, content in contents.items()} | {MANIFEST: text.encode()}


def write(files: Mapping[str, bytes], folder: Folder) -> None:
    for name, content in files.items():
        folder.write(name, content)
    for name in folder.names():
        if name not in files and name.endswith(".safetensors"):
            folder.remove(name)


def read(folder: Folder) -> Fitted:
    manifest = _manifest(folder)
    recipes = [Recipe.of(bag["model"], bag["settings"]) for bag in manifest["bags"]]
    contents = {role: _checked(folder, **file) for role, file in manifest["files"].items()}

    states: dict[tuple[int, int], dict[str, torch.Tensor]] = {}
    for key, value in safetensors.torch.load(contents["weights"]).items():
        bag, replica, name = key.split("/", 2)
        states.setdefault((int(bag), int(replica)), {})[name] = value
    bags = []
    for b, (recipe, saved) in enumerate(zip(recipes, manifest["bags"], strict=True)):
        shape = Shape(**saved["shape"] | {"quantiles": tuple(saved["shape"]["quantiles"])})
        replicas = [states.get((b, r), {}) for r in range(saved["replicas"])]
        try:
            bags.append(Bag.restore(recipe, shape, replicas, saved["weight"]))
        except RuntimeError as error:
            raise InputError(
                f"The weights in {folder} do not fit the model {recipe.model!r} as it is defined now. Import "
                f"the code that trained it, or train again. {' '.join(str(error).split())[:300]}"
            ) from None

    scales = safetensors.numpy.load(contents["scales"])
    series = {
        key.removeprefix("series/"): array for key, array in scales.items() if key.startswith("series/")
    }
    columns = {
        role: tuple(Column(**column) for column in saved) for role, saved in manifest["columns"].items()
    }
    return Fitted(
        task=Task(**manifest["task"]),
        blend=Blend(tuple(bags), manifest["combine"]),
        calibration=Calibration(scales["widths"], scales["factors"], manifest["volatility_window"]),
        encoding=Encoding(columns, series),
        history=load_panel(manifest["history"], contents["history"]),
        seen=scales["seen"],
        refitted=manifest["refitted"],
    )


def stored_files(folder: Folder) -> dict[str, bytes]:
    """A saved bundle's files, checked."""
    files = {file["name"]: _checked(folder, **file) for file in _manifest(folder)["files"].values()}
    return files | {MANIFEST: folder.read(MANIFEST)}


def _digest(manifest: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _manifest(folder: Folder) -> dict[str, Any]:
    try:
        manifest = json.loads(folder.read(MANIFEST))
        stated = manifest["format"]
    except FileNotFoundError:
        raise InputError(f"{folder} is not a bundle: it has no {MANIFEST}. Check the path.") from None
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder, f"{MANIFEST} cannot be read") from None
    refuse_newer(stated, f"The bundle {folder}")
    if manifest.pop("sha256", None) != _digest(manifest):
        raise _damaged(folder, f"{MANIFEST} does not match its checksum")
    return dict(manifest)


def _checked(folder: Folder, name: str, sha256: str) -> bytes:
    try:
        content = folder.read(name.rpartition("/")[2])
    except FileNotFoundError:
        raise _damaged(folder, f"{name} is missing") from None
    if hashlib.sha256(content).hexdigest() != sha256:
        raise _damaged(folder, f"{name} does not match its checksum")
    return content


def _damaged(folder: Folder, how: str) -> InputError:
    return InputError(
        f"The bundle {folder} is damaged: {how}. Copy it again from its source, or train again."
    )
