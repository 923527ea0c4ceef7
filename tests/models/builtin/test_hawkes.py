import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchsej as sej
from experiments.benchmarks.switching_noise import ESTIMATES, WINDOW, repeated
from tests.known import assert_mean, log_mean_likelihood
from torchsej.models.noise import TorchNoise

pytestmark = pytest.mark.filterwarnings("error:The fused engine")

ENGINES = ["fused", "torch"]
REFERENCE = {"sejd": 12704.4, "ssejd": 12851.5}  # each within 0.5


@pytest.fixture(scope="module")
def returns():
    return sej.load_returns("sp500", **WINDOW)


@cache
def shared_filter(name, engine, **options):
    """Shared between tests, so that each step is traced once."""
    return sej.ParticleFilter(sej.get_model(name), 500, engine, **options)


@pytest.mark.parametrize("engine", ["fused", pytest.param("torch", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "most_noise"), [("sejd", 0.8), ("ssejd", 2.2)])
def test_likelihood_matches_the_reference_with_little_noise(returns, name, most_noise, engine):
    pf = shared_filter(name, engine)
    estimates = pf(returns, repeated(ESTIMATES[name], 16), seed=0).log_likelihood
    value, error = log_mean_likelihood(estimates)
    assert value == pytest.approx(REFERENCE[name], abs=0.5 + 2 * error)
    assert estimates.std() < most_noise


def two_days_by_quadrature(name, first, second):
    """The likelihood, and the first day's filtered means, summing over regimes and a grid of jumps."""
    x, dt = ESTIMATES[name], 1 / 252
    suffixes = [""] if name == "sejd" else ["_1", "_2", "_3"]
    mu, sigma, theta = (np.array([x[s + i] for i in suffixes]) for s in ("mu", "sigma", "theta"))
    regimes = range(len(mu))
    q = np.array([[x.get(f"q_{i + 1}{j + 1}", 0.0) for j in regimes] for i in regimes])
    q -= np.diag(q.sum(1))
    transition, stationary = linalg.expm(q * dt), linalg.expm(q * 100)[0]
    nodes, weights = np.polynomial.legendre.leggauss(150)
    size, weights = 0.15 * (nodes + 1), 0.15 * weights
    up = x["p"] * x["rho_plus"] * np.exp(-x["rho_plus"] * size)
    down = (x["p"] - 1) * x["rho_minus"] * np.exp(x["rho_minus"] * size)
    jumps, mass = np.r_[0, size, -size], np.r_[0, up * weights, down * weights]

    def joint(y, j, intensity):
        chance = np.minimum(intensity * dt, 1)[..., None]
        drift = (mu[j] - sigma[j] ** 2 / 2 - intensity[..., None] * (mass @ np.expm1(jumps))) * dt
        prior = np.where(jumps == 0, 1 - chance, chance * mass)
        return prior * stats.norm.pdf(y, drift + jumps, sigma[j] * math.sqrt(dt))

    likelihood, sums = 0.0, np.zeros(5)
    for i in regimes:
        for j in regimes:
            weight = stationary[i] * transition[i, j] * joint(first, j, theta[i])
            after = theta[i] + x["alpha"] * dt * (theta[j] - theta[i]) + x["eta"] * abs(jumps)
            likelihood += sum(transition[j, k] * weight @ joint(second, k, after).sum(1) for k in regimes)
            sums += [(weight * value).sum() for value in (1, jumps, jumps != 0, after, j == 2)]
    names = ["jump", "jump_probability", "intensity", "regime_3"][: 2 + len(mu)]
    return math.log(likelihood), dict(zip(names, sums[1:] / sums[0], strict=False))


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"proposal": "bootstrap"}], ids=str)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", REFERENCE)
def test_two_days_match_quadrature(name, engine, options):
    days, runs = [-0.03, 0.045], 400
    likelihood, means = two_days_by_quadrature(name, *days)
    pf = shared_filter(name, engine, **options)
    result = pf(days, repeated(ESTIMATES[name], runs), seed=0)
    value, error = log_mean_likelihood(result.log_likelihood)
    assert value == pytest.approx(likelihood, abs=4 * error + 1e-4)
    for field, expected in means.items():
        # Weighted by its likelihood, a small filter's mean has no bias.
        filtered = result.means[field][:, 0] * result.increments[:, 0].softmax(0) * runs
        tolerance = 4 * float(filtered.std()) / math.sqrt(runs) + 1e-4 * abs(expected)
        assert float(filtered.mean()) == pytest.approx(expected, abs=tolerance), field


@pytest.mark.parametrize("name", REFERENCE)
def test_engines_agree_through_a_crisis(returns, name):
    crisis, params = returns["2008-09-01":"2008-10-31"], repeated(ESTIMATES[name], 16)
    (fused, fused_error), (eager, eager_error) = (
        log_mean_likelihood(shared_filter(name, engine)(crisis, params, seed=0).log_likelihood)
        for engine in ENGINES
    )
    assert fused == pytest.approx(eager, abs=4 * math.hypot(fused_error, eager_error))


