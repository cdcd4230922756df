from itertools import combinations

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.nn import functional as F

from forecast_platform.errors import InputError
from forecast_platform.models.catn.clustering import cluster, distances, top_nodes
from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.recipe import Recipe


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def build(series, **settings):
    shape = Shape(7, 3, series=series, group=series, calendar=2, known=2)
    return Recipe.of("catn", {"hidden_size": 4, **settings}).build(shape).network.eval()


def example(series):
    known = Steps(torch.rand(10, 2) - 0.5, torch.arange(10).expand(2, series, 10))
    return Batch(torch.randn(2, series, 7), torch.arange(series).expand(2, series), known)


def brute_force(distance):
    clusters, merges = {leaf: [leaf] for leaf in range(len(distance))}, []

    def linkage(pair):
        ranked = sorted(distance[z, p] for z in clusters[pair[0]] for p in clusters[pair[1]])
        return np.mean([d for d in ranked if d <= ranked[max(len(ranked) // 2, 1) - 1]])

    while len(clusters) > 1:
        left, right = min(combinations(clusters, 2), key=linkage)
        merges.append((left, right, linkage((left, right))))
        clusters[len(distance) + len(merges) - 1] = clusters.pop(left) + clusters.pop(right)
    return merges


@pytest.mark.parametrize("count", [1, 2, 3, 8, 17, 30])
def test_linkage_agrees_with_brute_force(count):
    distance = distances(list(np.random.default_rng(count).normal(size=(count, 4))))
    np.testing.assert_allclose(cluster(distance), brute_force(distance))


def test_distance_is_weighted_and_skips_gaps():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(5, 3000))
    table[1:][rng.random((4, 3000)) < 0.3] = np.nan
    table[4, :100] = np.nan
    weight = np.nanmean(np.abs(table), 0)
    actual = distances([*table[:4], table[4, 100:]])
    for a, b in combinations(range(5), 2):
        both = ~np.isnan(table[a] + table[b])
        expected = np.average((table[a] - table[b])[both] ** 2, weights=weight[both])
        assert actual[a, b] == actual[b, a] == pytest.approx(expected)


def test_series_that_never_overlap_are_as_far_apart_as_any():
    distance = distances(list(np.array([[1, np.nan], [np.nan, 1], [2, 4], [np.nan, np.nan]])))
    assert distance[0, 1] == distance[0, 3] == distance[1, 2] == 9


def test_flat_series_make_a_whole_tree():
    merges = cluster(distances([np.zeros(5)] * 6))
    assert sorted(child for merge in merges for child in merge[:2]) == list(range(10))


def test_a_thousand_series_fall_into_their_two_families():
    rng = np.random.default_rng(0)
    merges = cluster(distances(list(rng.normal(size=(2, 50))[np.arange(1000) % 2] + rng.random((1000, 50)))))
    under = [{leaf} for leaf in range(1000)]
    for left, right, _ in merges:
        under.append(under[left] | under[right])
    assert sorted(sorted(under[node]) for node in top_nodes(merges, 2)) == [
        list(range(0, 1000, 2)),
        list(range(1, 1000, 2)),
    ]


def test_a_leaf_above_the_level_stands_for_itself():
    balanced = [(2 * merge, 2 * merge + 1, 0.0) for merge in range(7)]
    chain = [(0, 1, 0.0), (2, 6, 0.0), (3, 7, 0.0), (4, 8, 0.0), (5, 9, 0.0)]
    assert top_nodes(balanced, 4) == [8, 9, 10, 11]
    assert top_nodes(chain, 4) == [5, 4, 3, 7]


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize("chain", [False, True])
def test_nodes_are_their_children_mixed_recursively(chain, level):
    net = build(15, level=level)
    net.prepare(list(3.0 ** torch.arange(15)[:, None] if chain else torch.randn(15, 3)))
    tree, merges, values = net.embedding, net.merges(), torch.randn(2, 7, 15)
    for weight in tree.parameters():
        torch.nn.init.normal_(weight)

    def embed(node):
        if node < 15:
            return values[..., node, None] * tree.scale[node] + tree.shift[node], 1
        (left, m), (right, n) = (embed(child) for child in merges[node - 15][:2])
        theta = (tree.edges[node - 15] + torch.tensor([[m], [n]]).log()).softmax(0)
        return theta[0] * left + theta[1] * right, m + n

    expected = torch.stack([embed(node)[0] for node in top_nodes(merges, 2 ** (level - 1))], 2)
    torch.testing.assert_close(tree(values), expected)


@pytest.mark.parametrize("correlate", ["features", "steps"])
def test_cross_attention_agrees_with_a_loop_over_pairs(correlate):
    attention, nodes = build(4, correlate=correlate).attention, torch.randn(4, 7, 5)

    def attended(own, other):
        c, q = (own.T, other.T) if correlate == "features" else (own, other)
        correlation = F.cosine_similarity(c[:, None], q[None], dim=-1)
        weighted = c * (1 + attention.fusion(correlation).tanh().softmax(0))
        return weighted.T if correlate == "features" else weighted

    each = torch.stack([sum(attended(nodes[a], nodes[b]) for b in range(4) if b != a) / 3 for a in range(4)])
    weights = attention.pooling(each.mean(1)).tanh().softmax(0)
    torch.testing.assert_close(attention(nodes[None])[0], (weights[..., None] * each).sum(0))


@pytest.mark.parametrize("series", [1, 2, 3, 11])
@pytest.mark.parametrize("off", [None, "tree", "convolution", "attention", "highway", "calendar"])
def test_each_ablation_trains_all_its_weights_and_survives_saving(series, off):
    settings = {off: False} if off else {}
    net, fresh, batch = build(series, **settings), build(series, **settings), example(series)
    net.prepare(list(torch.randn(series, 20)))
    net(batch).square().sum().backward()
    assert [name for name, w in net.named_parameters() if w.grad is None or not w.grad.any()] == []
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(net.state_dict())))
    assert torch.equal(fresh(batch), net(batch))
    assert fresh.merges() == net.merges()
    assert len(net.merges()) == (0 if off == "tree" else series - 1)


def test_series_may_come_in_any_order():
    net, batch, order = build(6), example(6), torch.randperm(6)
    shuffled = Batch(batch.history[:, order], batch.series[:, order], batch.known)
    torch.testing.assert_close(net(shuffled), net(batch)[:, order])


def test_another_number_of_series_is_refused():
    with pytest.raises(InputError, match="6 aligned series jointly, and was given 5"):
        build(6)(example(5))
