import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.known import assert_mean
from tests.pricing.cases import AFFINE, EVERY, KNOWN, on

STRIKES = torch.tensor([90, 95, 100, 103, 106], dtype=torch.float64)
MARKET = {"spot": 100, "maturities": [0.03, 0.1], "rate": 0.03, "dividend": 0.01}
LOGNORMAL = {"sigma": 0.2, "jump_rate": 0, "jump_mean": 0, "jump_sd": 0}


def assert_near(quotes, expected, slack=0.0):
    assert ((quotes.price - expected).abs() <= 4 * quotes.stderr + slack).all(), (quotes, expected)


@pytest.mark.parametrize("size", ["quick", pytest.param("full", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", KNOWN.values(), ids=KNOWN)
def test_known_prices(case, size):
    options = {"paths": 4096, "steps_per_year": 64 / case.maturity} if size == "quick" else {}
    quotes = case.price(method="monte-carlo", seed=0, **options)
    assert (case.errors(quotes) < 4 * quotes.stderr[0, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", KNOWN.values(), ids=KNOWN)
def test_known_prices_by_the_torch_route_which_has_gradients(case):
    params = {
        k: torch.tensor(float(x), dtype=torch.float64, requires_grad=True) for k, x in case.params.items()
    }
    options = {"paths": 4096, "steps_per_year": 64 / case.maturity}
    quotes = replace(case, params=params).price(method="monte-carlo", seed=0, **options)
    assert (case.errors(quotes) < 4 * quotes.stderr[0, 0]).all() and quotes.price.requires_grad


@pytest.mark.parametrize("count", [8192, pytest.param(2**19, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",  # the restricted models run the code of se-m1, with zeros
    [pytest.param(x, marks=pytest.mark.slow) if x in ("se-m2", "se-m3") else x for x in EVERY],
)
def test_martingale_parity_convexity_and_agreement(name, count):
    paths = on(name, sej.simulate_paths, **MARKET, paths=count, monitor=False, seed=1)
    assert_mean(paths.terminal[0, 1].view(-1, 2).mean(1), 100 * math.exp(0.002))
    calls = sej.price_paths(paths, STRIKES)
    parity = paths.discount[:, None] * (paths.forward[:, None] - STRIKES)
    assert (calls.price - sej.price_paths(paths, STRIKES, kind="put").price - parity).abs().max() < 1e-9
    assert (calls.price.diff() / STRIKES.diff()).diff().min() > -1e-9
    for kind, shift in (("call", 0), ("put", parity)):
        by_fft = sej.price_paths(paths, STRIKES, kind=kind, method="paths-fft")
        assert (by_fft.price + shift - calls.price).abs().max() < 1e-4
        assert 0.6 < by_fft.stderr[0, 1, 2] / calls.stderr[0, 1, 2] < 1.5  # 32 batches give an sd to 13%
    if name in AFFINE:
        assert_near(calls, on(name, **MARKET, strikes=STRIKES).price, 10 / count)  # one path's worth


@pytest.mark.parametrize("name", ["sv", "svj"])
@pytest.mark.parametrize("periods", [0.4, 1])
def test_a_period_of_sv_against_quadrature(name, periods):
    params, (nodes, weights) = sej.Params(EVERY[name][0]), np.polynomial.hermite_e.hermegauss(40)
    variance = periods * np.exp(params.alpha - 9 * params.beta + params.sigma * nodes)[:, None]
    chance, k = periods * params.get("jump_prob", 0), math.expm1(-0.03 + 0.02**2 / 2)
    strikes, expected = [99, 100, 101], 0
    for n, probability in enumerate([1 - chance, chance]):
        spot, sd = 100 * (1 + k) ** n / (1 + chance * k), np.sqrt(variance + n * 0.02**2)
        given = sej.black_scholes(sd, spot=spot, strike=strikes, maturity=1)
        expected += probability * torch.tensor(weights / weights.sum()) @ given
    assert_near(
        on(name, spot=100, strikes=strikes, maturities=periods / 252, method="paths-fft", seed=0), expected
    )


def test_two_periods_of_garch_against_quadrature():
    params, (nodes, weights) = (
        {"mu": 0.01, "omega": 1e-5, "alpha": 0.6, "beta": 0.2},
        np.polynomial.hermite_e.hermegauss(150),
    )
    y = (0.5 / 252 - 2e-4 + 0.02 * nodes)[:, None]
    volatility = np.sqrt(252 * (1e-5 + 0.6 * (y - 0.01) ** 2 + 0.2 * 4e-4))
    later = sej.black_scholes(
        volatility, spot=100 * np.exp(y), strike=STRIKES[1:4], maturity=1 / 252, rate=0.5
    )
    expected = math.exp(-0.5 / 252) * torch.tensor(weights / weights.sum()) @ later
    market = {"spot": 100, "maturities": [0.5 / 252, 2 / 252], "rate": 0.5}
    paths = sej.simulate_paths(sej.get_model("garch"), params, {"variance": 4e-4}, **market, seed=0)
    quotes = sej.price_paths(paths, STRIKES[1:4])
    assert_near(sej.Prices(quotes.price[0, 1], quotes.stderr[0, 1]), expected)


@pytest.fixture(scope="module")
def lognormal():
    return sej.simulate_paths(
        sej.get_model("merton"), LOGNORMAL, spot=100, maturities=[0.25], rate=0.05, seed=0
    )


def test_digital_and_own_payoffs(lognormal):
    d2 = (np.log(100 / STRIKES.numpy()) + 0.03 * 0.25) / 0.1
    expected = math.exp(-0.0125) * torch.tensor(stats.norm.cdf(d2))
    assert_near(sej.price_paths(lognormal, STRIKES, payoff="digital"), expected)
    squared = sej.price_paths(lognormal, [100], payoff=lambda paths, strike: (paths.terminal / strike) ** 2)
    assert_near(squared, math.exp((0.05 + 0.04) * 0.25))


def test_asian_and_barrier_options_against_plain_numpy(lognormal):
    steps = np.random.default_rng(0).normal(0.03 / 252, 0.2 / 252**0.5, (60_000, 63))
    closes = 100 * np.exp(steps.cumsum(1))
    call, put = (closes[:, -1] - 100).clip(0), (100 - closes[:, -1]).clip(0)
    for options, paid in [
        ({"payoff": "asian"}, (closes.mean(1) - 100).clip(0)),
        ({"payoff": "up-and-out", "barrier": 110}, call * (closes.max(1) < 110)),
        ({"payoff": "up-and-in", "barrier": 110}, call * (closes.max(1) >= 110)),
        ({"payoff": "down-and-out", "barrier": 97}, call * (closes.min(1) > 97)),
        ({"payoff": "down-and-in", "barrier": 90, "kind": "put"}, put * (closes.min(1) <= 90)),
    ]:
        quotes = sej.price_paths(lognormal, 100, **options)
        assert abs(quotes.price.item() - math.exp(-0.0125) * paid.mean()) < 4 * math.hypot(
            quotes.stderr.item(), stats.sem(paid)
        )


def test_another_maturity_is_not_a_fixing_date():
    riskless, market = LOGNORMAL | {"sigma": 0}, {"spot": 100, "rate": 0.9, "paths": 64}
    paths = sej.simulate_paths(sej.get_model("merton"), riskless, maturities=[2.5 / 252, 1.5 / 252], **market)
    expected = [100 * np.exp(0.9 / 252 * np.array(days)).mean() for days in ([1, 2, 2.5], [1, 1.5])]
    assert paths.average[0, :, 0].tolist() == pytest.approx(expected, abs=1e-10)


def test_standard_errors_are_honest_and_each_reduction_helps():
    def quotes(antithetic, control):
        rows, market = LOGNORMAL | {"sigma": [0.2] * 400}, {"spot": 100, "maturities": 0.5, "monitor": False}
        paths = sej.simulate_paths(
            sej.get_model("merton"), rows, **market, paths=512, antithetic=antithetic, seed=0
        )
        return sej.price_paths(paths, 100, control=control)

    results = [quotes(False, False), quotes(True, False), quotes(True, True)]
    for result in results:
        assert float(result.price.std() / result.stderr.square().mean().sqrt()) == pytest.approx(
            1, abs=4 / 800**0.5
        )
    assert results[0].stderr.mean() > results[1].stderr.mean() > results[2].stderr.mean()


def test_a_seed_gives_the_same_paths_to_both_pricers_and_spares_the_global_generator():
    before, options = torch.get_rng_state(), {**MARKET, "paths": 256, "seed": 3}
    paths = on("bates", sej.simulate_paths, **options, monitor=False)
    for method in ("monte-carlo", "paths-fft"):
        direct = on("bates", strikes=STRIKES, method=method, **options)
        assert (direct.price - sej.price_paths(paths, STRIKES, method=method).price).abs().max() < 1e-10
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", ["se-m1", "bates", "ssejd", "svj", "garch"])
@pytest.mark.parametrize(
    "device",
    ["meta", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))],
)
def test_paths_stay_on_their_device(name, device, monkeypatch):
    monkeypatch.setattr("torchsej.pricing.simulation.itinerary._FEWEST_STEPS", 1)
    params, state, _ = EVERY[name]
    params = {key: torch.full((2,), value, device=device) for key, value in params.items()}
    paths = sej.simulate_paths(
        sej.get_model(name), params, state, spot=100, maturities=0.001, paths=64, seed=0
    )
    assert sej.price_paths(paths, 100, payoff="asian").price.device.type == device


def test_paths_that_miss_the_forward_are_reported():
    market = {"spot": 100, "strikes": 100, "maturities": 1, "paths": 256, "seed": 0}
    with pytest.warns(UserWarning, match="far from the forward"):
        sej.price(sej.get_model("merton"), LOGNORMAL | {"sigma": 10}, method="monte-carlo", **market)


def test_mistakes(lognormal):
    for options, message in [
        ({"payoff": "up-and-out"}, "barrier="),
        ({"payoff": "asian", "method": "paths-fft"}, "European options only"),
        ({"payoff": lambda paths, strike: paths.terminal.mean()}, "shaped as the paths"),
    ]:
        with pytest.raises(ValueError, match=message):
            sej.price_paths(lognormal, 100, **options)
    with pytest.raises(ValueError, match="monitor=True"):
        sej.price_paths(
            on("merton", sej.simulate_paths, **MARKET, paths=64, monitor=False), 100, payoff="asian"
        )
