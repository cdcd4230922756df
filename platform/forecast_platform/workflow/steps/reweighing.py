"""Once a blend has been scored, the test part has done its job, and can help to weigh the delivered one."""

import math
from functools import partial

import torch
from torch import Tensor

from forecast_platform.budget.sizes import REWEIGHING_WINDOWS
from forecast_platform.data.panel import Ints
from forecast_platform.data.windows import WindowIndex
from forecast_platform.ensembling.weights import Cells
from forecast_platform.forecaster.bags import Blend, combined
from forecast_platform.forecaster.prediction import check_finite
from forecast_platform.members.registry import kind_of
from forecast_platform.members.validator import some_cells
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.workflow.session import Session, bag_of
from forecast_platform.workflow.weighing import weights_with_test


def reweigh_members(session: Session) -> None:
    """The same members in the same order, by validation and a sample of the test part, the latest rows.

    Without a refit the scored blend is itself delivered, so it stays as it is.
    """
    experiment, bags = session.experiment, [bag for bag, _ in session.members]
    problem, windows = experiment.training, experiment.training.windows("test")
    cheap = [place for place, bag in enumerate(bags) if not kind_of(bag[0].job.model).costly]
    if not experiment.plan.refit or len(cheap) < 2 or not len(windows):
        return
    blend = Blend(tuple(bag_of(experiment, bags[place]) for place in cheap), experiment.plan.combine)
    sample = windows.thinned(REWEIGHING_WINDOWS, blend.joint)
    cells = some_cells(len(sample), problem.horizon)
    if not len(cells := cells[problem.steady[sample.series[cells // problem.horizon]]]):
        return
    session.listener.quiet_stage("Weighing the members on the latest rows")
    made = session.workers.once(blend, problem, partial(_forecasts, sample, cells))
    forecasts = torch.full((len(bags), len(cells)), math.nan)
    forecasts[cheap] = made
    test = Cells.within(session.trainer.dataset, "test", sample, cells)
    session.members = list(zip(bags, weights_with_test(session, bags, test, list(forecasts)), strict=True))


@torch.no_grad()
def _forecasts(sample: WindowIndex, cells: Ints, blend: Blend, dataset: WindowDataset) -> Tensor:
    """[bags, cells]"""
    group = dataset.problem.windows("test").group if blend.joint else 1
    points = []
    for chunk in sample.chunks(max(1, blend.chunk_size(dataset) // group) * group):
        members = zip(blend.bags, blend.members(dataset, chunk), strict=True)
        points.append(torch.stack([combined(m[:, :, b.member.median], blend.combine) for b, m in members]))
    check_finite(forecasts := torch.cat(points, 1).flatten(1).cpu()[:, cells])
    return forecasts
