import pytest
import torch
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.inputs import Batch, Shape, Steps, Target
from forecast_platform.models.recipe import Recipe

L, H = 9, 4
SMALL = {"hidden_size": 6, "tree_depth": 3, "branches": 3, "blocks": 3, "depth": 2, "dropout": 0.0}


def build(shape, **settings):
    torch.manual_seed(0)
    recipe = Recipe.of("treedrnet", SMALL | settings)
    return recipe.build(shape).network.double(), recipe.config


def fc(layer, chain, x):
    return x @ layer.weight[chain] + layer.bias[chain]


def algorithm_1(level, chain, x, config):
    y = 0
    for block in range(config.blocks):
        hidden = x
        for i in range(config.depth):
            hidden = fc(level.features[block][2 * i], chain, hidden).relu()
        y = y + fc(level.forecasts[block], chain, hidden)
        if not config.parallel and not (level.last and block == config.blocks - 1):
            backcast = fc(level.backcasts[block], chain, hidden)
            x = x - backcast if config.residual else backcast
    return x, y


def algorithm_2(level, node, x, config):
    results = []
    for chain in range(node * config.branches, (node + 1) * config.branches):
        selected = x
        if config.gate:
            logits = fc(level.gate[0], chain, x)
            for i in range(1, config.gate_depth):
                logits = fc(level.gate[2 * i], chain, logits.relu())
            selected = x * logits.sigmoid()
        results.append(algorithm_1(level, chain, selected, config))
    return [sum(parts) / config.branches for parts in zip(*results, strict=True)]


def algorithm_3(network, x, config):
    backcasts, predict = [x], 0
    for i in range(config.tree_depth):
        nodes = range(2**i if config.tree else 1)
        results = [algorithm_2(network.levels[i], j, backcasts[j // 2], config) for j in nodes]
        backcasts, forecasts = zip(*results, strict=True)
        predict = predict + sum(forecasts) / len(nodes)
    return predict


def assert_same_with_gradients(network, fast, plain):
    torch.testing.assert_close(fast, plain)
    grad, parameters = torch.randn_like(plain), list(network.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(y, parameters, grad) for y in (fast, plain)))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"tree_depth": 1, "blocks": 1, "depth": 1, "gate_depth": 1},
        {"tree_depth": 4, "gate_depth": 3},
        {"gate": False},
        {"branches": 1},
        {"tree": False},
        {"residual": False},
        {"parallel": True},
        {"parallel": True, "gate": False},
    ],
    ids=str,
)
def test_matches_the_papers_algorithms(settings):
    network, config = build(Shape(L, H), **settings)
    batch = Batch(torch.randn(3, 2, L).double(), torch.zeros(3, 2).long())
    assert_same_with_gradients(
        network, network(batch), algorithm_3(network, batch.history, config)[:, :, None]
    )


def test_covariates_enter_through_a_convolution_of_size_1():
    network, config = build(Shape(L, H, known=2, past=3, static=1, quantiles=(0.5, 0.9)))
    mix, index = network.mix, torch.arange(5)[:, None, None] + torch.arange(L + H)
    for parameter in mix.parameters():
        torch.nn.init.normal_(parameter)
    known, past = (
        Steps(torch.randn(20, 2).double(), index),
        Steps(torch.randn(20, 3).double(), index[..., :L]),
    )
    history, static = torch.randn(5, 1, L).double(), torch.randn(5, 1, 1).double()
    observed = F.pad(torch.cat([history, past.gather()[:, 0].mT], 1), (0, H))
    channels = torch.cat([observed, known.gather()[:, 0].mT, static.expand(-1, -1, L + H)], 1)
    x = F.conv1d(channels, torch.cat([mix.target[None], mix.past, mix.known, mix.static])[None])
    fast = network(Batch(history, torch.zeros(5, 1).long(), known, past, static))
    assert_same_with_gradients(network, fast, algorithm_3(network, x, config).unflatten(-1, (2, H)))


def test_learns_p50_and_p90():
    torch.manual_seed(0)
    recipe = Recipe.of("treedrnet", {"hidden_size": 8, "tree_depth": 1}, "paper_quantiles")
    model = recipe.build(Shape(L, H, quantiles=recipe.quantiles))
    optimiser = torch.optim.Adam(model.parameters(), 1e-2, fused=True)
    for _ in range(150):
        batch, values = Batch(torch.randn(256, 1, L), torch.zeros(256, 1).long()), torch.randn(256, 1, H)
        optimiser.zero_grad()
        model.loss(batch, Target(values, torch.ones_like(values), torch.ones(256, 1, 1)), 0.0).backward()
        optimiser.step()
    covered = (values[:, :, None] < model.eval()(batch)).float().mean((0, 1, 3))
    assert covered.tolist() == pytest.approx([0.5, 0.9], abs=0.05)


def test_covariates_can_be_left_out():
    assert Recipe.of("treedrnet").inputs == {"known", "past", "static"}
    assert not Recipe.of("treedrnet", {"covariates": False}).inputs


def test_the_two_ablations_of_the_links_exclude_each_other():
    with pytest.raises(InputError, match="choose one"):
        Recipe.of("treedrnet", {"parallel": True, "residual": False})
