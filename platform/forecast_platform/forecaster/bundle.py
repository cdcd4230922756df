"""A fitted model as files: a JSON manifest with checksums, and safetensors. No pickle."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import safetensors.numpy
import safetensors.torch

from forecast_platform.data.encoding import Column, Encoding
from forecast_platform.data.store import dump_panel, load_panel
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.dependence import Dependence
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.folder import Folder
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted, Totals
from forecast_platform.members.arrays import packed
from forecast_platform.members.registry import recipe_of
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.shards.layout import Layout
from forecast_platform.version import FORMAT, __version__, refuse_newer

MANIFEST = "manifest.json"
_LEARNT = ("panel_volatility", "scale_coefficients", "zero_coefficients", "shapes", "heads_share")
_TOTALS = "totals-"
_LOGGED = ("series", "positions", "ratios")


def write(fitted: Fitted, folder: Folder) -> None:
    """The manifest comes last, and the others are named by their content, so a cut write spoils nothing."""
    files: dict[str, dict[str, str]] = {}

    def put(role: str, content: bytes) -> None:
        digest = hashlib.sha256(content).hexdigest()
        files[role] = {"name": f"{role}-{digest[:12]}.safetensors", "sha256": digest}
        folder.write(files[role]["name"], content)

    manifest = {"format": FORMAT, "version": __version__, **_stored(fitted, put), "files": files}
    if fitted.layout:
        states = fitted.states and fitted.states.location
        manifest["shards"] = {"layout": fitted.layout.model_dump(mode="json"), "states": states}
    folder.write(MANIFEST, json.dumps(manifest | {"sha256": _digest(manifest)}, indent=1))
    for name in set(folder.names()) - {file["name"] for file in files.values()}:
        if name.endswith(".safetensors"):
            folder.remove(name)


def _stored(fitted: Fitted, put: Callable[[str, bytes], None]) -> dict[str, Any]:
    """Puts the model's arrays, each under its role, and returns its part of the manifest."""
    for b, bag in enumerate(fitted.blend.bags):
        for r, state in enumerate(bag.member.states()):
            put(f"weights-{b}-{r}", packed({**bag.member.shared, **state}))
    put("scales", safetensors.numpy.save(scales_of(fitted)))
    description, history = dump_panel(fitted.history)
    put("history", history)
    manifest: dict[str, Any] = {
        "task": fitted.task.model_dump(mode="json"),
        "combine": fitted.blend.combine,
        "refitted": fitted.refitted,
        "shares_dates": fitted.shares_dates,
        "bags": [
            {
                "model": bag.recipe.model,
                "weight": bag.weight,
                "replicas": bag.replicas,
                "settings": bag.recipe.settings,
                "shape": asdict(bag.shape),
            }
            for bag in fitted.blend.bags
        ],
        "columns": {
            role: [c.model_dump() for c in columns] for role, columns in fitted.encoding.columns.items()
        },
        "calendar_span": fitted.encoding.calendar_span,
        "volatility_window": fitted.calibration.window,
        "history": description,
    }
    if totals := fitted.totals:
        model = _stored(totals.model, lambda role, content: put(_TOTALS + role, content))
        manifest["totals"] = model | {"ratios": totals.ratios.tolist()}
    return manifest


def read(folder: Folder) -> Fitted:
    manifest = _manifest(folder)
    fitted = _restored(folder, manifest, "")
    if shards := manifest.get("shards"):
        states = shards["states"] and Folder(shards["states"])
        if states and states_beside(folder).has(states.name):
            states = states_beside(folder) / states.name
        return replace(fitted, layout=Layout(**shards["layout"]), states=states)
    if totals := manifest.get("totals"):
        model = _restored(folder, manifest | totals, _TOTALS)
        return replace(fitted, totals=Totals(model, np.array(totals["ratios"])))
    return fitted


def states_beside(bundle: Folder) -> Folder:
    """Holds the states of a bundle of sharded data. Failing that, they are where the manifest says."""
    return Folder(f"{bundle}-shards")


