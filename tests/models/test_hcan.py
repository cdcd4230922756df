from dataclasses import replace

import pytest
import torch
from torch.distributions import Categorical, Dirichlet, kl_divergence
from torch.nn import functional as F

from forecast_platform.models.hcan import evidence
from forecast_platform.models.inputs import Batch, Shape, Target
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe, fields_of
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.learner import Learner
from made_up import problem_of, waves

NAN = float("nan")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def build(backbone="dlinear", loss="mse", **settings):
    dotted = {f"hcan.{key}": value for key, value in {"hidden_size": 8, **settings}.items()}
    recipe = Recipe.of(f"hcan+{backbone}", {"loss": loss, **dotted})
    return recipe.build(Shape(10, 5, series=3, group=3, quantiles=recipe.quantiles))


def stirred(model):
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    return model


def example():
    values, observed = torch.randn(4, 3, 5), (torch.rand(4, 3, 5) > 0.3).float()
    batch = Batch(torch.randn(4, 3, 10), torch.tensor([2, 0, 1]).expand(4, 3))
    return batch, Target(values * observed, observed, torch.ones(4, 3, 1))


def dirichlet_kl(amounts, label):
    alpha = torch.where(F.one_hot(label, amounts.shape[-1]).bool(), 1.0, amounts + 1)
    return kl_divergence(Dirichlet(alpha), Dirichlet(torch.ones_like(alpha)))


@pytest.mark.parametrize("classes", [2, 4, 32])
def test_dirichlet_kl_agrees_with_torch(classes):
    amounts, label = torch.rand(50, classes, dtype=torch.float64) * 20, torch.randint(classes, (50,))
    torch.testing.assert_close(
        evidence.misleading_evidence(amounts.T, label[None]), dirichlet_kl(amounts, label)
    )


def test_uncertainty_aware_loss_is_a_weighted_expected_cross_entropy():
    amounts = torch.tensor([3.0, 0.5, 1.5])
    expected = (1 - 1.5 / 8) * -Dirichlet(amounts + 1).sample((100_000,))[:, 2].log().mean()
    actual = evidence.uncertainty_aware_loss(amounts[:, None], torch.tensor([[2]]))
    assert actual.item() == pytest.approx(expected.item(), rel=0.01)


def test_classes_are_equally_filled_and_open_at_the_ends():
    values = torch.randperm(100).float()
    bounds = evidence.lower_bounds(values, 4)
    assert bounds.tolist() == [0, 24, 49, 74]
    assert evidence.classify(values, bounds)[0].bincount().tolist() == [25] * 4
    assert evidence.classify(torch.tensor([-9.0, 999.0]), bounds).tolist() == [[0, 3]]


def test_mostly_zeros_are_kept_apart_from_the_rest():
    values = torch.tensor([0.0] * 18 + [1.0, 2.0])
    assert evidence.classify(values, evidence.lower_bounds(values, 4)).tolist() == [[0] * 18 + [3, 3]]


def test_bounds_survive_gaps_flat_empty_and_unseen_series():
    model = build()
    unfitted = model.bounds.clone()
    model.prepare([torch.tensor([4.0, NAN, 0, 1, 3, 2]), torch.zeros(7), torch.tensor([NAN])])
    assert model.bounds[:2].tolist() == [[0, 1, 2, 3], [0, 0, 0, 0]]
    assert torch.equal(model.bounds[2:], unfitted[2:])
    batch, target = example()
    assert model.loss(replace(batch, series=batch.series - 1), target, 1.0).isfinite()


