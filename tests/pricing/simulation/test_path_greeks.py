import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import torchsej as sej
from tests.pricing.cases import EVERY, on
from torchsej.models.builtin.stochastic_volatility import StochasticVolatility

RATE, DIVIDEND, STRIKES = 0.5, 0.2, np.array([97, 100, 102.0])
MARKET = {"spot": 100, "strikes": STRIKES, "rate": RATE, "dividend": DIVIDEND}
SV = {"alpha": -1.6, "beta": 0.8, "sigma": 0.5}
SVJ = SV | {"jump_prob": 0.1, "jump_mean": -0.03, "jump_sd": 0.02}
GARCH = {"mu": 0.01, "omega": 1e-4, "alpha": 0.3, "beta": 0.5}


def normals(count, nodes):
    """A product rule for `count` normal draws: each draw `[points, 1]`, and the weights."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices([nodes] * count).reshape(count, nodes**count)
    return z[index][..., None], (weights / weights.sum())[index].prod(0)


def lognormal_calls(v, ratio, variance, periods):
    forward, sd = v.spot * ratio * math.exp((RATE - DIVIDEND) * periods / 252), np.sqrt(variance)
    d1 = np.log(forward / STRIKES) / sd + sd / 2
    return math.exp(-RATE * periods / 252) * (forward * ndtr(d1) - STRIKES * ndtr(d1 - sd))


def sv_calls(v, shares):
    """Over periods of which these shares pass, given each log-variance and which of them have a jump."""
    (draws, weights), h, variance, total = normals(len(shares), 10), v.log_variance, 0, 0
    for share, z in zip(shares, draws, strict=True):
        h = v.alpha + v.beta * h + v.sigma * z
        variance = variance + share * np.exp(h)
    chances, sd = v.get("jump_prob", 0) * np.array(shares), v.get("jump_sd", 0)
    k = math.expm1(v.get("jump_mean", 0) + sd**2 / 2)
    for jumps in itertools.product([0, 1], repeat=len(shares)):
        ratio = (1 + k) ** sum(jumps) / (1 + chances * k).prod()
        given = lognormal_calls(v, ratio, variance + sum(jumps) * sd**2, sum(shares))
        total = total + np.where(jumps, chances, 1 - chances).prod() * weights @ given
    return total


def garch_calls(v, shares):
    (draws, weights), variance, x = normals(len(shares) - 1, 80), v.variance, np.zeros((1, 1))
    for z in draws:
        step = np.sqrt(variance) * z - variance / 2
        y = step + (RATE - DIVIDEND) / 252
        x, variance = x + step, v.omega + v.alpha * (y - v.mu) ** 2 + v.beta * variance
    return weights @ lognormal_calls(v, np.exp(x), shares[-1] * variance, sum(shares))


def flat(greeks):
    return {"price": greeks.price, "delta": greeks.delta, "gamma": greeks.gamma} | greeks.sensitivities


def differences(calls, values, names):
    def at(name, change):
        v = sej.Params(values | {name: values[name] + change})
        return np.stack([calls(v, shares) for shares in ([1, 1, 0.5], [0.5])])

    steps = {name: 1e-5 * (abs(values[name]) or 1) for name in ("spot", *names)}
    found = {name: (at(name, h) - at(name, -h)) / (2 * h) for name, h in steps.items()}
    gamma = (at("spot", 0.002) - 2 * at("spot", 0) + at("spot", -0.002)) / 0.002**2
    return {"price": at("spot", 0), "delta": found.pop("spot"), "gamma": gamma} | found


@pytest.mark.parametrize("count", [2**13, pytest.param(2**20, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "params", "state", "calls"),
    [
        ("sv", SV, {"log_variance": -8.0}, sv_calls),
        ("svj", SVJ, {"log_variance": -8.0}, sv_calls),
        ("svj", SVJ | {"jump_prob": 0.0}, {"log_variance": -8.0}, sv_calls),
        ("garch", GARCH, {"variance": 4e-4}, garch_calls),
    ],
    ids=["sv", "svj", "svj with no jumps", "garch"],
)
def test_against_differences_of_a_quadrature(name, params, state, calls, count):
    found = sej.greeks(
        sej.get_model(name), params, state, **MARKET, maturities=[2.5 / 252, 0.5 / 252], paths=count, seed=0
    )
    expected = differences(calls, params | state | {"spot": 100}, [*params, *state])
    assert flat(found).keys() == expected.keys()
    for key, exact in expected.items():
        value, error = flat(found)[key][0].numpy(), flat(found.stderr)[key][0].numpy()
        rounding = 1e-6 + 4e-3 * np.abs(exact).max()  # the differences have long steps
        assert (np.abs(value - exact) <= 4 * error + rounding).all(), (key, value, exact, error)
        # Or the line above says little. Few paths gain a jump when its chance is bumped.
        assert error.max() <= (64 if key == "jump_prob" else 16) / count**0.5 * np.abs(exact).max(), key


def test_standard_errors_are_honest():
    rows, market = {"log_variance": [-8.0] * 200}, MARKET | {"strikes": 100, "maturities": 3 / 252}
    found = sej.greeks(sej.get_model("svj"), SVJ, rows, **market, paths=256, seed=0)
    for key, value in flat(found).items():
        ratio = value.std() / flat(found.stderr)[key].square().mean().sqrt()
        assert float(ratio) == pytest.approx(1, abs=4 / 400**0.5), key


def test_puts_follow_by_parity_at_one_seed_and_spare_the_global_generator():
    before, options = torch.get_rng_state(), MARKET | {"maturities": 0.01, "paths": 64, "seed": 1}
    with torch.no_grad():
        calls, puts = (on("garch", sej.greeks, **options, kind=kind) for kind in ("call", "put"))
    share = math.exp(-DIVIDEND * 0.01)
    gaps = {"price": 100 * share - STRIKES * math.exp(-RATE * 0.01), "delta": share}
    for key, value in flat(calls).items():
        np.testing.assert_allclose((value - flat(puts)[key])[0, 0], gaps.get(key, 0), atol=1e-7)
    assert torch.equal(before, torch.get_rng_state())


def test_a_subclass_with_leverage_keeps_it():
    class Leverage(StochasticVolatility):
        def feedback(self, p, state, y, noise):
            return sej.State(log_variance=state.log_variance - 40 * y)

    given, options = (Leverage(), SV, {"log_variance": -8.0}), MARKET | {"maturities": 3 / 252, "seed": 0}
    found, quotes = (
        sej.greeks(*given, **options, sensitivities=[]),
        sej.price(*given, **options, method="monte-carlo"),
    )
    assert ((found.price - quotes.price).abs() < 4 * quotes.stderr.hypot(found.stderr.price)).all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_greeks_stay_on_their_device():
    state = {"log_variance": torch.full((2,), -8.0, device="cuda")}
    found = sej.greeks(
        sej.get_model("svj"), SVJ, state, spot=100, strikes=100, maturities=0.001, paths=64, seed=0
    )
    assert found.stderr.sensitivities["jump_prob"].is_cuda


def test_gjr_has_the_delta_of_its_paths():
    market = {"spot": 100, "maturities": 5 / 252, "paths": 2**14}
    found = on("gjr", sej.greeks, strikes=100, sensitivities=["gamma"], seed=0, **market)
    paths = on("gjr", sej.simulate_paths, monitor=False, seed=1, **market)
    delta = sej.price_paths(paths, 100, payoff=lambda x, strike: (x.terminal > strike) * x.terminal / 100)
    assert (found.delta - delta.price).abs() < 4 * found.stderr.delta.hypot(delta.stderr) < 0.02
    assert found.sensitivities["gamma"] > 4 * found.stderr.sensitivities["gamma"] and found.state_vega > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv", "svj", "garch"])
def test_a_quarter_against_differences_of_simulated_prices(name):
    (params, state, _), model = EVERY[name], sej.get_model(name)
    market = {"maturities": 0.25, "rate": 0.03, "dividend": 0.01}
    found = on(name, sej.greeks, spot=100, strikes=STRIKES, **market, seed=0)

    def paid(key, change):
        *moved, rest = (
            {k: x + change * (k == key) for k, x in g.items()} for g in (params, state, {"spot": 100})
        )
        paths = sej.simulate_paths(model, *moved, **rest, **market, antithetic=False, monitor=False, seed=1)
        return paths.discount * (paths.terminal[0] - torch.tensor(STRIKES)[:, None]).clamp(min=0)

    steps = {key: abs(x) * (0.2 if key == "jump_prob" else 1e-4) for key, x in (params | state).items()}
    slopes = {key: (paid(key, h) - paid(key, -h)) / (2 * h) for key, h in steps.items()}
    down, level, up = (paid("spot", change) for change in (-0.25, 0, 0.25))
    slopes |= {"price": level, "delta": (up - down) / 0.5, "gamma": (up - 2 * level + down) / 0.25**2}
    for key, value in flat(found).items():
        error = flat(found.stderr)[key].hypot(slopes[key].std(1) / slopes[key].shape[1] ** 0.5)
        assert ((value - slopes[key].mean(1)).abs() < 4 * error).all(), key
