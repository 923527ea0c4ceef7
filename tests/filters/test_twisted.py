import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, stats

import torchsej as sej
from tests.known import (
    SE_BETTER,
    SE_MEAN,
    SE_PAPER,
    SV_2007,
    SV_2007_LOG_LIKELIHOOD,
    assert_mean,
    assert_unbiased,
    repeated,
    sp500,
    sv_grid_filter,
)
from tests.own_models import LINEAR, Linear, kalman, linear_table
from tests.researchers_models import Epidemic, Multifractal, Ricker, Rough, with_data
from torchsej.filters.engines.cpu import arguments
from torchsej.filters.engines.cpu import engine as fused_engine
from torchsej.filters.engines.cpu.ancestors import choose_sorted_ancestors
from torchsej.filters.engines.torch import engine as torch_engine
from torchsej.filters.look_ahead import TABLE_POWER, Axis, LookAhead, axes_for, interpolated
from torchsej.filters.particle_filter import filtering_of
from torchsej.models.builtin.stochastic_volatility import StochasticVolatility

ENGINES = pytest.mark.parametrize("engine", ["fused", "torch"])
SV = {"mu": 0, "alpha": -0.14, "beta": 0.985, "sigma": 0.15}
SSEJD = {"mu_1": 0.1235, "mu_2": -0.0784, "mu_3": -0.4315, "sigma_1": 0.0924, "sigma_2": 0.1773}
SSEJD |= {"sigma_3": 0.3638, "theta_1": 2.92, "theta_2": 3.6, "theta_3": 39.4, "alpha": 29.37, "eta": 675.95}
SSEJD |= {"q_12": 5.8929, "q_13": 0.4568, "q_21": 6.003, "q_23": 1.5402, "q_31": 0.3662, "q_32": 6.2149}
SSEJD |= {"p": 0.36, "rho_plus": 72.38, "rho_minus": -58.34}
SEJD = {"mu": 0.1118, "sigma": 0.1172, "theta": 6.89, "alpha": 8.52, "eta": 549.24, "p": 0.38}
SEJD |= {"rho_plus": 75.85, "rho_minus": -69.18}
JUMPS = {"jump_prob": 0.005, "jump_mean": -0.03, "jump_sd": 0.02}
GARCH = {"mu": 3e-4, "omega": 1e-6, "alpha": 0.06, "beta": 0.93}


def test_a_wild_particle_of_no_weight_does_not_stretch_the_grid():
    result = sej.ParticleFilter(sej.get_model("se-m1"), 128)(sp500("2007", "2007"), SE_MEAN, seed=0)
    (usual, _), cloud = axes_for([result]), result.state
    cloud.values["v1"][0, 0], cloud.log_weights[0, 0] = 40.0, cloud.log_weights.max() - 30
    assert axes_for([result])[0].node_values().max() < 1.5 * usual.node_values().max() < 1


def estimates(model, returns, params, rows, particles, **options):
    model = sej.get_model(model) if isinstance(model, str) else model
    pf = sej.ParticleFilter(model, particles, **{"twisted": True} | options)
    return pf(returns, repeated(params, rows), seed=0).log_likelihood


@pytest.mark.parametrize(
    ("name", "params", "first", "last", "exact", "error"),
    [
        ("sv", SV, "2002-01-03", "2007", 5024.087, 1e-3),
        ("svj", SV | JUMPS, "2002-01-03", "2007", 5023.982, 1e-3),
        ("garch", GARCH, "2002-01-03", "2007", 5018.958, 2e-3),
        ("se-m1", SE_PAPER, "1980", "2012", 27227.3, 0.7),
        ("se-m1", SE_BETTER, "1980", "2012", 27244.8, 0.7),
        ("ssejd", SSEJD, "2000-05-12", "2016-05-10", 12851.5, 0.5),
        ("sejd", SEJD, "2000-05-12", "2016-05-10", 12704.4, 0.5),
    ],
)
def test_known_log_likelihoods_hold(name, params, first, last, exact, error):
    assert_unbiased(estimates(name, sp500(first, last), params, 32, 128), exact, error)


@ENGINES
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.5}, {"resampling": "stratified"}], ids=str)
def test_it_is_unbiased_and_quieter_than_the_plain_filter(engine, options):
    twisted, plain = (
        estimates("sv", sp500("2007", "2007"), SV_2007, 256, 37, engine=engine, twisted=twisted, **options)
        for twisted in (True, False)
    )
    assert_unbiased(twisted, SV_2007_LOG_LIKELIHOOD)
    assert plain.var() / twisted.var() > stats.f(255, 255).ppf(1 - 1e-6)


