"""The doctor's comparison of the graphed step with the plain one."""

import pytest

from emulated_cuda import GPU, emulated_cuda
from forecast_platform.diagnosis import graphs, workers
from forecast_platform.training.graph_switch import CUDA_GRAPHS
from forecast_platform.training.optimiser import AdamW


@pytest.mark.parametrize("faulty", [False, True])
def test_the_doctor_finds_a_graph_that_keeps_one_learning_rate(faulty, monkeypatch):
    step = AdamW.step
    with emulated_cuda() as gpu:
        if faulty:
            monkeypatch.setattr(AdamW, "step", lambda self, rate: step(self, 4e-4 if gpu.capturing else rate))
        ok, found = graphs.compare_steps(GPU, ["treedrnet"])
    assert ok != faulty and ("differs" if faulty else "match") in found and gpu.replays


@pytest.mark.parametrize("wanted", ["0", "1"])
def test_a_faulty_graph_fails_the_check_only_if_graphs_are_on(wanted, monkeypatch):
    monkeypatch.setenv(CUDA_GRAPHS, wanted)
    sound = {"host": "a", "card": "A10G", "device": "cuda", "cuda": "13.0", "graphs": (True, "They match.")}
    check = workers._gpu([sound, sound | {"host": "b", "graphs": (False, "It differs.")}], 0.25, None)
    assert check.ok != (wanted == "1") and "It differs." in check.detail and CUDA_GRAPHS in check.detail
