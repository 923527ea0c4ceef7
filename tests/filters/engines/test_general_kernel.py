"""The fused engine on tables, vectors, weights and gaps, against exact answers."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchsej as sej
from tests.known import (
    SV_2007,
    assert_mean,
    assert_unbiased,
    log_mean_likelihood,
    repeated,
    sp500,
    sv_grid_filter,
)
from tests.own_models import LINEAR, Guided, Linear, Networked, Unrelated, kalman, linear_table
from torchsej.filters.particle_filter import filtering_of
from torchsej.models.registry import model_names

GARCH = {"mu": 0.0, "omega": 2e-5, "alpha": 0.5, "beta": 0.3}


def gappy_table(periods, seed=0):
    table = linear_table(periods, seed)
    table.iloc[0, :2] = math.nan
    return table


@pytest.mark.parametrize("twisted", [False, True])
@pytest.mark.parametrize("model", [Linear(), Unrelated(), Guided()], ids=lambda x: type(x).__name__)
@torch.no_grad()
def test_a_table_with_gaps_has_the_kalman_filters_likelihood_and_means(model, twisted):
    table = gappy_table(40)
    exact, means = kalman(table, **LINEAR, errors=model.errors())
    result = sej.ParticleFilter(model, 500, "fused", twisted=twisted)(table, repeated(LINEAR, 64), seed=0)
    assert_unbiased(result.log_likelihood, float(exact))
    for k in range(2):
        assert_mean(result.means["x"][:, -1, k], means[0, -1, k], exact_error=1e-3)


def test_the_table_of_a_vector_state_with_gaps_lowers_the_noise():
    table, params = gappy_table(60), repeated(LINEAR, 128)
    plain, twisted = (
        sej.ParticleFilter(Linear(), 128, "fused", twisted=x)(table, params, seed=0).log_likelihood
        for x in (False, True)
    )
    assert twisted.std() < plain.std() / 1.5


def test_pieces_with_and_without_gaps_give_exactly_what_the_whole_does():
    table, pf, state, parts = gappy_table(12), sej.ParticleFilter(Linear(), 50, "fused"), None, []
    for day in range(len(table)):
        result = pf(table.iloc[day : day + 1], LINEAR, seed=3, state=state)
        state = result.state
        parts.append(result.increments)
    torch.testing.assert_close(torch.cat(parts, 1), pf(table, LINEAR, seed=3).increments, rtol=0, atol=1e-12)


def test_each_table_of_a_batch_has_its_own_likelihood():
    tables = [gappy_table(25), linear_table(10, seed=1, gaps=False)]
    result = sej.ParticleFilter(Linear(), 500, "fused")(tables * 48, LINEAR, seed=0)
    for k, table in enumerate(tables):
        assert_unbiased(result.log_likelihood[k::2], float(kalman(table, **LINEAR)[0]))
    assert not result.increments[1, 10:].any() and result.means["x"][1, 10:].isnan().all()


@torch.no_grad()
def test_weights_are_read_at_each_call():
    model, table = Networked(), gappy_table(25)
    pf = sej.ParticleFilter(model, 500, "fused")
    for loading in (0.4, -0.8):
        model.net[1].weight.fill_(loading)
        exact = kalman(table, **LINEAR | {"loading": loading})[0]
        assert_unbiased(pf([table] * 48, seed=0).log_likelihood, float(exact))


@pytest.mark.parametrize("twisted", [False, True])
def test_the_history_has_each_dates_cloud_and_its_parents(twisted):
    filtering, returns = filtering_of(sej.ParticleFilter(Linear(), 50)), torch.tensor(gappy_table(70).values)
    p = filtering.bind(repeated(LINEAR, 2))
    ahead = filtering.look_ahead(filtering.bind(LINEAR), returns) if twisted else None
    history = filtering.advance(p, returns, None, 0, look_ahead=ahead, history=True).history
    for t, day in enumerate(filtering.days(p, returns, None, 0, ahead)):
        assert torch.equal(history.scalars[:, t + 1].mT, day.state.values.x)
        assert torch.equal(history.log_weights[:, t + 1], day.state.log_weights)
        assert torch.equal(history.ancestors[:, t], day.state.ancestors)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_garch_integrates_a_missing_return_out(engine):
    def density(y, variance):
        return stats.norm.pdf(y, 0, math.sqrt(variance))

    def following(y, variance):
        return GARCH["omega"] + GARCH["alpha"] * y * y + GARCH["beta"] * variance

    second = following(0.01, 1e-4)
    later = integrate.quad(lambda y: density(y, second) * density(0.03, following(y, second)), -0.2, 0.2)[0]
    exact = math.log(density(0.01, 1e-4) * later)
    pf, params = sej.ParticleFilter(sej.get_model("garch"), 500, engine), repeated(GARCH, 64)
    assert_unbiased(pf([0.01, math.nan, 0.03], params, seed=0).log_likelihood, exact)
    first = pf([0.01], params, seed=0)
    middle = pf([math.nan], params, seed=0, state=first.state)
    assert_unbiased(
        first.log_likelihood + pf([0.03], params, seed=0, state=middle.state).log_likelihood, exact
    )


def test_sv_moves_its_state_through_a_gap():
    """Across two gaps, the log-variance takes three steps of its AR(1)."""
    returns, thinned = sp500("2007-02-20", "2007-03-09"), np.full(42, math.nan)
    thinned[2::3], (alpha, beta, sigma) = returns, (-0.5, 0.95, 0.3)
    steps = {
        "alpha": alpha * (1 + beta + beta**2),
        "beta": beta**3,
        "sigma": sigma * math.hypot(1, beta, beta**2),
    }
    exact = sv_grid_filter(returns, mu=0.0, **steps)[0].sum()
    params = repeated({"mu": 0.0, "alpha": alpha, "beta": beta, "sigma": sigma}, 64)
    for options in ({}, {"twisted": True}, {"auxiliary": True}):
        pf = sej.ParticleFilter(sej.get_model("sv"), 500, "fused", **options)
        assert_unbiased(pf(thinned, params, seed=0).log_likelihood, exact)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "se-m1" else pytest.mark.slow) for x in model_names()]
)
def test_every_model_takes_gaps_alike_on_both_engines(name):
    model, returns = sej.get_model(name), sp500("2007-01", "2007-01")
    returns.iloc[gaps := [0, 1, 9, -1]] = math.nan
    params = {key: x.median().expand(32) for key, x in model.sample_prior(101, 0).items()}
    fused, eager = (sej.ParticleFilter(model, 256, x)(returns, params, seed=0) for x in ("fused", "torch"))
    value, error = log_mean_likelihood(eager.log_likelihood)
    assert_unbiased(fused.log_likelihood, value, exact_error=4 * error + 1e-3)
    assert max(x.increments[:, gaps].abs().max() for x in (fused, eager)) < 1e-6
    assert all(mean.isfinite().all() for mean in fused.means.values())


def test_a_result_names_its_engine_and_a_fall_back_warns_once():
    model, returns = sej.get_model("sv"), [0.01, -0.02]
    with warnings.catch_warnings(action="error"):
        for engine, named in (("auto", "fused"), ("torch", "torch")):
            pf = sej.ParticleFilter(model, 32, engine)
            assert pf(returns, SV_2007).engine == pf([returns] * 2, SV_2007).engine == named
            assert pf(returns, SV_2007, quantiles=[0.5]).engine == named
    with pytest.warns(UserWarning, match="multinomial resampling") as caught:
        for _ in range(2):
            assert sej.ParticleFilter(model, 32, resampling="multinomial")(returns, SV_2007).engine == "torch"
    assert len(caught) == 1
    with pytest.raises(ValueError, match="fused engine cannot do multinomial resampling"):
        sej.ParticleFilter(model, 32, "fused", resampling="multinomial")(returns, SV_2007)
