import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.backbones.informer import InformerCore
from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.layers.attention import Block, ProbSparse
from forecast_platform.models.recipe import Recipe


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
