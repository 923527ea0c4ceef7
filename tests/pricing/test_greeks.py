import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.pricing.cases import AFFINE, EVERY, HESTON, on
from tests.pricing.peer import Peer

MARKET = {"strikes": [95, 100, 105], "maturities": [0.05], "rate": 0.0}


@pytest.mark.parametrize(("kind", "shift"), [("call", 0), ("put", 1)])
def test_the_black_scholes_limit(kind, shift):
    params, state = HESTON | {"sigma": 0, "kappa": 0}, {"variance": [0.04, 0.09]}
    found = sej.greeks(
        sej.get_model("heston"), params, state, spot=100, kind=kind, sensitivities=[], **MARKET
    )
    sd = np.sqrt(0.05 * np.array([[0.04], [0.09]]))
    d1 = np.log(100 / np.array(MARKET["strikes"])) / sd + sd / 2
    np.testing.assert_allclose(found.delta[:, 0], stats.norm.cdf(d1) - shift, atol=1e-8)
    np.testing.assert_allclose(found.gamma[:, 0], stats.norm.pdf(d1) / (100 * sd), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("bates", None),
        ("se-m1", ["v1", "v2", "sigma2", "gamma_J"]),
        pytest.param("ssejd", ["intensity", "q_32", "eta"], marks=pytest.mark.slow),
    ],
)
def test_against_differences(name, names):
    found, model = on(name, sej.greeks, spot=100, sensitivities=names, **MARKET), sej.get_model(name)
    down, level, up = (on(name, spot=spot, **MARKET).price for spot in (99.98, 100, 100.02))
    assert (found.delta - (up - down) / 0.04).abs().max() < 1e-5
    assert (found.gamma - (up - 2 * level + down) / 0.02**2).abs().max() < 1e-5
    for key, slope in found.sensitivities.items():
        bump = torch.tensor([0.999, 1.001], dtype=torch.float64)
        params, state, premia = ({k: x * bump if k == key else x for k, x in g.items()} for g in AFFINE[name])
        prices = sej.price(model, params, state, premia=premia, spot=100, **MARKET).price
        change = (params | state | premia)[key].diff()
        torch.testing.assert_close(slope, prices.diff(dim=0) / change, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("name", ["bates", "merton", "switching-gbm", "se-m4"])
def test_theta_and_rho_against_differences(name):
    market = MARKET | {"spot": 100, "rate": 0.03, "dividend": 0.01, "kind": "put"}
    found = on(name, sej.greeks, sensitivities=[], **market)
    by_time = on(name, **market | {"maturities": [0.0499, 0.0501]}).price.diff(dim=1) / 2e-4
    by_rate = (on(name, **market | {"rate": 0.031}).price - on(name, **market | {"rate": 0.029}).price) / 2e-3
    torch.testing.assert_close(found.theta, -by_time, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(found.rho, by_rate, rtol=1e-4, atol=1e-4)
    assert (found.vega > 0).all()


def test_the_greeks_of_heston_match_quantlib():
    terms = {"spot": 100, "strikes": [90, 100, 115], "maturities": [0.2], "rate": 0.03, "dividend": 0.01}
    found = sej.greeks(sej.get_model("heston"), HESTON, {"variance": 0.03}, kind="put", **terms)
    for column, strike in enumerate(terms["strikes"]):
        for name, expected in Peer(HESTON, 0.03, strike, 73, rate=0.03, dividend=0.01).greeks().items():
            assert float(getattr(found, name)[0, 0, column]) == pytest.approx(expected, rel=5e-4, abs=2e-4), (
                name
            )


def test_simulated_greeks_in_the_black_scholes_limit():
    params, state = {"alpha": 0, "beta": 1 - 1e-9, "sigma": 1e-9}, {"log_variance": math.log(0.04 / 252)}
    terms = {"spot": 100, "strikes": 103, "maturities": 0.1, "rate": 0.03, "dividend": 0.01, "kind": "put"}
    found = sej.greeks(sej.get_model("sv"), params, state, sensitivities=[], seed=0, **terms)
    flat = HESTON | {"sigma": 0, "kappa": 0}
    exact = sej.greeks(sej.get_model("heston"), flat, {"variance": 0.04}, sensitivities=[], **terms)
    for name in ("price", "delta", "gamma", "vega", "state_vega", "theta", "rho"):
        value, error, expected = (getattr(x, name).item() for x in (found, found.stderr, exact))
        assert abs(value - expected) < 4 * error + 1e-3 * abs(expected) and error < 0.03 * abs(expected), name


def test_a_learned_premium_has_its_sensitivity():
    class Learned(type(sej.get_model("heston"))):
        def default_priors(self):
            return super().default_priors() | {"gamma_V": torch.distributions.Normal(0.0, 1.0)}

    found = sej.greeks(Learned(), HESTON | {"gamma_V": -2.0}, {"variance": 0.03}, spot=100, **MARKET)
    torch.testing.assert_close(
        found.sensitivities, on("heston", sej.greeks, spot=100, **MARKET).sensitivities
    )


def test_prices_carry_gradients():
    variance = torch.tensor(0.04, dtype=torch.float64, requires_grad=True)
    params = HESTON | {"sigma": 0, "kappa": 0}
    sej.price(
        sej.get_model("heston"), params, {"variance": variance}, spot=100, strikes=100, maturities=1
    ).price.backward()
    assert float(variance.grad) == pytest.approx(100 * stats.norm.pdf(0.1) / 0.4)


def test_simulated_prices_carry_gradients():
    sigma, spot = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.2, 100.0))
    params, terms = (
        {"sigma": sigma, "jump_rate": 0, "jump_mean": 0, "jump_sd": 0},
        {"strikes": 100, "maturities": 1},
    )
    found = sej.price(sej.get_model("merton"), params, spot=spot, method="monte-carlo", seed=0, **terms).price
    slopes = torch.autograd.grad(found.sum(), (sigma, spot))
    # The sds of a path's two derivatives are about 70 and 0.6, and there are 65,536 paths.
    assert float(slopes[0]) == pytest.approx(100 * stats.norm.pdf(0.1), abs=4 * 70 / 256)
    assert float(slopes[1]) == pytest.approx(stats.norm.cdf(0.1), abs=4 * 0.6 / 256)


