"""A forecast as a sum: each member's share, split further where its network names its parts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.forecaster.bags import Blend, Combine, combined, replica_weights
from forecast_platform.forecaster.prediction import check_finite, in_chunks, in_units, rounded, row_labels
from forecast_platform.members.base import Member
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.inputs import Batch, Frame
from forecast_platform.models.model import Model
from forecast_platform.models.packs import placed
from forecast_platform.training import inference
from forecast_platform.training.constraints import with_effects
from forecast_platform.training.dataset import WindowDataset

COLUMNS = ("unique_id", "ds", "component", "value")
OFFSET, EFFECTS, ADJUSTMENT = "offset", "effects", "adjustment"
_NOISE = 1e-4
"""A relative difference below this is float32's, from summing in another order."""

Components = tuple[pd.DataFrame, dict[str, Floats]]
"""Of some steps: their labels, and their values by component."""


def splits(member: Member) -> TypeGuard[NetworkBag]:
    return isinstance(member, NetworkBag) and bool(member.models[0].network.forecast_parts)


def components_table(blend: Blend, dataset: WindowDataset, indices: WindowIndex) -> pd.DataFrame:
    return joined_components([components_of(blend, dataset, indices)])


def components_of(blend: Blend, dataset: WindowDataset, indices: WindowIndex) -> Components:
    chunks = [_components(blend, dataset, chunk) for chunk in in_chunks(blend, indices)]
    values = {name: np.concatenate([chunk[name] for chunk in chunks]).ravel() for name in chunks[0]}
    return pd.DataFrame(row_labels(dataset, indices)), values


def joined_components(shards: Sequence[Components]) -> pd.DataFrame:
    """A row for each window, step and component. Every step has the same components."""
    columns = {name: np.concatenate([values[name] for _, values in shards]) for name in shards[0][1]}
    optional = f"/{EFFECTS}", f"/{ADJUSTMENT}"
    names = [name for name, values in columns.items() if values.any() or not name.endswith(optional)]
    steps = pd.concat([labels for labels, _ in shards], ignore_index=True)
    table = steps.iloc[np.repeat(np.arange(len(steps)), len(names))].reset_index(drop=True)
    table["component"] = np.tile(np.array(names, object), len(steps))
    table["value"] = np.stack([columns[name] for name in names], 1).ravel()
    return table


def lookback_parts(member: NetworkBag, dataset: WindowDataset, indices: WindowIndex, key: str) -> Floats:
    """[windows, 1 + parts, L] The offset, and an entry of `explain` that adds up to the rest of a look-back.

    What a local forecast explains comes first. They are in the data's units, and the mean over the replicas.
    """

    def output(model: Model, batch: Batch) -> Tensor:
        seen, frame = model.normalise(batch)
        parts = [model.network.explain(seen)[key]]
        if model.local is not None:
            whole = replace(frame, parts={}).left_of(batch.history[..., -seen.history.shape[-1] :])
            parts.insert(0, (whole - seen.history).unsqueeze(2))
        return _running_totals(parts, frame)

    totals = inference.outputs(member.models, dataset, indices, output).mean(0)
    return _parts_in_units(dataset, indices, totals)


@torch.no_grad()
def _components(blend: Blend, dataset: WindowDataset, indices: WindowIndex) -> dict[str, Floats]:
    """Each is [windows, H] in the data's units. Their sum is the forecast, as its table rounds it."""
    members = blend.members(dataset, indices)
    check_finite(forecast := blend.forecast(members))
    components = {}
    for label, bag, forecasts in zip(blend.labels, blend.bags, members, strict=True):
        points = forecasts[:, :, bag.member.median]
        if splits(bag.member):
            parts, values = _split(bag.member, points, blend.combine, dataset, indices)
            names = [f"{label}/{part}" for part in parts]
        else:
            whole = combined(points, blend.combine).unsqueeze(1)
            names, values = [label], _parts_in_units(dataset, indices, whole)
        for place, name in enumerate(names):
            components[name] = rounded(dataset, indices.series, bag.weight * values[:, place])
    # What rounding leaves over goes to each step's largest component, but not to an offset, which is level.
    table = np.stack(list(components.values()))
    left = in_units(dataset, indices.series, forecast) - table.sum(0)
    sizes = np.abs(table) * np.array([not name.endswith(f"/{OFFSET}") for name in components])[:, None, None]
    table += left * (np.arange(len(table))[:, None, None] == sizes.argmax(0))
    return dict(zip(components, rounded(dataset, indices.series, table), strict=True))


