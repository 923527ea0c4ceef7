"""Gradients against exact scores, and the ways of resampling."""

import math

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Normal, Poisson, Uniform

import torchsej as sej
from tests.known import SE_PAPER, SV_2007, assert_mean, assert_unbiased, repeated, sp500, sv_grid_filter
from tests.models.test_every_model import typical
from tests.own_models import LINEAR, Guided, Linear, Networked, Unrelated, kalman, linear_table
from torchsej.filters.engines.torch.transport import transport
from torchsej.models.registry import model_names

SV_2007_SCORE = {"alpha": 140.98, "beta": -1293.49, "sigma": 43.854}


def leaves(params, count):
    return {name: x.requires_grad_() for name, x in repeated(params, count).items()}


def gradients_of(value, params):
    return dict(zip(params, torch.autograd.grad(value.sum(), list(params.values())), strict=True))


def scores(model, returns, params, filters, particles, **options):
    p = leaves(params, filters)
    return gradients_of(sej.ParticleFilter(model, particles, **options)(returns, p, seed=0).log_likelihood, p)


def point_of(name):
    model, params = typical(name, 1)
    return model, {key: float(x) for key, x in params.items()}


def assert_scores(found, exact):
    for name, value in exact.items():
        assert_mean(found[name], value)


def test_the_mean_gradient_is_the_exact_sv_score_and_a_detached_one_is_not():
    problem = sej.get_model("sv"), sp500("2007", "2007"), SV_2007, 32, 512
    assert_scores(scores(*problem, checkpoint=0), SV_2007_SCORE)
    with pytest.raises(AssertionError):
        assert_scores(scores(*problem, checkpoint=0, resampling="detached"), SV_2007_SCORE)


@pytest.mark.parametrize("model", [Linear(), Unrelated(), Guided()], ids=lambda x: type(x).__name__)
def test_a_vector_model_with_gaps_has_the_kalman_filters_likelihood_means_and_gradients(model):
    table, p, q = linear_table(16), leaves(LINEAR, 48), leaves(LINEAR, 1)
    result = sej.ParticleFilter(model, 512)(table, p, seed=0)
    log_likelihood, means = kalman(table, **q, errors=model.errors())
    assert_unbiased(result.log_likelihood.detach(), log_likelihood.item())
    for t in (1, 3, 15):  # one cell missing, both, and none
        assert_mean(result.means["x"][:, t, 0].detach(), means[0, t, 0].item())
    for ours, exact in ((result.log_likelihood, log_likelihood), (result.means["x"][:, -1], means[:, -1])):
        found = torch.autograd.grad(ours.sum(), list(p.values()), retain_graph=True)
        wanted = torch.autograd.grad(exact.sum(), list(q.values()), retain_graph=True)
        for draws, value in zip(found, wanted, strict=True):
            assert_mean(draws, value)


def test_a_detached_gradient_misses_the_kalman_filters_score():
    table, q = linear_table(16), leaves(LINEAR, 1)
    with pytest.raises(AssertionError):
        assert_scores(
            scores(Linear(), table, LINEAR, 48, 512, resampling="detached"),
            gradients_of(kalman(table, **q)[0], q),
        )


@pytest.mark.parametrize(
    "options",
    [{"resampling": "multinomial"}, {"ess_threshold": 1}, {"ess_threshold": 0}, {"auxiliary": True}],
)
def test_other_schemes_estimate_the_score_too(options):
    returns = sp500("2007-02-20", "2007-03-07")

    def slope(name):
        up, down = (sv_grid_filter(returns, **SV_2007 | {name: SV_2007[name] + h}) for h in (1e-6, -1e-6))
        return (up[0] - down[0]).sum() / 2e-6

    found = scores(sej.get_model("sv"), returns, SV_2007, 48, 1024, **options)
    assert_scores(found, {name: slope(name) for name in ("alpha", "sigma")})


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("name", ["sv", "se-m1", "ssejd"])
def test_asking_for_a_gradient_leaves_the_engine_and_the_forward_pass_as_they_are(name, engine):
    (model, point), returns = point_of(name), sp500("1987-10-12", "1987-10-23")
    pf = sej.ParticleFilter(model, 64, engine)
    plain, result = (pf(returns, make(point, 2), seed=0) for make in (repeated, leaves))
    assert result.log_likelihood.requires_grad and torch.equal(result.increments, plain.increments)
    assert result.engine == {"auto": "fused"}.get(engine, engine)


