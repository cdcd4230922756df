"""Dealing the shards among the fits, so that together they see as much of the data as they can."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from forecast_platform.budget.sizes import shards_to_learn
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.shards.layout import Layout
from forecast_platform.training.records import Job


@dataclass(frozen=True)
class Dealer:
    layout: Layout | None
    dealt: Counter[int]

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        attempts = experiment.attempts("baseline") + experiment.attempts("replica")
        return cls(experiment.plan.shards, Counter(k for attempt in attempts for k in attempt.all_shards))

    def deal(self, jobs: Sequence[Job], share: float, seconds: float | None) -> tuple[Job, ...]:
        """These jobs train together, on this `share` of the shards if they can: those that are least used."""
        if (layout := self.layout) is None:
            return tuple(jobs)
        count = shards_to_learn(share * len(layout.filled), layout.values / len(layout.filled), seconds)
        shards = tuple(sorted(sorted(layout.filled, key=lambda shard: self.dealt[shard])[:count]))
        self.dealt.update(shards * len(jobs))
        return tuple(job.model_copy(update={"shards": shards}) for job in jobs)