def test_loss_is_the_papers_equations_step_by_step():
    model = stirred(build(classification=0.7, alpha=0.4, beta=0.3, gamma=0.2))
    training = list(torch.randn(3, 41))
    model.prepare(training)
    batch, target = example()
    backbone = Model.forward(model, batch)[:, :, 0]
    coarse, fine = (level.features(backbone) for level in model.levels)
    fusion = model.fusion
    attended = (fine @ coarse.mT / 8**0.5).softmax(-1) @ fusion.temporal(backbone)
    last_layer = fusion.output.weight + torch.eye(5)
    forecast = F.linear(fusion.project(attended) + backbone, last_layer, fusion.output.bias)
    torch.testing.assert_close(model(batch)[:, :, 0], forecast)

    terms = []
    for b, n, h in target.observed.nonzero().tolist():
        y, ordered = target.values[b, n, h], training[batch.series[b, n]].sort().values
        term, amounts = 0.2 * (y - forecast[b, n, h]) ** 2, {}
        for level, feature, count in zip(model.levels, (coarse, fine), (2, 4), strict=True):
            left = [ordered[40 * k // count] for k in range(count)]
            k = max([k for k in range(count) if y > left[k]], default=0)
            e = amounts[count] = F.softplus(level.evidence(feature[b, n])[:, h])
            strength = (e + 1).sum()
            aware = (1 - e[k] / strength) * (strength.digamma() - (e[k] + 1).digamma())
            term += 0.7 * (aware + 0.5 * dirichlet_kl(e, torch.tensor(k)))
            term += 0.4 * (y - left[k] - level.offsets(feature[b, n])[k, h]) ** 2
        p, q = Categorical(logits=amounts[2]), Categorical(logits=amounts[4].view(2, 2).mean(1))
        terms.append(term + 0.3 * (kl_divergence(p, q) + kl_divergence(q, p)) / 2)
    torch.testing.assert_close(model.loss(batch, target, 0.5), torch.stack(terms).mean())


@pytest.mark.parametrize("loss", ["mae", "quantile"])
@pytest.mark.parametrize("backbone", ["dlinear", "itransformer", "catn"])
def test_starts_as_its_backbone(backbone, loss):
    model, (batch, _) = build(backbone, loss).eval(), example()
    assert torch.equal(model(batch), Model.forward(model, batch))


def test_quantiles_do_not_cross():
    assert stirred(build(loss="quantile"))(example()[0]).diff(dim=-2).min() >= 0


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"levels": 1},
        {"levels": 2, "branching": 4},
        {"levels": 2, "classification": 0},
        {"levels": 5, "branching": 3},
        {"classification": 0},
        {"alpha": 0},
        {"beta": 0},
        {"classification": 0, "alpha": 0, "beta": 0},
        {"attention": False},
    ],
    ids=str,
)
def test_each_ablation_trains_all_its_weights_on_observed_steps_alone(settings):
    model, (batch, target) = stirred(build(**settings)), example()
    loss = model.loss(batch, target, 0.5)
    loss.backward()
    assert [name for name, w in model.named_parameters() if w.grad is None or not w.grad.any()] == []
    spoilt = replace(target, values=target.values + 1e3 * (1 - target.observed))
    assert model.loss(batch, spoilt, 0.5) == loss


@pytest.mark.parametrize("attention", [True, False])
def test_only_attention_lets_series_see_each_other(attention):
    model, (batch, _) = stirred(build(attention=attention)), example()
    alone = model(Batch(batch.history[:, :1], batch.series[:, :1]))
    assert torch.allclose(alone, model(batch)[:, :1], atol=1e-4) != attention


@pytest.mark.parametrize(
    ("levels", "branching", "classes"),
    [(1, 2, ()), (2, 2, (2,)), (2, 4, (4,)), (3, 2, (2, 4)), (3, 16, (2, 32)), (5, 2, (2, 4, 8, 16))],
)
def test_the_papers_hierarchies_can_be_spelled(levels, branching, classes):
    recipe = Recipe.of("hcan+dlinear", {"hcan.levels": levels, "hcan.branching": branching})
    assert recipe.config.hcan.classes == classes


def test_batch_size_counts_origins():
    assert Recipe.of("hcan+dlinear").config.batch_size < Recipe.of("dlinear").config.batch_size
    assert Recipe.of("hcan+catn").config.batch_size == Recipe.of("catn").config.batch_size


def test_wrapper_keeps_the_backbones_settings_and_help():
    config = Recipe.of("hcan+patchtst", {"patch": 4}, "paper").config
    assert (config.patch, config.hcan.hidden_size, config.default_lookback(999, 96)) == (4, 512, 336)
    assert all(field.description for field in fields_of(type(config)).values())


def test_the_paper_preset_is_the_backbones_with_a_cap_on_the_learning_rate():
    linear, inverted = (
        Recipe.of(f"hcan+{name}", preset="paper").config for name in ("dlinear", "itransformer")
    )
    assert (linear.lookback, linear.learning_rate, inverted.learning_rate) == (336, 1e-3, 1e-4)


def test_the_classifiers_learn_at_the_default_weights():
    dataset = WindowDataset(problem_of(waves(noise=0.1)))
    recipe = Recipe.of("hcan+dlinear", {"lookback": 24, "hcan.hidden_size": 16, "learning_rate": 1e-2})
    learner = Learner(recipe, dataset, [0])
    for _ in range(80):
        learner.step()
    model, (batch, target) = learner.model, learner.draw()
    guess = model.levels[-1].evidence(model._forecast_and_features(batch)[1][-1]).argmax(-2, keepdim=True)
    assert (guess == evidence.classify(target.values, model.bounds[batch.series])).float().mean() > 0.5
