"""A model's stored trials as an Optuna journal, for `optuna.load_study` and optuna-dashboard."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import optuna
from optuna.storages.journal import BaseJournalBackend, JournalStorage

from forecast_platform.training.records import Attempt
from forecast_platform.tuning.space import Space
from forecast_platform.tuning.study import frozen_trial


class Journal(BaseJournalBackend):
    """Held in memory, because an experiment's files are written whole, and S3 cannot append."""

    def __init__(self, space: Space) -> None:
        self._space, self._lines = space, list[str]()
        self._study = optuna.create_study(storage=JournalStorage(self), study_name=space.model)

    def add(self, attempt: Attempt) -> None:
        trial = frozen_trial(self._space, attempt)
        trial.datetime_start = datetime.fromtimestamp(attempt.started)
        trial.datetime_complete = datetime.fromtimestamp(attempt.started + attempt.own_seconds)
        self._study.add_trial(trial)

    def text(self) -> str:
        return "".join(self._lines)

    def read_logs(self, log_number_from: int) -> Iterable[dict[str, Any]]:
        return [json.loads(line) for line in self._lines[log_number_from:]]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        self._lines += [f"{json.dumps(log)}\n" for log in logs]
