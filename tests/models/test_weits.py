import pytest
import torch
from torch import nn
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.weits.convolution import BatchNorm, CausalConvolution, Pooling
from made_up import COVARIATES, problem_of, shops, trained

SMALL = {
    "stacks": 3,
    "blocks": 3,
    "depth": 2,
    "head_depth": 1,
    "hidden_size": 5,
    "dropout": 0.0,
    "informer_size": 8,
    "ridge": False,
}


def build(lookback=21, horizon=4, **settings):
    torch.manual_seed(0)
    recipe = Recipe.of("weits", SMALL | settings)
    return recipe.build(Shape(lookback, horizon)).network, recipe.config


def batch_of(lookback, windows=3, series=2, dtype=torch.float32):
    return Batch(torch.randn(windows, series, lookback, dtype=dtype), torch.zeros(windows, series).long())


def assert_same_with_gradients(fast, plain, inputs, **tolerance):
    torch.testing.assert_close(fast, plain, **tolerance)
    grad = torch.randn_like(plain)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, grad) for y in (fast, plain)), **tolerance)


def plain_convolution(layer, x):
    for taps, bias, dilation in zip(layer.taps, layer.bias, layer.dilations, strict=True):
        padded = F.pad(x[:, None], ((len(taps) - 1) * dilation, 0))
        x = x + F.conv1d(padded, taps.flip(0)[None, None], bias[None], dilation=dilation)[:, 0].relu()
    return x


def affine(weights, x):
    return F.linear(x, weights[:, :-1], weights[:, -1])


def plain_stack(stack, x, masks=None):
    """Equations 3 to 5, block by block, on [M, L]."""
    backcast = forecast = 0
    entries = zip(stack.entry.chunk(stack.blocks), stack.entry_bias[:, 0].chunk(stack.blocks), strict=True)
    for k, (entry, bias) in enumerate(entries):
        hidden = x - backcast
        for depth, layer in enumerate([torch.cat([entry, bias[:, None]], 1), *stack.trunk[k]]):
            hidden = affine(layer, hidden).relu() * (1 if masks is None else masks[depth, k].T)
        theta = hidden
        for layer in stack.forecast_head[:, k]:
            theta = affine(layer, theta).relu()
        forecast = forecast + affine(stack.forecast[:, k], theta)
        if k < stack.backcast.shape[1]:
            theta = hidden
            for layer in stack.backcast_head[k]:
                theta = affine(layer, theta).relu()
            backcast = backcast + affine(stack.backcast[:, k], theta)
    return backcast, forecast


def plain_weits(network, config, history):
    """Equation 2, stack by stack."""
    residual = history.flatten(0, 1)
    forecast = 0
    for band, layer, stack in zip(
        network.bands(residual.T), network.convolutions, network.stacks, strict=True
    ):
        infused = config.alpha * band.T + (1 - config.alpha) * residual
        if config.batch_norm:
            x = plain_convolution(layer[0], infused)[:, None]
            x = F.batch_norm(x, None, None, layer[1].weight, layer[1].bias, training=True)[:, 0]
        else:
            x = plain_convolution(layer, infused)
        backcast, part = plain_stack(stack, x)
        residual, forecast = infused - backcast, forecast + part
    return forecast.unflatten(0, history.shape[:2])


