"""What is asked of a forecast table, checked against what the model can give."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Self

from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.dependence import Dependence
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.prediction import DEFAULT_LEVELS, levels_of, quantiles_of

_MOST_SAMPLES, _MOST_SAMPLED_VALUES = 10_000, 2**27


@dataclass(frozen=True)
class Asked:
    levels: Sequence[float] = DEFAULT_LEVELS
    quantiles: Sequence[float] = ()
    mean: bool = False
    cumulative: bool = False
    samples: int = 0
    seed: int = 0
    total: bool = False
    """Whether the grand total over the horizon is worked out too, where the model and the dates allow."""

    @classmethod
    def of(
        cls,
        level: float | Sequence[float] = DEFAULT_LEVELS,
        quantiles: float | Sequence[float] | None = None,
        mean: bool = False,
        cumulative: bool = False,
        samples: int | None = None,
        seed: int = 0,
    ) -> Self:
        if samples is not None and not (isinstance(samples, Integral) and 1 <= samples <= _MOST_SAMPLES):
            raise InputError(
                f"--samples cannot be {samples!r}. Give a whole number from 1 to {_MOST_SAMPLES:,}."
            )
        check_seed(seed)
        asked = cls(levels_of(level), quantiles_of(quantiles), mean, cumulative, int(samples or 0), int(seed))
        if samples and (mean or asked.quantiles):
            raise InputError(
                "--samples gives the paths in place of the forecast's columns, so it goes with neither "
                "--mean nor --quantiles. Ask for those apart."
            )
        return asked

    def check(self, fitted: Fitted, series: int) -> None:
        learnt = isinstance(fitted.calibration, Calibration)
        if self.mean and not learnt and fitted.task.metric not in ("scaled_mse", "rmse"):
            raise InputError(
                f"--mean cannot be given: this model is of format 1 and was chosen by {fitted.task.metric}, "
                "so it knows nothing of the skew of its errors. Train it again with 'platform run'."
            )
        if (self.cumulative or self.samples) and dependence_of(fitted) is None:
            remedy = (
                "'platform refit' on its experiment measures it"
                if learnt
                else "Train it again with 'platform run'"
            )
            raise InputError(
                f"--{'samples' if self.samples else 'cumulative'} needs to know how errors carry over from "
                f"step to step, which an earlier version did not store in this model. {remedy}."
            )
        if self.samples > (most := _MOST_SAMPLED_VALUES // (series * fitted.task.horizon)):
            raise InputError(
                f"--samples {self.samples:,} is too many to hold for {series:,} series. Ask for {most:,} at "
                "most, and for more with another --seed."
            )


def check_seed(seed: object) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"The seed cannot be {seed!r}. Give a whole number from 0 up.")


def dependence_of(fitted: Fitted) -> Dependence | None:
    return fitted.calibration.dependence if isinstance(fitted.calibration, Calibration) else None