@ENGINES
def test_the_table_is_the_likelihood_of_the_later_returns(engine, monkeypatch):
    for module in (fused_engine, torch_engine):
        monkeypatch.setattr(module, "NODE_DRAWS", 2048)  # which leaves the error of the grid alone
    returns, pf = sp500("2007-02-20", "2007-03-09"), sej.ParticleFilter(sej.get_model("sv"), engine=engine)
    filtering = filtering_of(pf)
    ahead = filtering.look_ahead(filtering.bind(SV_2007), torch.tensor(returns.to_numpy()))
    grid = np.linspace(-15, -5, 400)
    moves, later = stats.norm.pdf(grid, -0.5 + 0.95 * grid[:, None], 0.2), np.ones(400)
    for y in returns[::-1]:
        later = moves @ (stats.norm.pdf(y, 0, np.exp(grid / 2)) * later)
    inside = abs(grid + 9.7) < 0.7
    found = interpolated(ahead.axes, ahead.row(0), [ahead.axes[0].positions(torch.tensor(grid[inside]))])
    exact = np.log(later[inside])
    assert np.ptp(exact) > 2 and np.std(found.numpy() / TABLE_POWER - exact) < 0.05 * np.std(exact)


@pytest.mark.parametrize(
    ("kind", "periods", "particles"),
    [(Ricker, 50, 1024), (Epidemic, 14, 64), (Multifractal, None, 256), (Rough, None, 128)],
)
def test_twisting_adds_no_noise(kind, periods, particles):
    (model, data), filters = with_data(kind, periods), 300
    plain, twisted = (
        sej.ParticleFilter(model, particles, twisted=x)(
            data, repeated(model.at, filters), seed=0
        ).log_likelihood
        for x in (False, True)
    )
    assert twisted.var() / plain.var() < stats.f(filters - 1, filters - 1).ppf(0.99)


def test_a_variance_that_often_falls_to_its_floor_keeps_its_nodes_where_it_spends_its_time():
    variances = torch.cat([torch.full((100,), 1e-6), torch.logspace(-2.5, -0.5, 900)])
    nodes = Axis.covering("variance", variances, variances, 15).node_values()
    assert (nodes < 1e-3).sum() <= 2 and nodes[0] < 1e-3 and nodes[-1] > variances.max()


@ENGINES
def test_any_table_leaves_the_likelihood_and_the_last_cloud_right(engine):
    returns, pf = (
        sp500("2007-02-15", "2007-03-02"),
        sej.ParticleFilter(sej.get_model("sv"), 64, engine, twisted=True),
    )
    filtering, values = filtering_of(pf), torch.tensor(returns.to_numpy())
    sound = filtering.look_ahead(filtering.bind(SV_2007), values)
    junk = torch.randint(-400, 0, sound.table.shape, generator=torch.Generator().manual_seed(0)).short()
    p = filtering.bind(repeated(SV_2007, 4000))
    result = filtering.advance(p, values, None, 0, look_ahead=LookAhead(sound.axes, junk))
    increments, grid, beliefs = sv_grid_filter(returns, **SV_2007)
    ratios = (result.log_likelihood - increments.sum()).exp()
    means = (result.state.weights * result.state.values.log_variance).sum(1)
    assert_mean(ratios, 1.0)
    assert_mean(ratios * (means - beliefs[-1] @ grid), 0.0)


def test_a_users_model_with_a_vector_state_covariates_and_gaps_gets_the_kalman_filters_answer_and_score():
    table, decay = linear_table(25), torch.full((400,), LINEAR["decay"], requires_grad=True)
    twisted, plain = (
        sej.ParticleFilter(Linear(), 64, twisted=twisted)(
            table, LINEAR | {"decay": decay}, seed=0
        ).log_likelihood
        for twisted in (True, False)
    )
    one = torch.tensor(LINEAR["decay"], dtype=torch.float64, requires_grad=True)
    exact = kalman(table, **LINEAR | {"decay": one})[0].sum()
    ratios = (twisted - exact).exp().detach()
    assert_mean(ratios, 1.0)
    assert twisted.var() < plain.var()
    assert_mean(ratios * torch.autograd.grad(twisted.sum(), decay)[0], torch.autograd.grad(exact, one)[0])


