import pytest

from forecast_platform.models import registry
from forecast_platform.tuning.sizes import size_limit
from forecast_platform.tuning.space import load_spaces
from made_up import problem_of, waves


@pytest.fixture(scope="module")
def problem():
    return problem_of(waves(3000), horizon=96)


def test_a_huge_corner_is_skipped_on_cpus_unless_the_user_asks_for_it(problem, tmp_path):
    (tmp_path / "own.yaml").write_text("format: 1\nmodel: treedrnet\nsettings: {depth: {choices: [1, 3]}}")
    shipped, own = (
        load_spaces(["treedrnet"], files, problem, {})[0] for files in ([], [tmp_path / "own.yaml"])
    )
    huge = shipped.start | {"hidden_size": 512, "tree_depth": 3}
    assert not size_limit(problem, gpu=False)(shipped, huge)
    assert size_limit(problem, gpu=True)(shipped, huge)
    assert shipped.shipped and not own.shipped


def test_every_built_in_network_can_be_sized_without_being_built(problem):
    models = [name for name in (*registry.names(), "hcan+weits") if name not in registry.BASELINES]
    assert all(
        size_limit(problem, gpu=False)(space, space.start) for space in load_spaces(models, [], problem, {})
    )