@pytest.mark.parametrize(("name", "checked"), [("switching-gbm", "q_"), ("merton", "jump_rate")])
def test_regimes_and_jump_counts_carry_their_score_terms(name, checked):
    """These parameters reach the bootstrap filter through discrete draws. The model's own filter is exact."""
    (model, point), returns = point_of(name), sp500("2007-02-22", "2007-03-02")
    point = {key: 8 * x if key.startswith(checked) else x for key, x in point.items()}
    exact = {key: x for key, x in scores(model, returns, point, 1, 1).items() if key.startswith(checked)}
    found = scores(model, returns, point, 48, 2048, proposal="bootstrap")
    assert_scores(found, exact)
    assert any(abs(exact[key]) > 2 * found[key].std() for key in exact)  # so zero would not pass


@pytest.mark.parametrize(
    "law", [Bernoulli, Poisson, lambda x: Categorical(torch.stack([x, x / 2, 1 - 1.5 * x], -1))]
)
def test_a_users_discrete_law_carries_its_score_term(law):
    class Counted(sej.Model):
        def default_priors(self):
            return {"chance": Uniform(0.0, 0.6)}

        def initial_law(self, p):
            return {}

        def transition_law(self, p, state):
            return {"count": law(p.chance)}

        def observation(self, p, state):
            return Normal(state.count, 0.5)

    ys, q = torch.tensor([0.9, 1.2, 0.1, 1.1]), leaves({"chance": 0.3}, 1)
    counted = law(q["chance"])
    counts = counted.enumerate_support() if counted.has_enumerate_support else torch.arange(20.0)[:, None]
    exact = (counted.log_prob(counts) + Normal(counts.float(), 0.5).log_prob(ys)).logsumexp(0)
    assert_scores(scores(Counted(), ys, {"chance": 0.3}, 64, 512), gradients_of(exact, q))


@pytest.mark.parametrize("name", model_names())
def test_gradients_are_finite_through_october_1987(name):
    (model, point), returns = point_of(name), sp500("1987-10", "1987-10")
    p = leaves(point | {key: SE_PAPER[key] for key in point if name.startswith("se-")}, 4)
    result = sej.ParticleFilter(model, 128)(returns, p, seed=0)
    total = result.log_likelihood + sum(x.sum(1) for x in result.means.values())
    for key, gradient in gradients_of(total, p).items():
        assert gradient.isfinite().all() and gradient.any(), key


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pairs"), [("se-m1", 32), ("ssejd", 320)])
def test_gradients_agree_with_finite_differences_of_a_large_fused_filter(name, pairs):
    (model, point), returns, filters = point_of(name), sp500("1987-10", "1987-10"), 32
    point = SE_PAPER if name == "se-m1" else point
    found, pf = scores(model, returns, point, filters, 8192), sej.ParticleFilter(model, 8192, "fused")
    resolved = 0
    for key, value in point.items():
        step = 0.05 * abs(value)
        up, down = (pf(returns, repeated(point | {key: value + h}, pairs), seed=1) for h in (step, -step))
        slopes = (up.log_likelihood - down.log_likelihood) / (2 * step)
        error = math.sqrt(slopes.var() / pairs + found[key].var() / filters)
        print(key, float(slopes.mean()), float(found[key].mean()), error)
        # A central difference over 5% is itself off by a share of the order of 0.05**2.
        assert abs(slopes.mean() - found[key].mean()) < 4 * error + 0.005 * abs(slopes.mean()), key
        resolved += abs(slopes.mean()) > 8 * error
    assert resolved >= len(point) / 2  # the rest hardly matter in one month


def test_an_exact_filter_has_the_exact_gradient_in_parameters_and_returns():
    model, point = point_of("garch")
    pf, returns = sej.ParticleFilter(model).double(), torch.tensor([0.01, -0.03, 0.002], dtype=torch.float64)

    def log_likelihood(y, alpha):
        return pf(y, point | {"alpha": alpha}, seed=0).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, (returns.requires_grad_(), leaves(point, 1)["alpha"]))


@pytest.mark.parametrize("checkpoint", [0, 3])
def test_a_networks_weight_gets_the_gradient_of_the_parameter_that_it_replaces(checkpoint):
    model, table = Networked(), linear_table(10)
    sej.ParticleFilter(model, 64, checkpoint=checkpoint)(table, seed=0).log_likelihood.backward()
    wanted = scores(Linear(), table, LINEAR, 1, 64)["loading"]
    assert model.net[1].weight.grad.item() == pytest.approx(wanted.item(), rel=1e-3)


