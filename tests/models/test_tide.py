from dataclasses import replace

import pytest
import torch
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.layers import moving_average
from forecast_platform.models.recipe import Recipe, presets_of

L, H = 11, 5
SHAPE = Shape(L, H, series=3, calendar=1, known=3, past=2, static=2)
SMALL = {"hidden_size": 8, "temporal_hidden": 6, "embedding_size": 3, "dropout": 0.0, "layer_norm": True}


def build(shape=SHAPE, **settings):
    torch.manual_seed(0)
    recipe = Recipe.of("tide", SMALL | settings)
    return recipe.build(shape).network.double(), recipe.config


def batch_of(rows=30):
    def steps(columns, length):
        starts = torch.randint(rows - L - H, (4, 2, 1))
        return Steps(torch.randn(rows, columns).double(), starts + torch.arange(length))

    history, static = torch.randn(4, 2, L).double(), torch.randn(4, 2, 2).double()
    return Batch(history, torch.arange(8).view(4, 2) % 3, steps(3, L + H), steps(2, L), static)


def plain_block(block, x, config, norm=True):
    weight, width = torch.cat(list(block.entries)), len(block.exit)
    output = (x @ weight[:, :width] + block.entry_bias[:width]).relu() @ block.exit + block.exit_bias
    if config.residual:
        output = output + x @ weight[:, width:] + block.entry_bias[width:]
    if norm and config.layer_norm:
        output = F.layer_norm(output, output.shape[-1:], block.norm.weight, block.norm.bias)
    return output


def plain_tide(network, config, batch):
    recent = config.covariate_lookback or L
    known = plain_block(network.known, batch.known.gather(), config)
    past = plain_block(network.past, batch.past.gather(), config)
    context = [known[:, :, -recent - H :].flatten(2), past[:, :, -recent:].flatten(2), batch.static]
    context.append(network.embedding[batch.series])
    trend = moving_average(batch.history, config.kernel_size)
    histories = [trend, batch.history - trend] if config.decompose else [batch.history]
    forecast = 0
    for part, history in zip(network.parts, histories, strict=True):
        x = torch.cat([history, *context], -1)
        assert 2 + len(part.between) == config.encoder_layers + config.decoder_layers
        for block in (part.first, *part.between):
            x = plain_block(block, x, config)
        x = plain_block(part.last, x, config, norm=config.temporal_decoder)
        if config.temporal_decoder:
            steps, decoder = torch.cat([x.unflatten(-1, (-1, H)).mT, known[:, :, L:]], -1), part.temporal
            x = F.linear(steps, decoder.entry[:, :-1], decoder.entry[:, -1]).relu() @ decoder.exit
            x = x + decoder.exit_bias
            if config.residual:
                x = x + steps @ decoder.skip[0, :-1] + decoder.skip[0, -1]
        forecast = forecast + x + (history @ part.linear if config.residual else 0)
    return forecast


@pytest.mark.parametrize("rows", [30, 500], ids=["overlapping windows", "scattered windows"])
@pytest.mark.parametrize(
    "settings",
    [
        {"covariate_lookback": None, "encoder_layers": 2, "decoder_layers": 3},
        {"covariate_lookback": 4, "layer_norm": False},
        {"decompose": True, "kernel_size": 5},
        {"temporal_decoder": False},
        {"residual": False},
    ],
    ids=str,
)
def test_matches_the_plain_equations(settings, rows):
    (network, config), batch = build(**settings), batch_of(rows)
    fast, plain = network(batch), plain_tide(network, config, batch)
    torch.testing.assert_close(fast, plain)
    grad, parameters = torch.randn_like(plain), list(network.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(y, parameters, grad) for y in (fast, plain)))