def test_lookahead_is_the_mean_weight_of_the_step():
    model, size = sej.get_model("ssejd"), 50_000
    p, y = model.bind(ESTIMATES["ssejd"]), torch.tensor(-0.035, dtype=torch.float64)
    state = sej.State(regime=y.new_tensor([[1], [2], [3]]), intensity=y.new_tensor([[3], [300], [40]]))
    noise = TorchNoise((3, size), torch.Generator().manual_seed(0), torch.float64, "cpu")
    ratios = (model.step(p, state, y, noise)[1] - model.lookahead(p, state, y)).exp()
    assert ((ratios.mean(1) - 1).abs() < 4 * ratios.std(1) / math.sqrt(size) + 1e-6).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_with_no_jumps_the_likelihood_is_hamiltons(returns, engine):
    gbm, year = ESTIMATES["switching-gbm"], returns["2007-02-01":"2007-03-31"]
    exact = sej.ParticleFilter(sej.get_model("switching-gbm"))(year, gbm).log_likelihood
    params = ESTIMATES["ssejd"] | gbm | dict.fromkeys(("theta_1", "theta_2", "theta_3"), 0.0)
    result = shared_filter("ssejd", engine)(year, repeated(params, 16), seed=0)
    value, error = log_mean_likelihood(result.log_likelihood)
    assert value == pytest.approx(float(exact), abs=4 * error)


def test_one_regime_is_the_sejd(returns):
    params, year = ESTIMATES["sejd"], returns["2008-01-01":"2008-12-31"]
    renamed = {name + "_1" * (name in ("mu", "sigma", "theta")): x for name, x in params.items()}
    pf = sej.ParticleFilter(sej.get_model("ssejd", regimes=1), 500)
    one, one_error = log_mean_likelihood(pf(year, repeated(renamed, 16), seed=0).log_likelihood)
    plain, error = log_mean_likelihood(
        shared_filter("sejd", "fused")(year, repeated(params, 16), seed=0).log_likelihood
    )
    assert one == pytest.approx(plain, abs=4 * math.hypot(one_error, error))


def test_regimes_jumps_and_intensity_come_by_date(returns):
    frame = shared_filter("ssejd", "fused")(returns, ESTIMATES["ssejd"], seed=0).to_frame()
    np.testing.assert_allclose(frame[[f"regime_{i}_mean" for i in (1, 2, 3)]].sum(axis=1), 1, atol=1e-5)
    calm, crash, crisis = (frame.loc[date] for date in ("2007-02-26", "2007-02-27", "2008-10-28"))
    assert calm.regime_1_mean > 0.9 and crisis.regime_3_mean > 0.9
    assert calm.jump_probability_mean < 0.02 and crash.jump_probability_mean > 0.5 and crash.jump_mean < -0.02
    assert calm.intensity_mean < 5 < 15 < crash.intensity_mean < crisis.intensity_mean


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", REFERENCE)
def test_prior_draws_survive_a_crash_and_stale_prices(name, engine):
    model = sej.get_model(name)
    params = model.sample_prior(300, seed=0)
    result = shared_filter(name, engine)([0.01, -0.6, 0.0, 0.0, 0.3, 0.001], params, seed=0)
    assert result.log_likelihood.isfinite().all()
    assert all(mean.isfinite().all() for mean in result.means.values())
    assert sej.simulate(model, params, 20, seed=0).returns.isfinite().all()


def test_the_intensity_stays_positive_over_long_periods():
    model = sej.get_model("ssejd", periods_per_year=12)
    states = sej.simulate(model, repeated(ESTIMATES["ssejd"], 200), 24, seed=0).states
    assert states["intensity"].min() == pytest.approx(2.92)


def test_simulated_returns_have_the_stated_drift_and_volatility():
    params = ESTIMATES["sejd"] | {"theta": 100.0, "eta": 0.0, "rho_minus": -20.0}
    simulation = sej.simulate(sej.get_model("sejd"), repeated(params, 20_000), 20, seed=0)
    y, volatility = simulation.returns.flatten(), simulation.states["volatility"].mean()
    # At most one jump a day varies less than the Poisson count behind `volatility`, by its squared mean.
    variance = volatility**2 / 252 - (100 / 252 * (0.38 / 75.85 - 0.62 / 20)) ** 2
    for sample, expected in ((y.expm1(), params["mu"] / 252), ((y - y.mean()) ** 2, variance)):
        assert abs(sample.mean() - expected) < 4 * sample.std() / math.sqrt(len(y))


@pytest.mark.parametrize("name", REFERENCE)
def test_gradients_are_finite_and_meta_tensors_run(name):
    model = sej.get_model(name)
    params = {key: x.requires_grad_() for key, x in repeated(ESTIMATES[name], 2).items()}
    sej.ParticleFilter(model, 64)([0.01, -0.2, 0.0, 0.03], params, seed=0).log_likelihood.sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in params.values())
    result = sej.ParticleFilter(model, 8).to("meta")([0.01], ESTIMATES[name], seed=0)
    assert result.log_likelihood.is_meta


def test_hindsight_raises_the_odds_of_a_jump_that_another_follows():
    """Knowing both days, a first day is weighted by how well it predicts the second."""
    pf, days = shared_filter("sejd", "fused"), [-0.017, -0.06]
    params = repeated(ESTIMATES["sejd"], 200)
    first = pf(days[:1], params, seed=0).state
    joint = (
        first.weights * pf.model.lookahead(pf.model.bind(params), first.values, torch.tensor(days[1])).exp()
    )
    expected = float((joint * (first.values.jump != 0)).sum() / joint.sum())
    filtered, smoothed = (
        sej.smooth(pf, days, params, lag=lag, seed=1).means["jump_probability"][:, 0] for lag in (0, 1)
    )
    assert_mean(smoothed, expected, exact_error=4 * float(smoothed.std()) / math.sqrt(200))
    assert smoothed.mean() > 1.3 * filtered.mean()
