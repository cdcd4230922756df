"""The settings that every network shares. A network's own settings extend these."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Rate = Annotated[float, Field(ge=0, lt=1)]
Count = Annotated[int, Field(ge=1)]


class Frozen(BaseModel):
    """Settings that never change and refuse unknown keys. A field's docstring is its help."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Settings(Frozen):
    """How a network's input is normalised and how it is trained."""

    lookback: Count | None = None
    """Steps of history; by default from the frequency and the series' lengths."""
    local: bool | None = None
    """Forecast what a local forecast leaves; by default in WEITS, TiDE and TreeDRNet. It replaces `revin`."""
    local_context: Count | None = None
    """Steps of history that the local forecast reads; by default from the seasons."""
    local_seasons: tuple[Annotated[int, Field(ge=2)], ...] | None = None
    """The lengths of its seasonal lags; by default the season, and the week or the year."""
    local_scale: Literal["log", "linear"] = "log"
    """On `log`, the seasons and effects of a series that is never negative multiply."""
    local_damping: bool = False
    """Damp the values that lie far from a window's level, which suits spiky series such as prices."""
    local_drift: float | None = Field(default=None, ge=0, le=1)
    """The share of the series' common drift that it carries on; by default all, from two years of data."""
    local_size: Count = 64
    """The width of the perceptron that weighs its lags for each window."""
    revin: bool = True
    """Normalise each window by its own look-back, and undo that on the forecast."""
    normalisation: Literal["standard", "mean", "last"] = "standard"
    """What `revin` removes: the mean and the spread, the mean alone, or the last value."""
    loss: Literal["mse", "mae", "huber", "quantile"] = "mae"
    """The training loss."""
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = (0.5, 0.9)
    """The levels of the quantile loss; 0.5 is always among them."""
    weighting: Literal["metric", "equal", "window"] = "metric"
    """Weigh errors as the metric does, equally once standardised, or by each look-back's spread."""
    sampling: Literal["even", "recent"] = "even"
    """Draw all windows alike; or, as by default under `local`, all series alike and later windows more."""
    span: float = Field(default=1.0, gt=0, le=1)
    """The share of each series' training windows that is learnt from, counted back from the latest."""

    learning_rate: float = Field(default=1e-3, gt=0)
    """Adam's peak learning rate."""
    weight_decay: float = Field(default=0.0, ge=0)
    """Decoupled weight decay."""
    schedule: Literal["constant", "linear", "cosine", "halving"] = "constant"
    """How the learning rate falls after the warm-up; `halving` halves it at every check but the first."""
    warmup: Rate = 0.0
    """The share of the steps over which the learning rate rises from 0."""
    batch_size: Count = 128
    """Windows a step; for a joint model, origins, each with all its series."""
    max_steps: Count = 2000
    """The most optimiser steps."""
    epochs: Count | None = None
    """Count in passes over the training windows, as papers do: replaces `max_steps` and `check_every`."""
    check_every: Count = 50
    """Steps between checks on validation."""
    patience: Count = 4
    """Stop after this many checks without a better score."""
    clip: float = Field(default=0.0, ge=0)
    """The largest gradient norm; 0 leaves gradients alone."""
    averaging: Rate = 0.98
    """Decay of the moving average of the weights that is checked and kept; 0 keeps the raw weights."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """Matrix products in training; `auto` takes bf16 where the device has it and the network gains."""
    corruption: Literal["none", "multiplicative", "swap", "spikes", "white"] = "none"
    """Corrupt the training look-backs, as the papers' robustness experiments do."""
    corruption_level: float = Field(default=0.05, gt=0, le=1)
    """The noise's size (multiplicative), or the share of steps (swap, white) or examples (spikes) hit."""

    @property
    def sets_normalisation(self) -> bool:
        return not self.revin or self.normalisation != "standard"

    @model_validator(mode="after")
    def _one_normalisation(self) -> Self:
        if self.local and self.sets_normalisation:
            raise ValueError("local normalises each window itself; leave out revin and normalisation")
        return self

    @field_validator("quantiles")
    @classmethod
    def _with_median(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted({0.5, *levels}))
