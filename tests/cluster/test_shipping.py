import importlib
import subprocess
import sys
import threading
from unittest import mock

import pytest

from forecast_platform.cluster.shipping import pack_networks
from forecast_platform.errors import InputError
from forecast_platform.models import registry

NETWORK = """
import own_helper
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Settings

class OwnConfig(Settings):
    width: int = 3
    "The width."

class Own(Network):
    Config = OwnConfig

    @staticmethod
    def answer():
        return own_helper.answer()
"""
WORKER = """
import sys
from forecast_platform.cluster.shipping import unpack_networks
from forecast_platform.models.recipe import Recipe
unpack_networks(sys.stdin.buffer.read())
recipe = Recipe.of("own", {"width": "5"})
assert (recipe.network.answer(), recipe.config.width) == (42, 5)
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own_network.py").write_text(NETWORK)
    (tmp_path / "own_helper.py").write_text("ANSWER = 42\ndef answer():\n    return ANSWER\n")
    monkeypatch.syspath_prepend(tmp_path)
    with mock.patch.dict(registry._added, own=importlib.import_module("own_network").Own):
        yield
    del sys.modules["own_network"], sys.modules["own_helper"]


def test_a_network_and_the_module_beside_it_reach_a_process_that_cannot_import_them(own):
    done = subprocess.run(
        [sys.executable, "-c", WORKER], input=pack_networks(["hcan+own"]), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def test_a_network_that_cannot_travel_is_named_only_if_it_is_used(own):
    sys.modules["own_helper"].ANSWER = threading.Lock()
    assert pack_networks(["weits"])
    with pytest.raises(InputError, match="Cannot send own"):
        pack_networks(["own"])
