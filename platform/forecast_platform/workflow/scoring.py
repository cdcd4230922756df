"""The final scores of a blend and of the baselines."""

from collections.abc import Sequence

import torch

from forecast_platform.data.problem import Part, Problem
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.scores import Scores
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.adaptation import through_the_end
from forecast_platform.forecaster.backtest import Backtest, backtest, calibrate, scores_to_compare
from forecast_platform.forecaster.bags import Blend
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.workflow.baselines import baselines_of
from forecast_platform.workflow.session import bag_of


def baseline_scores(experiment: Experiment, dataset: WindowDataset, part: Part) -> dict[str, Scores]:
    attempts = baselines_of(experiment)
    return {
        a.job.model: scores_to_compare(Blend((bag_of(experiment, [a]),)), dataset, part) for a in attempts
    }


def assess(
    problem: Problem,
    blend: Blend,
    parts: Sequence[Part],
    levels: Sequence[float],
    gpu: bool,
    quantiles: Sequence[float] = (),
) -> tuple[Calibration, dict[Part, Backtest]]:
    """Calibrate on validation and score each part. The calibration then learns the latest errors."""
    device = torch.device("cuda", 0) if gpu and torch.cuda.is_available() else CPU
    dataset = WindowDataset(problem, device)
    try:
        calibration = calibrate(blend.to(device), dataset)
        backtests = {p: backtest(blend, dataset, p, calibration, levels, quantiles=quantiles) for p in parts}
        if "test" in parts:
            calibration = through_the_end(calibration, blend, dataset, problem.start("test"))
        return calibration, backtests
    finally:
        blend.to(CPU)


def window_counts(problem: Problem, blend: Blend) -> dict[str, int]:
    """Training windows depend on the look-back: these are of the blend's weightiest member."""
    lookback = max(blend.bags, key=lambda bag: bag.weight).shape.lookback
    parts: tuple[Part, ...] = ("validation", "test")
    return {"train": len(problem.training_windows(lookback))} | {p: len(problem.windows(p)) for p in parts}