def unsettle(module):
    """Move the biases off 0, so that a misplaced one shows."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return module


@pytest.mark.parametrize("lookback", [1, 6, 131])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"batch_norm": True},
        {"head_depth": 0},
        {"head_depth": 3, "depth": 3},
        {"blocks": 1},
        {"blocks": 1, "depth": 1, "head_depth": 0},
        {"stacks": 1},
        {"alpha": 0.0},
        {"variant": 4},
        {"convolution": "plain", "kernel_size": 1, "shrinking_kernels": True},
    ],
    ids=str,
)
def test_matches_the_plain_equations(lookback, settings):
    network, config = build(lookback, **settings)
    network, batch = unsettle(network.double()), batch_of(lookback, dtype=torch.float64)
    plain = plain_weits(network, config, batch.history)
    assert_same_with_gradients(network(batch), plain, list(network.parameters()))


def test_matches_the_plain_equations_at_the_papers_size():
    torch.manual_seed(0)
    recipe = Recipe.of("weits", {"dropout": 0.0}, "paper")
    network, batch = recipe.build(Shape(720, 96)).network, batch_of(720, 64, 1)
    plain = plain_weits(network, recipe.config, batch.history)
    assert_same_with_gradients(network(batch), plain, list(network.parameters()), atol=5e-3, rtol=1e-3)


def test_dropout_matches_the_plain_equations():
    stack = unsettle(build(dropout=0.3)[0].stacks[0].double())
    x = torch.randn(21, 6, dtype=torch.float64, requires_grad=True)
    torch.manual_seed(1)
    masks = stack.dropout.mask((3, 2, 5, 6), x).transpose(0, 1)
    torch.manual_seed(1)
    remaining, forecast = stack(x[None], torch.zeros_like(x)[None])
    fast = torch.cat([-remaining, forecast], 1)[0].T
    plain = torch.cat(plain_stack(stack, x.T, masks), 1)
    assert not torch.allclose(plain, torch.cat(plain_stack(stack, x.T), 1))
    assert_same_with_gradients(fast, plain, [x, *stack.parameters()])


@pytest.mark.parametrize("kernel", [1, 2, 3, 9])
@pytest.mark.parametrize("steps", [1, 4, 15])
def test_pools_keep_the_length_and_are_centred(kernel, steps):
    x = torch.randn(steps, 3)
    index = torch.arange(steps)[:, None] + torch.arange(kernel) - kernel // 2
    windows = x[index.clamp(0, steps - 1)]
    torch.testing.assert_close(Pooling(kernel, "max_pool")(x[None])[0], windows.amax(1))
    torch.testing.assert_close(Pooling(kernel, "average_pool")(x[None])[0], windows.mean(1))


def test_batch_norm_keeps_the_statistics_that_torchs_does():
    torch.manual_seed(0)
    ours, theirs = unsettle(BatchNorm()), nn.BatchNorm1d(1)
    theirs.load_state_dict(ours.state_dict(), strict=False)
    for training in (True, True, False):
        x = 3 * torch.randn(7, 4) + 2
        torch.testing.assert_close(ours.train(training)(x[None])[0], theirs.train(training)(x[:, None])[:, 0])
    assert ours.train()(torch.ones(1, 1, 1)).isfinite().all()
    assert ours.eval()(x[None]).isfinite().all()


def test_dilations_follow_the_look_back_and_kernels_shrink():
    def layers(*args, **settings):
        found = build(*args, **settings)[0].modules()
        return [(m.taps.shape[1], m.dilations) for m in found if isinstance(m, CausalConvolution)]

    assert layers(119) == [(3, (1, 2, 4))] * 3
    assert layers(120) == [(3, (1, 2, 4, 8))] * 3
    assert layers(convolution="plain", shrinking_kernels=True) == [(k, (1, 1, 1)) for k in (7, 5, 3)]


@pytest.mark.parametrize(
    ("variant", "kinds"),
    [(1, ["Dense"] * 4), (2, ["Informer"] * 2), (3, ["Informer", *["Dense"] * 3]), (4, ["Dense"] * 4)],
)
def test_each_variant_explains_its_forecast(variant, kinds):
    network, batch = build(variant=variant, stacks=4)[0].eval(), batch_of(21)
    assert [type(stack).__name__.removesuffix("Stack") for stack in network.stacks] == kinds
    parts = network.explain(batch)
    assert parts["stacks"].shape == (3, 2, len(kinds), 4)
    torch.testing.assert_close(parts["bands"].sum(2), batch.history)
    torch.testing.assert_close(parts["stacks"].sum(2), network(batch))


@pytest.mark.parametrize(("variant", "independent"), [(1, False), (4, True)])
def test_only_variant_4_has_independent_stacks(variant, independent):
    network, batch = build(variant=variant)[0], batch_of(21)
    before = network.explain(batch)["stacks"]
    unsettle(network.stacks[0])
    assert torch.equal(network.explain(batch)["stacks"][:, :, 1:], before[:, :, 1:]) == independent


@pytest.mark.parametrize(
    ("lookback", "season", "patch"),
    [(504, 24, 24), (720, 96, 24), (104, 52, 13), (48, 24, 12), (40, 1, 10), (3, 7, 1)],
)
def test_an_informers_token_is_an_equal_part_of_the_season(lookback, season, patch):
    network = Recipe.of("weits", {"variant": 2}).build(Shape(lookback, 4, season=season)).network
    assert network.stacks[0].core.patch == patch


def test_a_variant_records_what_it_fixes():
    assert Recipe.of("weits", {"variant": 4}, "paper").settings["alpha"] == 1
    assert Recipe.of("weits").with_settings(variant=2).with_settings(dropout=0).settings["stacks"] == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variant": 4, "alpha": 0.5}, "variant 4 means alpha=1"),
        ({"variant": 2, "stacks": 5}, "variant 2 means stacks=2"),
        ({"variant": 3, "heads": 5}, "multiple of heads"),
        ({"wavelet": "har"}, "Did you mean 'haar'"),
        ({"wavelet": "dmey"}, "rebuilds its input"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Recipe.of("weits", settings)


def test_it_learns_the_known_covariates_unless_told_not_to():
    problem = problem_of(shops(), data=COVARIATES, metric="mae", adjust=False)
    usual, paper = (
        trained(problem, "weits", max_steps=100, lookback=14, **own).attempt
        for own in ({}, {"covariates": False})
    )
    assert usual.job.settings["covariates"] and usual.score < 0.5 * paper.score
