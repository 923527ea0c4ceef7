import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsej as sej
from tests.quadrature import CASES, RETURNS, assert_means, assert_unbiased, merton_terms, repeated

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")

PARAMS = CASES["merton"]


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_agrees_with_a_poisson_mixture_from_no_jumps_to_many(engine):
    pf, rates = sej.ParticleFilter(sej.get_model("merton"), engine=engine), [0.0, 40.0, 2500.0, 2600.0]
    result = pf(RETURNS, PARAMS | {"jump_rate": rates})
    assert pf.exact
    assert result.state.carried == ()
    for row, rate in enumerate(rates[:-1]):
        terms, jumps = merton_terms(RETURNS, **PARAMS | {"jump_rate": rate})
        shares = terms / terms.sum(0)
        np.testing.assert_allclose(result.increments[row], np.log(terms.sum(0)), atol=3e-5)
        np.testing.assert_allclose(result.means["jump_probability"][row], 1 - shares[0], atol=1e-5)
        np.testing.assert_allclose(result.means["jump"][row], (shares * jumps).sum(0), atol=1e-6)
    assert result.log_likelihood[-1] == -math.inf  # more jumps than the sum has terms for

    first = pf(RETURNS[:10], PARAMS)
    torch.testing.assert_close(
        pf(RETURNS[10:], PARAMS, state=first.state).increments[0], result.increments[1, 10:]
    )
    stale = pf(np.r_[np.zeros(20), -0.6], PARAMS | {"mu": 0.0, "sigma": 0.0, "jump_rate": [0.0, 1.0]})
    assert stale.log_likelihood.isfinite().all()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    periods=st.sampled_from([4, 12, 252, 6000]),
    sigma=st.floats(0.03, 1.5),
    count=st.floats(1e-4, 6),
    mean=st.floats(-0.1, 0.1),
    sd=st.floats(0.01, 0.3),
    z=st.floats(-4, 4),
)
def test_the_density_holds_for_any_period(periods, sigma, count, mean, sd, z):
    params = {"mu": 0.05, "sigma": sigma, "jump_rate": count * periods, "jump_mean": mean, "jump_sd": sd}
    y = np.clip([z * sigma / math.sqrt(periods)], -0.4, 0.4)
    pf = sej.ParticleFilter(sej.get_model("merton", periods_per_year=periods), engine="torch").double()
    exact = math.log(merton_terms(y, **params, dt=1 / periods)[0].sum())
    assert float(pf(y, params).log_likelihood) == pytest.approx(exact, abs=1e-6)


def test_the_bootstrap_filter_agrees():
    pf = sej.ParticleFilter(sej.get_model("merton"), 1024, "torch", proposal="bootstrap")
    returns = RETURNS[:14]  # a blind proposal seldom finds the crash
    result, terms = pf(returns, repeated(PARAMS, 24), seed=0), merton_terms(returns, **PARAMS)[0]
    assert_unbiased(result.log_likelihood, np.log(terms.sum(0)).sum(), 0.06)
    assert_means(result.means["jump_probability"], 1 - terms[0] / terms.sum(0), 1e-3)


def test_simulated_moments_with_several_jumps_a_period():
    p = PARAMS | {"jump_mean": -0.05, "jump_sd": 0.04}
    paths = sej.simulate(sej.get_model("merton", periods_per_year=12), repeated(p, 50_000), 4, seed=0)
    y, variance = paths.returns.flatten(), 0.15**2 + 40 * (0.05**2 + 0.04**2)
    assert_means(y.exp(), math.exp(0.05 / 12))
    assert_means((y - y.mean()) ** 2, variance / 12)
    assert_means((y - y.mean()) ** 3, -40 / 12 * (0.05**3 + 3 * 0.05 * 0.04**2))
    assert_means(paths.states["jump_probability"].flatten(), -math.expm1(-40 / 12))
    np.testing.assert_allclose(paths.states["volatility"], math.sqrt(variance))