def _restored(folder: Folder, manifest: Mapping[str, Any], prefix: str) -> Fitted:
    def content(role: str) -> bytes:
        return _checked(folder, **manifest["files"][prefix + role])

    bags = []
    for b, saved in enumerate(manifest["bags"]):
        # Format 1 held only networks: a name that is now another kind's was then a user's own.
        recipe = (Recipe.of if manifest["format"] == 1 else recipe_of)(saved["model"], saved["settings"])
        shape = Shape(**saved["shape"] | {"quantiles": tuple(saved["shape"]["quantiles"])})
        replicas = (safetensors.torch.load(content(f"weights-{b}-{r}")) for r in range(saved["replicas"]))
        try:
            bags.append(Bag.restore(recipe, shape, replicas, saved["weight"]))
        except RuntimeError as error:
            raise InputError(
                f"The weights in {folder} do not fit the model {recipe.model!r} as it is defined now. Import "
                f"the code that trained it, or train again. {' '.join(str(error).split())[:300]}"
            ) from None

    scales = safetensors.numpy.load(content("scales"))
    columns = {
        role: tuple(Column(**column) for column in saved) for role, saved in manifest["columns"].items()
    }
    history = load_panel(manifest["history"], content("history"))
    return Fitted(
        task=Task.stored(manifest["task"]),
        blend=Blend(tuple(bags), manifest["combine"]),
        calibration=calibration_in(scales, manifest["volatility_window"], history.ids),
        encoding=Encoding(columns, series_in(scales), manifest["calendar_span"]),
        history=history,
        seen=scales["seen"],
        refitted=manifest["refitted"],
        shares_dates=manifest.get("shares_dates", False),
    )


def file_names(folder: Folder) -> list[str]:
    return [*(file["name"] for file in _manifest(folder)["files"].values()), MANIFEST]


def stored_files(folder: Folder) -> dict[str, bytes]:
    """A saved bundle's files, checked."""
    files = {file["name"]: _checked(folder, **file) for file in _manifest(folder)["files"].values()}
    return files | {MANIFEST: folder.read(MANIFEST)}


def scales_of(fitted: Fitted) -> dict[str, np.ndarray]:
    scales = {f"series/{name}": array.copy() for name, array in fitted.encoding.series.items()}
    return scales | _calibration_arrays(fitted.calibration, fitted.history.ids) | {"seen": fitted.seen}


def series_in(scales: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key.removeprefix("series/"): array for key, array in scales.items() if key.startswith("series/")}


def _calibration_arrays(
    calibration: Calibration | SymmetricCalibration, ids: tuple[str, ...]
) -> dict[str, np.ndarray]:
    if isinstance(calibration, SymmetricCalibration):
        return {"widths": calibration.widths, "factors": calibration.factors}
    log = calibration.errors.for_series(ids)
    arrays = {
        f"calibration/{name}": np.array(getattr(calibration, name), ndmin=1) for name in (*_LEARNT, "width")
    }
    if calibration.dependence:
        arrays["dependence"] = calibration.dependence.shares
    return arrays | {f"errors/{name}": getattr(log, name) for name in _LOGGED}


def calibration_in(
    arrays: Mapping[str, np.ndarray], window: int, ids: tuple[str, ...]
) -> Calibration | SymmetricCalibration:
    if "widths" in arrays:
        return SymmetricCalibration(arrays["widths"], arrays["factors"], window)
    volatility, scale, zero, shapes, heads_share = (arrays[f"calibration/{name}"] for name in _LEARNT)
    log = ErrorLog(ids, *(arrays[f"errors/{name}"] for name in _LOGGED))
    width = arrays.get("calibration/width", np.ones(1)).item()
    dependence = Dependence(arrays["dependence"]) if "dependence" in arrays else None
    return Calibration(window, volatility, scale, zero, shapes, heads_share.item(), log, dependence, width)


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
