"""The linear regression that a network's local forecast starts from."""

import numpy as np
import torch
from torch import Tensor

from forecast_platform.members.boosted.linear import fit_linear_by_noise
from forecast_platform.models.inputs import Shape
from forecast_platform.models.local import LocalForecast
from forecast_platform.models.settings import Settings
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.sampling import Sampler

_MOST_WINDOWS = 6000
_MOST_VALUES = 2**21
"""Of all the windows' contexts and horizons."""
_LEAST_WINDOWS = 256
_ROWS = 30_000
_PENALTY = 200.0
"""In distinct targets. It pulls toward the recent level and the seasonal profile."""
_CHUNK_VALUES = 2**17


@torch.no_grad()
def local_start(config: Settings, shape: Shape, dataset: WindowDataset) -> Tensor:
    """[H, C] From a sample of the training windows, and of their steps ahead."""
    with torch.random.fork_rng([]):
        local = LocalForecast(config, shape).eval().to(dataset.device)
    sampler, horizon = Sampler(dataset.problem, shape, config, "none", 0), shape.horizon
    wanted = np.clip(_MOST_VALUES // (shape.reach + horizon), _LEAST_WINDOWS, _MOST_WINDOWS)
    random = np.random.default_rng(0)
    examples = min(sampler.examples, max(1, wanted // shape.group))
    indices = sampler.windows(np.sort(random.choice(sampler.examples, examples, replace=False)))
    count = int(np.clip(_ROWS // len(indices), 1, horizon))
    steps = ((np.arange(count) + random.random((len(indices), 1))) * horizon / count).astype(np.int64)

    size, chunks = max(1, _CHUNK_VALUES // (shape.reach + horizon)), []
    for chunk, ahead in zip(indices.chunks(size), dataset.tensor(steps).split(size), strict=True):
        batch = dataset.batch(chunk, shape)
        own, target = local.columns(batch), dataset.target(chunk, batch.history, config.weighting)
        weights = target.observed * (target.weight * own.frame.spread) ** (2 if config.loss == "mse" else 1)
        by_step = own.steps.mT.take_along_dim(ahead.unsqueeze(2), 1)
        columns = torch.cat([own.levels.unsqueeze(1).expand(-1, count, -1), by_step], 2)
        chunks.append(
            (columns, *(one[:, 0].gather(1, ahead) for one in (own.frame.left_of(target.values), weights)))
        )
    columns, targets, weights = (torch.cat(parts).cpu() for parts in zip(*chunks, strict=True))
    if not (kept := weights > 0).any():
        return local.start
    # In short data, many rows forecast the same value, and are no new evidence.
    rows = (dataset.panel.offsets[indices.series] + indices.origins)[:, None] + steps
    repeats = int(kept.sum()) / len(np.unique(rows[kept.numpy()]))
    return fit_linear_by_noise(
        columns[kept],
        torch.from_numpy(steps)[kept],
        targets[kept],
        weights[kept] / weights[kept].mean(),
        horizon,
        2 if config.loss == "mse" else 1,
        _PENALTY * repeats,
    )