def _split(
    member: NetworkBag, points: Tensor, how: Combine, dataset: WindowDataset, indices: WindowIndex
) -> tuple[list[str], Floats]:
    """The names of a bag's parts, and their values [windows, parts, H], from `points` [replicas, windows, H].

    They pass through `inference` as running totals, which unlike parts are scaled back as a forecast is.
    """
    names: list[str] = []

    def output(model: Model, batch: Batch) -> Tensor:
        seen, frame = model.normalise(batch)
        own = {k: model.gain * part for k, part in _named_parts(model, seen, member.recipe.model).items()}
        local = [(name, part.unsqueeze(2)) for name, part in frame.parts.items()]
        parts = dict([*local[:1], *own.items(), *local[1:]])
        totals = _running_totals(parts.values(), frame)
        if type(model) is Model:
            names[:] = OFFSET, *parts
            return totals
        names[:] = OFFSET, *parts, "refinement"
        return torch.cat([totals, model(batch).narrow(2, model.median, 1)], 2)

    totals = points.new_zeros(())
    for model, weights in zip(member.models, replica_weights(points, how), strict=True):
        own = inference.outputs([placed(model, dataset.device)], dataset, indices, output)[0]
        totals = totals + weights.unsqueeze(1) * dataset.by_the_clock(own, indices)
    forecast = combined(points, how).unsqueeze(1)
    unused = dataset.idle(indices) | (
        indices.origins < inference.history_needed(member.models[0], dataset.problem)
    )
    last = with_effects(totals[:, -1:], dataset, indices)
    totals = torch.cat([totals, last], 1)
    adjusted = (forecast - last).abs() > _NOISE * (1 + totals.abs().amax(1, keepdim=True))
    parts = _parts_in_units(dataset, indices, torch.cat([totals, forecast.where(adjusted, last)], 1))
    parts[unused, :-1], parts[unused, -1:] = 0, _parts_in_units(dataset, indices, forecast)[unused]
    return [*names, EFFECTS, ADJUSTMENT], parts


def _named_parts(model: Model, batch: Batch, name: str) -> dict[str, Tensor]:
    """Each is [B, N, 1, H]."""
    explained, parts = model.network.explain(batch), dict[str, Tensor]()
    for key, pattern in model.network.forecast_parts.items():
        entry = explained.get(key)
        if entry is not None and entry.dim() == 4 and entry.shape[-1] == model.shape.horizon:
            pattern = pattern if "{}" in pattern or entry.shape[2] == 1 else pattern + "_{}"
            parts |= {pattern.format(place): part for place, part in enumerate(entry.split(1, 2), 1)}
        elif entry is not None or not explained.keys() & model.network.forecast_parts.keys():
            raise InputError(
                f"The model {name!r} names {key!r} in its forecast_parts. Make its explain return that "
                "entry, with the shape [examples, series, parts, horizon]."
            )
    return parts


def _running_totals(parts: Iterable[Tensor], frame: Frame) -> Tensor:
    """[B, N, 1 + parts, steps] From the centre on, in the units of the batch."""
    totals = torch.nn.functional.pad(torch.cat(list(parts), 2), (0, 0, 1, 0)).cumsum(2)
    return frame.restore(totals)


def _parts_in_units(dataset: WindowDataset, indices: WindowIndex, totals: Tensor) -> Floats:
    """Standardised running totals [windows, parts, steps] as the parts themselves, in the data's units."""
    mean, std = (dataset.problem.encoding.series[k][indices.series, None, None] for k in ("mean", "std"))
    return np.diff(totals.cpu().double().numpy() * std + mean, axis=1, prepend=0)