class Crowded(StochasticVolatility):
    """SV with two more states that move, and one that does not. None of them matters."""

    def initial(self, p, noise):
        return super().initial(p, noise).replace(a=noise.normal(), b=noise.uniform(), c=torch.ones_like(p.mu))

    def transition(self, p, state, noise):
        return state.replace(**super().transition(p, state, noise), a=state.a / 2 + noise.normal())


@ENGINES
def test_a_state_of_many_scalars_is_sorted_and_stays_unbiased(engine):
    found = estimates(Crowded(), sp500("2007", "2007"), SV_2007, 64, 128, engine=engine)
    assert_unbiased(found, SV_2007_LOG_LIKELIHOOD)


@pytest.mark.parametrize("name", ["se-m1", "ssejd", "heston", "merton", "switching-gbm"])
def test_prior_draws_one_return_and_a_crash_give_no_nan(name):
    model = sej.get_model(name)
    pf, params = sej.ParticleFilter(model, 32, twisted=True), model.sample_prior(64, seed=0)
    for returns in ([0.01], [0.001, -0.002, -0.6, 0.003]):
        found = pf(returns, params, seed=0).log_likelihood
        assert not found.isnan().any() and found.isfinite().sum() > 32


def test_batches_pieces_and_quantiles_are_twisted_too():
    returns, pf = sp500("2007", "2007"), sej.ParticleFilter(sej.get_model("sv"), 64, twisted=True)
    params = repeated(SV_2007, 32)
    first = pf(returns[:100], params, seed=0)
    rest = pf(returns[100:], params, seed=0, state=first.state, quantiles=(0.5,))
    assert_unbiased(first.log_likelihood + rest.log_likelihood, SV_2007_LOG_LIKELIHOOD)
    assert_unbiased(pf([returns] * 32, SV_2007, seed=0).log_likelihood, SV_2007_LOG_LIKELIHOOD)


def test_it_cannot_be_auxiliary_too():
    with pytest.raises(ValueError, match="Leave one of them out"):
        sej.ParticleFilter(sej.get_model("sv"), twisted=True, auxiliary=True)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.integers(1, 70), st.integers(0, 2**32), st.booleans())
def test_sorted_resampling_gives_each_particle_its_due_in_the_order_of_the_keys(size, seed, stratified):
    rng, space = np.random.default_rng(seed), arguments.workspace(1, 1, 96)
    weights = rng.exponential(size=size) * (rng.random(size) < 0.7) + 1e-3 * (np.arange(size) == seed % size)
    space.weights[:size], space.keys[:size] = weights, rng.integers(8, size=size)
    ancestors = np.zeros(size + 1, np.uint32)
    choose_sorted_ancestors(space, weights.sum(), size, 8, np.uint64(seed), stratified, ancestors)
    counts = np.bincount(ancestors[:size], minlength=size)
    assert (abs(counts - size * weights / weights.sum()) < 1.001 + stratified).all()
    assert not counts[weights == 0].any() and (np.diff(space.keys[ancestors[:size]].astype(int)) >= 0).all()


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.floats(-50, 50), st.floats(-3, 3), st.floats(-6, 6))
def test_an_axis_covers_its_values_and_places_its_own_nodes_evenly(low, log_width, log_unit):
    values = (low + 10**log_width * torch.linspace(0.013, 1, 50)) * 10**log_unit
    if (axis := Axis.covering("x", values, values, 15)) is not None:
        assert (
            axis.positions(values).diff().min() >= 0
            and np.ptp(axis.positions(values).numpy()) > 0.7 * axis.entries - 1
        )
        even = torch.linspace(0, axis.entries - 1, axis.nodes)
        torch.testing.assert_close(axis.positions(axis.node_values()), even, atol=0.6, rtol=0)


@pytest.mark.parametrize(("nodes", "entries"), [(2, 2), (3, 3), (6, 16), (13, 37)])
def test_the_entries_between_the_nodes_are_those_of_scipys_cubic(nodes, entries):
    values = np.random.default_rng(0).standard_normal(nodes)
    spline = interpolate.CubicHermiteSpline(np.arange(nodes), values, np.gradient(values))
    refined = Axis("x", 1.0, 0.0, 1.0, nodes, entries).refinement() @ values
    assert refined == pytest.approx(spline(np.linspace(0, nodes - 1, entries)), abs=1e-6)


@pytest.mark.slow
def test_at_the_posterior_mean_of_se_m1_the_variance_is_at_most_1_2_with_256_particles():
    variance = float(estimates("se-m1", sp500("1980", "2012"), SE_MEAN, 1024, 256).var())
    assert variance < 1.2 * (1 + 2 * math.sqrt(2 / 1024))
