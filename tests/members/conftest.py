import pytest

from forecast_platform.members.planning import planned_jobs


@pytest.fixture
def few_members(monkeypatch):
    """A `run` fits only the baselines beside its networks. The others would take most of its time."""
    monkeypatch.setattr(
        "forecast_platform.workflow.steps.members.planned_jobs",
        lambda problem, **options: planned_jobs(problem, **options | {"baselines_only": True}),
    )