def test_a_learned_proposal_raises_the_effective_sample_size_and_keeps_the_likelihood():
    table, pf = linear_table(8, gaps=False), sej.ParticleFilter(Guided(), 8, resampling="detached")
    optimiser, params = torch.optim.Adam(pf.parameters(), 0.08), repeated(LINEAR, 256)
    before = pf(table, params, seed=0).ess.mean()
    for seed in range(20):
        optimiser.zero_grad()
        (-pf(table, params, seed=seed).log_likelihood.mean()).backward()
        optimiser.step()
    with torch.no_grad():
        after, blind = pf(table, params, seed=99), sej.ParticleFilter(Linear(), 8)(table, params, seed=99)
    assert after.ess.mean() > blind.ess.mean() > before
    assert_unbiased(after.log_likelihood, kalman(table, **LINEAR)[0].item())


@pytest.mark.parametrize("resampling", ["systematic", "soft"])
def test_a_row_of_zero_likelihood_spares_the_gradients_of_the_others(resampling):
    model, returns = sej.get_model("se-m1"), sp500("1987-10-14", "1987-10-21")
    pf, found = sej.ParticleFilter(model, 32, resampling=resampling), []
    for omega in (SE_PAPER["omega"], 5.0):  # the second has no convexity term
        p = leaves(SE_PAPER, 2) | {"omega": torch.tensor([SE_PAPER["omega"], omega], requires_grad=True)}
        values = pf(returns, p, seed=0).log_likelihood
        found.append({name: x[0] for name, x in gradients_of(values[0], p).items()})
    assert values[1] == -math.inf
    torch.testing.assert_close(*found)


def test_soft_resampling_keeps_the_likelihood_unbiased():
    returns, pf = sp500("2007-02", "2007-03"), sej.ParticleFilter(sej.get_model("sv"), 64, resampling="soft")
    values = pf(returns, repeated(SV_2007, 512), seed=0).log_likelihood
    assert_unbiased(values, sv_grid_filter(returns, **SV_2007)[0].sum())


def test_soft_resampling_adds_nothing_to_the_gradient_of_a_model_without_memory():
    """At beta = 0 earlier weights say nothing of later returns, so no way of resampling need be biased."""
    point, returns = {"mu": 0.0, "alpha": -11.0, "beta": 0.0, "sigma": 1.0}, [0.012] * 8
    up, down = (sv_grid_filter(returns, **point | {"alpha": -11 + h})[0].sum() for h in (1e-6, -1e-6))
    found = scores(sej.get_model("sv"), returns, point, 32, 2048, resampling="soft", ess_threshold=1)
    assert_mean(found["alpha"], (up - down) / 2e-6)


@pytest.mark.parametrize("tilt", [0.5, 2.0])
def test_transport_keeps_the_weighted_mean_and_most_of_the_variance(tilt):
    x = torch.randn(3, 200, 2, generator=torch.Generator().manual_seed(0))
    weights = torch.softmax(tilt * x[..., 0], 1)
    moved, mean = transport(sej.State(x=x), weights, 0.3).x, (weights[..., None] * x).sum(1)
    torch.testing.assert_close(moved.mean(1), mean, atol=0.01, rtol=0)
    shrinkage = moved.var(1) / (weights[..., None] * (x - mean[:, None]) ** 2).sum(1)
    assert ((shrinkage > 0.75) & (shrinkage < 1)).all()


def test_transport_follows_a_particle_that_has_nearly_all_the_weight():
    x = torch.linspace(-2, 2, 32)[None].requires_grad_()
    moved = transport(sej.State(x=x), torch.softmax(100 * x, 1), 0.3).x
    assert moved.detach() == pytest.approx(2, abs=1e-3)
    gradient = torch.autograd.grad(moved.mean(), x)[0]
    torch.testing.assert_close(gradient, torch.eye(32)[-1:], atol=1e-3, rtol=0)


def test_transport_moves_only_the_filters_that_are_due():
    model, returns = sej.get_model("sv"), sp500("2007-02-23", "2007-03-01")
    params = SV_2007 | {"sigma": [1e-4, 0.4]}  # the first one's weights stay equal
    moved, never = (
        sej.ParticleFilter(model, 32, resampling="optimal-transport", ess_threshold=x)(
            returns, params, seed=0
        )
        for x in (0.7, 0)
    )
    assert (moved.log_likelihood == never.log_likelihood).tolist() == [True, False]


def test_under_optimal_transport_the_gradient_is_that_of_the_estimate_itself():
    model, returns = sej.get_model("sv"), sp500("2007-02-23", "2007-03-01")
    pf = sej.ParticleFilter(model, 16, resampling="optimal-transport", ess_threshold=1).double()
    assert torch.autograd.gradcheck(
        lambda sigma: pf(returns, SV_2007 | {"sigma": sigma}, seed=0).log_likelihood,
        leaves(SV_2007, 1)["sigma"],
    )
    model, point = point_of("ssejd")
    with pytest.raises(ValueError, match="discrete state"):
        sej.ParticleFilter(model, 16, resampling="optimal-transport")(returns, point, seed=0)
