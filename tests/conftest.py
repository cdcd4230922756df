import signal

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

# The tests' networks are tiny, and a second thread only slows them.
torch.set_num_threads(1)

# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """The longest files of slow tests start first, so that the processes end together."""
    first = {"test_manual.py", "test_tuner.py", "faults"}
    items.sort(key=lambda item: not (item.get_closest_marker("slow") and first & {*item.path.parts[-2:]}))


@pytest.fixture(scope="session", autouse=True)
def _no_outside_services():
    """A developer's own cluster, storage and tracking server stay out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("RAY_ADDRESS", "PLATFORM_STORAGE", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
            patch.delenv(name, raising=False)
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield
