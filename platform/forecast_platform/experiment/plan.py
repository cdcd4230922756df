"""What an experiment sets out to do. It is stored, so that any later process can finish the work."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator

from forecast_platform.data.problem import Part
from forecast_platform.data.task import Task
from forecast_platform.notes import stored_note
from forecast_platform.shards.layout import Layout
from forecast_platform.training.records import Job
from forecast_platform.version import FORMAT, __version__

Command = Literal["run", "search", "ensemble", "fit", "refit"]
Note = Annotated[str, AfterValidator(stored_note)]


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Configuration(_Stored):
    model: str
    settings: dict[str, Any]


class Source(_Stored):
    """Where the data came from."""

    label: str
    location: str | None
    """None for a DataFrame."""
    fingerprint: str
    """Of the stored panel."""
    fingerprint_as_read: str | None = None
    """Where `--future` added to the panel, that of the data alone. Of sharded data, its files' version."""
    spec: dict[str, Any]
    """The data flags as they were given."""


class CarriedBag(_Stored):
    weight: float
    jobs: tuple[Job, ...]
    long_steps: int = 0
    """Where the run had a long refit: each replica's steps on all the rows, on average."""


class Carried(_Stored):
    """What a refit takes from an earlier experiment, besides copies of its bundles."""

    experiment: str
    label: str | None = None
    """Of the data that the members were chosen on, which keeps a refit in their MLflow experiment."""
    bags: tuple[CarriedBag, ...]
    seconds: float
    """How long one worker took for the networks' best steps."""
    rows: int
    """Of the training part on which the members were scored."""
    scarce: bool
    """As in the problem that the members were chosen on."""
    result: dict[str, Any]


class Plan(_Stored):
    format: int = FORMAT
    version: str = __version__
    key: str
    """Unique to the experiment; MLflow's runs are found by it."""
    command: Command
    created: float
    source: Source
    task: Task
    notes: tuple[Note, ...]
    seed: int
    levels: tuple[float, ...]
    quantiles: tuple[float, ...] = ()
    mean: bool = False
    cumulative: bool = False
    """Both are of the table that is delivered."""
    budget: float | None
    """Seconds."""
    register_as: str | None
    tracking_uri: str | None
    """With no password in it. None is the workspace's database."""
    mlflow_experiment: str | None = None
    """None names it after the data and the horizon."""
    workers: int | None
    gpus_per_worker: float | None
    training_series: tuple[int, ...] = ()
    """Where the time budget is short for the panel: the places of the series that the members train on."""
    shards: Layout | None = None
    """Where the data is too large for one machine. The stored panel is then a sample of its series."""
    most_windows: int | None = None
    """Under a time budget and the default split: how many windows of a part are scored at most."""
    joint: bool = False
    """Whether any model forecasts the series together, so that they cannot be parted."""
    round: int = 0
    """How many times a resume has extended the experiment."""
    in_rounds: bool = False
    """Whether a `run` goes on until its budget ends or its gains stop."""

    spaces: tuple[dict[str, Any], ...] = ()
    trials: int | None = None
    trials_given: bool = False
    """Whether `trials` is known to be the user's, and not a ceiling that follows from the budget."""
    opening_trials: int | None = None
    """Format 2 stored it. It has no effect."""
    workers_per_trial: int = 1
    sampler: str = "tpe"
    scheduler: str = "median"
    """For both, an object of the user's is not stored, and is only named here."""

    configuration: Configuration | None = None
    """What `fit` and `ensemble` train."""
    replicas: int = 0
    combine: Literal["mean", "median"] = "mean"
    bootstrap: Literal["block", "none"] = "none"
    refit: bool = False
    long_refit: bool = False
    """Whether a `run` ends by training its blend's networks further, on all the rows."""
    pretrained: tuple[str, ...] = ()
    """Folders, or ids on the Hugging Face Hub."""
    pack_size: int | None = None

    carried: Carried | None = None

    @property
    def scored_parts(self) -> tuple[Part, ...]:
        """A search alone leaves the test part unseen, for whatever is built on it."""
        return ("validation", "test") if self.replicas else ("validation",)

    @property
    def samples_neighbours(self) -> bool:
        """Whether the validation sample is drawn for a pretrained member. That of format 2 never was."""
        alone = self.configuration is not None and self.configuration.model == "pretrained"
        return (alone or bool(self.pretrained)) and not self.joint and self.format >= 3

    @property
    def first_label(self) -> str:
        """Of the data; for a refit, of the data that its members were chosen on."""
        return (self.carried and self.carried.label) or self.source.label

    @field_validator("pretrained", mode="before")
    @classmethod
    def _stored_sources(cls, sources: Any) -> Any:
        """Format 2 stored one, or none."""
        return [sources] if isinstance(sources, str) else sources or ()

    @field_validator("task", mode="before")
    @classmethod
    def _stored_task(cls, task: Task | dict[str, Any]) -> Task:
        return Task.stored(task) if isinstance(task, dict) else task


class Seat(_Stored):
    """A place in a bag: the number of the replica that fills it, then those of its replacements."""

    bag: int
    numbers: tuple[int, ...]


class PlannedBag(Configuration):
    """The bags of one origin and one effort are a family, which the blend weighs as one."""

    origin: int | None = None
    """The number of the bag that it is a variant of, or that trial's; None where that is its own."""
    variant: int = 0
    effort: float = 1.0
    """The time of a replica, as a multiple of one of its origin's."""


class Allocation(_Stored):
    """The replicas to train, in order.

    In a `run`, a bag that just repeats a trial has its number; a negative one holds a model's defaults.
    """

    round: int
    rounds_before: int = 0
    """How many rounds of training had ended when it was made."""
    bags: dict[int, PlannedBag]
    """With those of the earlier rounds."""
    seats: tuple[Seat, ...]
    kept: tuple[Seat, ...] = ()
    """The earlier rounds' replicas, which stay in the blend until this round has ended."""
    next_number: int

    def origin_of(self, bag: int) -> int:
        origin = self.bags[bag].origin
        return bag if origin is None else origin

    def family_of(self, bag: int) -> tuple[int, float]:
        return self.origin_of(bag), self.bags[bag].effort
