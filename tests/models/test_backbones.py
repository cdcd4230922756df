import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.backbones.autoformer import AutoCorrelation
from forecast_platform.models.backbones.informer import InformerCore
from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.layers.attention import Block, ProbSparse
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.optimiser import learning_rate


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def network(name, shape, **settings):
    return Recipe.of(name, settings).build(shape).network.eval()


def batch_of(history):
    return Batch(history, torch.arange(history.shape[1]).expand(history.shape[:2]))


def test_dlinear_maps_the_trend_and_the_remainder_apart():
    net = network("dlinear", Shape(9, 4), kernel=3)
    x = torch.randn(9)
    trend = torch.tensor(np.convolve(np.pad(x, 1, "edge"), np.ones(3) / 3, "valid")).float()
    expected = net.trend.weight @ trend + net.trend.bias + net.remainder.weight @ (x - trend)
    torch.testing.assert_close(net(batch_of(x.view(1, 1, 9)))[0, 0], expected)


def test_fits_continues_a_wave_by_moving_its_frequency():
    net = network("fits", Shape(24, 12))
    wave = torch.sin(2 * math.pi * torch.arange(36) / 12 + 0.4)
    with torch.no_grad():
        net.weight.zero_()[2, 3, 0] = math.sqrt(36 / 24)
    torch.testing.assert_close(net(batch_of(wave[:24].view(1, 1, 24)))[0, 0], wave[24:])


@pytest.mark.parametrize(("cutoff", "heard"), [(0.25, False), (1.0, True)])
def test_fits_ignores_frequencies_above_the_cutoff(cutoff, heard):
    net = network("fits", Shape(24, 12), cutoff=cutoff)
    fast = torch.cos(2 * math.pi * torch.arange(24) / 3).view(1, 1, 24)
    assert bool(net(batch_of(fast)).abs().max() > 1e-5) == heard


@pytest.mark.parametrize("lookback", [1, 5, 16, 23, 37])
def test_patches_cover_every_step(lookback):
    net = network("patchtst", Shape(lookback, 3), stride=40)
    history = torch.randn(1, 1, lookback, requires_grad=True)
    net(batch_of(history)).sum().backward()
    assert history.grad.abs().min() > 0


def test_itransformer_mixes_any_number_of_series_in_any_order():
    net = network("itransformer", Shape(12, 4, series=3, group=3))
    history, order = torch.randn(2, 5, 12), torch.randperm(5)
    together = net(batch_of(history))
    torch.testing.assert_close(net(batch_of(history[:, order])), together[:, order])
    assert not torch.allclose(net(batch_of(history[:, :1])), together[:, :1], atol=1e-3)


@pytest.mark.parametrize("name", ["itransformer", "informer"])
def test_only_the_calendar_columns_are_read(name):
    net = network(name, Shape(12, 4, calendar=2, known=3))
    table, batch = torch.rand(16, 3), batch_of(torch.randn(1, 1, 12))

    def forecast(change):
        return net(replace(batch, known=Steps(table + torch.tensor(change), torch.arange(16).view(1, 1, 16))))

    assert torch.equal(forecast([0, 0, 1]), forecast([0, 0, 0]))
    assert not torch.allclose(forecast([0, 1, 0]), forecast([0, 0, 0]))


def test_heads_must_share_the_width_equally():
    with pytest.raises(InputError, match="multiple of heads"):
        Recipe.of("patchtst", {"hidden_size": 30, "heads": 4})


def test_block_is_torchs_encoder_layer():
    block = Block(8, 2, 2, 0.0)
    oracle = torch.nn.TransformerEncoderLayer(8, 2, 16, 0.0, "gelu", batch_first=True)
    ours, theirs = block.attention, oracle.self_attn
    theirs.in_proj_weight.data = torch.cat([ours.query.weight, ours.key_value.weight]).data
    theirs.in_proj_bias.data = torch.cat([ours.query.bias, ours.key_value.bias]).data
    theirs.out_proj, oracle.linear1, oracle.linear2 = ours.output, *block.feed_forward[::2]
    tokens = torch.randn(3, 5, 8)
    torch.testing.assert_close(block(tokens), oracle(tokens))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("causal", [False, True])