def test_a_characteristic_function_gives_a_form_the_transforms():
    class Form(sej.RiskNeutral):
        def characteristic_function(self, p, state, u, years):
            return torch.exp(-(p.sigma**2) * years * (u * u + 1j * u) / 2)

    class Walk(sej.Model):
        def default_priors(self):
            return {"sigma": torch.distributions.LogNormal(-1.6, 1.0)}

        def risk_neutral(self):
            return Form(self)

    given, market = (
        (Walk(), {"sigma": [0.2, 0.4]}),
        {"spot": 100, "strikes": [90, 104], "maturities": [0.1, 1]},
    )
    expected = sej.black_scholes([[[0.2]], [[0.4]]], spot=100, strike=[90, 104], maturity=[[0.1], [1]])
    for method in (None, "carr-madan"):
        assert (sej.price(*given, **market, method=method).price - expected).abs().max() < 1e-7
    found = sej.greeks(*given, **market)
    torch.testing.assert_close(found.vega, found.sensitivities["sigma"], rtol=1e-5, atol=1e-6)
    assert sej.vix(*given).tolist() == pytest.approx([20, 40])


def test_the_vix_of_bates():
    pull = 0.9 * 30 / 365
    share, jumps = -math.expm1(-pull) / pull, 6 * (math.expm1(-0.04 + 0.05**2 / 2) + 0.04)
    expected = 100 * math.sqrt(0.03 * share + 0.06 / 0.9 * (1 - share) + jumps)
    assert on("bates", sej.vix).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["se-m1", "ssejd"])
def test_the_vix_is_the_price_of_a_strip_of_options(name):
    strikes = 100 * torch.linspace(-3, 1, 2001, dtype=torch.float64).exp()
    out = on(name, spot=100, strikes=strikes, maturities=30 / 365).price[0, 0] - (100 - strikes).clamp(min=0)
    variance = 2 * 365 / 30 * torch.trapezoid(out / strikes, strikes.log())
    assert on(name, sej.vix).item() == pytest.approx(100 * float(variance.sqrt()), abs=0.005)


def test_the_vix_of_sv():
    params, n = sej.Params(EVERY["sv"][0]), np.arange(1, 22)
    decay, level = params.beta**n, params.alpha / (1 - params.beta)
    daily = np.exp(level + (-9 - level) * decay + params.sigma**2 * (1 - decay**2) / (1 - params.beta**2) / 2)
    # 8,192 pairs give a variance to about 2%, and so its root to 1%.
    found = on("sv", sej.vix, days=365 / 12, paths=2**14, seed=0).item()
    assert found == pytest.approx(100 * math.sqrt(12 * daily.sum()), rel=0.04)