@pytest.mark.parametrize("horizon", [1, 2, H])
@pytest.mark.parametrize("temporal_decoder", [True, False])
def test_no_layer_norm_cuts_the_encoder_off(horizon, temporal_decoder):
    network, _ = build(Shape(L, horizon), decoder_output=1, temporal_decoder=temporal_decoder)
    network(batch_of()).sum().backward()
    assert network.parts[0].first.entries[0].grad.abs().max() > 1e-3


def test_a_norm_on_the_temporal_decoder_leaves_the_linear_map_and_a_shift():
    network, _ = build(Shape(L, H, series=3), output_norm=True)
    (part,), batch = network.parts, batch_of()
    assert sum(weight.numel() for weight in network.parameters()) == L * H + 1
    with torch.no_grad():
        part.shift.fill_(0.3)
    decoded = torch.randn(4, 2, H, 1).double()
    normed = F.layer_norm(decoded, [1], torch.tensor([2.0]).double(), part.shift).squeeze(-1)
    torch.testing.assert_close(network(batch), normed + batch.history @ part.linear)


@pytest.mark.parametrize("ablation", ["temporal_decoder", "residual"])
def test_that_norm_is_refused_where_nothing_would_forecast(ablation):
    with pytest.raises(InputError, match="output_norm needs"):
        Recipe.of("tide", {"output_norm": True, ablation: False})


def test_an_unseen_series_takes_the_mean_embedding():
    network, batch = build()[0], batch_of()
    unseen = network(replace(batch, series=torch.full((4, 2), -1)))
    assert not torch.allclose(network(replace(batch, series=torch.full((4, 2), 2))), unseen)
    with torch.no_grad():
        network.embedding[:] = network.embedding.mean(0)
    torch.testing.assert_close(network(batch), unseen)


def test_calendar_features_are_asked_for_only_when_set():
    assert Recipe.of("tide", {"calendar": False}).inputs == {"known", "past", "static"}
    assert "calendar" in Recipe.of("tide", {"calendar": True}).inputs


def test_the_published_presets():
    names = {"paper", "traffic", "electricity", "ettm1", "ettm2", "etth1", "etth2", "weather"}
    assert set(presets_of("tide")) == names
    configs = {name: Recipe.of("tide", preset=name).config for name in names}
    assert {(c.lookback, c.loss, c.averaging) for c in configs.values()} == {(720, "mse", 0)}
    etth2 = configs["etth2"]
    assert (etth2.hidden_size, etth2.decoder_output, etth2.temporal_hidden) == (512, 32, 16)
    assert (etth2.dropout, etth2.learning_rate, etth2.revin) == (0.2, 2.24e-4, True)


def error_at_events(temporal_decoder):
    """Train on a wave that known events triple, and score the events of the part held out."""
    torch.manual_seed(0)
    lookback, horizon, length = 24, 48, 3000
    events = (torch.rand(length) < 0.05).float()
    values = torch.sin(torch.arange(length) * torch.pi / 6) * (1 + 2 * events) + 0.05 * torch.randn(length)
    settings = {"hidden_size": 32, "dropout": 0.0, "temporal_decoder": temporal_decoder}
    network = Recipe.of("tide", settings).build(Shape(lookback, horizon, known=1)).network

    def errors(starts):
        index = starts[:, None, None] + torch.arange(lookback + horizon)
        batch = Batch(values[index[..., :lookback]], 0 * starts[:, None], Steps(events[:, None], index))
        return (network(batch) - values[index[..., lookback:]]).square(), events[index[..., lookback:]]

    optimiser = torch.optim.Adam(network.parameters(), 5e-3, fused=True)
    for _ in range(250):
        optimiser.zero_grad()
        errors(torch.randint(2300, (32,)))[0].mean().backward()
        optimiser.step()
    squared, at_event = errors(torch.arange(2400, length - lookback - horizon))
    return squared[at_event == 1].mean().item()


def test_the_temporal_decoder_predicts_known_events_better():
    assert error_at_events(temporal_decoder=True) < 0.25 * error_at_events(temporal_decoder=False)