def test_sharp_queries_attend_and_the_rest_take_the_mean(causal, training):
    query, key, value = torch.randn(3, 2, 2, 40, 4)
    sharp = torch.zeros(40, 1, dtype=torch.bool)
    sharp[torch.randperm(40)[: 2 * math.ceil(math.log(40))]] = True
    query = torch.where(sharp, query, query * 1e-3)
    # A query of zeros attends uniformly, which is the mean of what it can see.
    expected = F.scaled_dot_product_attention(query * sharp, key, value, is_causal=causal)
    torch.testing.assert_close(ProbSparse(2, causal).train(training)(query, key, value), expected)


@pytest.mark.parametrize(("distil", "length"), [(True, 10), (False, 37)])
def test_distilling_halves_the_sequence_between_layers(distil, length):
    sizes = {"hidden_size": 8, "heads": 2, "encoder_layers": 3, "decoder_layers": 1, "dropout": 0.0}
    assert InformerCore(37, 5, distil=distil, **sizes).encoder(torch.randn(2, 37, 8)).shape == (2, length, 8)


@pytest.mark.parametrize("backcast", [False, True])
def test_informer_core_is_deterministic_in_eval(backcast):
    sizes = {"hidden_size": 9, "heads": 3, "encoder_layers": 2, "decoder_layers": 2, "dropout": 0.1}
    core, values = InformerCore(61, 68, backcast=backcast, **sizes).eval(), torch.randn(3, 61)
    assert core(values).shape == (3, 68)
    assert torch.equal(core(values), core(values))


@pytest.mark.parametrize("keys", [7, 12, 15])
def test_auto_correlation_adds_the_values_rolled_by_the_best_delays(keys):
    query, (key, value) = torch.randn(12, 3), torch.randn(2, keys, 3)
    fitted_key, fitted_value = (F.pad(x, (0, 0, 0, 12 - keys)) for x in (key, value))
    correlation = torch.stack([(query * fitted_key.roll(delay, 0)).mean() for delay in range(12)])
    best, delays = correlation.topk(int(2 * math.log(12)))
    expected = sum(w * fitted_value.roll(int(d), 0) for w, d in zip(best.softmax(0), delays, strict=True))
    torch.testing.assert_close(AutoCorrelation(2)(query, key, value), expected)


@pytest.mark.parametrize("lookback", [16, 21])
def test_scinet_is_a_tree_of_blocks_taken_one_by_one(lookback):
    net = network("scinet", Shape(lookback, 3), levels=2, hidden_size=2, kernel=4)

    def own(interaction, half, x):
        first, second, rows = interaction[1], interaction[4], slice(2 * half, 2 * half + 2)
        hidden = F.conv1d(F.pad(x[None], (2, 3), mode="replicate"), first.weight[rows], first.bias[rows])
        return F.conv1d(F.leaky_relu(hidden), second.weight[[half]], second.bias[[half]])[0].tanh()

    def tree(x, depth=0, block=0):
        if depth == 2:
            return x
        level, even, odd, left, right = net.levels[depth], x[::2], x[1::2], 2 * block, 2 * block + 1
        even, odd = even * own(level.scale, right, odd).exp(), odd * own(level.scale, left, even).exp()
        even, odd = even + own(level.shift, right, odd), odd + own(level.shift, left, even)
        return torch.stack([tree(even, depth + 1, left), tree(odd, depth + 1, right)], 1).flatten()

    x = torch.randn(lookback)
    expected = net.head(x + tree(torch.cat([x[:1].expand(-lookback % 4), x]))[-lookback:])
    torch.testing.assert_close(net(batch_of(x.view(1, 1, -1)))[0, 0], expected)


def test_the_papers_schedule_halves_the_rate_after_each_epoch_but_the_first():
    config = Recipe.of("dlinear", {"epochs": 4}, "paper").config
    rates = [learning_rate(config, step, 8) / config.learning_rate for step in range(8)]
    assert rates == [1, 1, 1, 1, 0.5, 0.5, 0.25, 0.25]


@pytest.mark.parametrize("backcast", [False, True])
def test_a_patched_informer_gives_each_step_its_own_place_in_a_token(backcast):
    sizes = {"hidden_size": 8, "heads": 2, "encoder_layers": 1, "decoder_layers": 1, "dropout": 0.0}
    core = InformerCore(10, 5 + 10 * backcast, backcast=backcast, patch=4, **sizes)
    core.head.weight.data.zero_()
    core.head.bias.data = torch.arange(4.0)
    assert core(torch.randn(1, 10))[0].tolist() == [step % 4 for step in range(-10 * backcast, 5)]
