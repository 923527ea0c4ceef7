import cmath
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchsej as sej
from experiments.benchmarks.pricing import quantlib_calls
from tests.known import SE_PAPER
from tests.pricing.cases import AFFINE, HESTON, KNOWN, SEJD, VARIANCE_GAMMA, Known, heston, on
from torchsej.pricing.dynamics import Dynamics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STRIKES = torch.linspace(70, 130, 13, dtype=torch.float64)
MARKET = {"spot": 100, "strikes": STRIKES, "maturities": [0.1], "rate": 0.03, "dividend": 0.01}


@pytest.mark.parametrize("method", ["fourier", "carr-madan"])
@pytest.mark.parametrize("case", KNOWN.values(), ids=KNOWN)
def test_known_prices(case, method):
    assert case.errors(case.price(method=method)).max() < case.tolerance


def test_mertons_series():
    n, k = np.arange(30), math.expm1(-0.9 + 0.45**2 / 2)
    spots, volatilities = 100 * math.exp(-0.025 * k) * (1 + k) ** n, np.sqrt(0.15**2 + 4 * n * 0.45**2)
    terms = sej.black_scholes(volatilities, spot=spots, strike=100, maturity=0.25, rate=0.05).numpy()
    assert KNOWN["Merton"].price().price.item() == pytest.approx(
        terms @ stats.poisson.pmf(n, 0.025), abs=1e-8
    )


@pytest.mark.parametrize("size", [6, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["heston", "bates"])
def test_a_sweep_against_quantlib(name, size):
    ranges = {"kappa": (0.2, 8), "theta": (0.01, 0.2), "sigma": (0.1, 1.5), "rho": (-0.95, 0.6)}
    ranges |= (
        {"jump_rate": (0.1, 5), "jump_mean": (-0.2, 0.1), "jump_sd": (0.02, 0.2)} if name == "bates" else {}
    )
    random, days = np.random.default_rng(0), [1, 7, 45, 365, 1500, 3650]
    params, variances = (
        {k: random.uniform(*ends, size) for k, ends in ranges.items()},
        random.uniform(0.01, 0.2, size),
    )
    market = {"spot": 100, "strikes": [70, 95, 100, 104, 140], "rate": 0.03, "dividend": 0.01}
    ours = sej.price(
        sej.get_model(name), params, {"variance": variances}, maturities=np.divide(days, 365), **market
    )
    theirs = quantlib_calls(params, variances, days=days, accuracy=(1e-11, 10**6), **market)
    assert (ours.price - theirs).abs().max() < 1e-6


@pytest.mark.parametrize("name", AFFINE)
def test_no_arbitrage_and_both_inversions_agree(name):
    calls, puts = on(name, **MARKET).price, on(name, **MARKET, kind="put", method="carr-madan").price
    assert (calls - puts - 100 * math.exp(-0.001) + STRIKES * math.exp(-0.003)).abs().max() < 1e-6
    assert calls.diff(n=2).min() > -1e-7 and calls.diff().max() <= 1e-7 and puts.min() >= 0
    near_one = torch.tensor([1 - 1e-9], dtype=torch.complex128)
    moment = Dynamics.of(sej.get_model(name), *AFFINE[name]).transform(near_one, torch.ones(1).double(), 1e-9)
    assert abs(moment.item() - 1) < 1e-7


def test_the_self_exciting_transform_with_premia_against_scipy():
    """From the tilted tail indices of (A8), and with the three equations solved together."""
    p, (gamma_j, gamma_v), z = sej.Params(SE_PAPER), (6.0, -12.0), 0.5 + 9j
    root = math.sqrt(p.omega**2 + 2 * p.eta**2 / p.nu)
    up, down = 2 / (p.nu * (root + p.omega)) + gamma_j, 2 / (p.nu * (root - p.omega)) - gamma_j

    def k(u, d):
        return -(cmath.log(1 - u / up) + cmath.log(1 + d / down)) / p.nu

    def slope(t, y):
        b1, b2, _ = y
        kappa1 = p.kappa1 + p.sigma11 * gamma_v
        return [
            (z * z - z) / 2 + (p.rho * p.sigma11 * z - kappa1) * b1 + (p.sigma11 * b1) ** 2 / 2,
            k(z, z - p.sigma12 * b1 - p.sigma2 * b2) - z * k(1, 1) - p.kappa2 * b2,
            p.kappa1 * p.theta1 * b1 + p.kappa2 * b2,
        ]

    y = integrate.solve_ivp(slope, (0, 0.7), np.zeros(3, complex), rtol=1e-11, atol=1e-13).y[:, -1]
    dynamics = Dynamics.of(
        sej.get_model("se-m1"), p, {"v1": 0.02, "v2": 3}, {"gamma_J": gamma_j, "gamma_V": gamma_v}
    )
    found = dynamics.transform(torch.tensor([z]).cdouble(), torch.tensor([0.7], dtype=torch.float64), 1e-10)
    assert abs(found.item() - np.exp(y @ [0.02, 3, 1])) < 1e-8


def test_the_premia_have_the_signs_of_the_papers_table_5():
    """Case III of panel A. The posterior's sigma11 is not printed, and Table A3's stands in for it."""
    means = SE_PAPER | {"omega": -0.058, "eta": 0.023, "kappa1": 5.793, "theta1": 0.017}
    premia = {"gamma_J": 3.42, "gamma_V": -9.47}
    q = Dynamics.of(sej.get_model("se-m1"), means, {"v1": 0.02, "v2": 1}, premia).p
    found = [float(x) for x in (q.omega, q.eta, q.kappa, q.inflow / q.kappa)]
    assert found == pytest.approx([-0.070, 0.025, 2.847, 0.035], rel=0.03)  # 0.017 is rounded by up to 3%


def test_hestons_logarithm_stays_on_its_branch_where_rho_sigma_exceeds_kappa():
    z = 0.9 + 1j * np.array([0, 0.1, 1, 3, 10])

    def slope(t, y):
        return np.append((z * z - z) / 2 + (0.95 * 2 * z - 0.1) * y[:5] + 2 * y[:5] ** 2, 0.03 * y[:5])

    y = integrate.solve_ivp(slope, (0, 10), np.zeros(10, complex), rtol=1e-10, atol=1e-12).y[:, -1]
    name, params, state = heston(0.04, 0.1, 0.3, 2, 0.95)
    dynamics = Dynamics.of(sej.get_model(name), params, state, None)
    found = dynamics.transform(torch.tensor(z), torch.tensor([10.0], dtype=torch.float64), 0)
    np.testing.assert_allclose(found[0, 0], np.exp(0.04 * y[:5] + y[5:]), atol=1e-8)


def test_the_volatility_premium_moves_kappa_and_keeps_kappa_theta():
    moved = HESTON | {"kappa": 0.9, "theta": 0.06 / 0.9}
    expected = sej.price(sej.get_model("heston"), moved, {"variance": 0.03}, **MARKET).price
    assert (on("heston", **MARKET).price - expected).abs().max() < 1e-9


@pytest.mark.parametrize("name", ["heston", "merton", "se-m1", "ssejd"])
def test_one_day_far_strikes_stay_within_the_bounds(name):
    strikes = torch.tensor([1e-3, 70, 130, 1e5], dtype=torch.float64)
    calls = on(name, spot=100, strikes=strikes, maturities=1 / 365).price[0, 0]
    time_values = calls - (100 - strikes).clamp(min=0)
    assert calls.min() >= 0 and time_values.min() > -1e-12 and time_values.max() < 1e-3


def test_one_day_of_pure_jumps():
    """The transform hardly decays. Given the gamma clock, the price is that of Black and Scholes."""
    years, strikes, k = 1 / 365, np.array([95, 100, 100.1]), -math.log(1 + 0.028 - 0.00144) / 0.2

    def given_clock(quantile):
        clock = max(stats.gamma.isf(math.exp(-quantile), years / 0.2, scale=0.2), 1e-300)
        spot = 100 * math.exp(-k * years + (0.0072 - 0.14) * clock)
        return sej.black_scholes(0.12, spot=spot, strike=strikes, maturity=clock).numpy() * math.exp(
            -quantile
        )

    expected = integrate.quad_vec(given_clock, 0, 30, epsabs=1e-7)[0].tolist()
    case = Known(*VARIANCE_GAMMA, 0, years, strikes, expected)
    assert case.errors(case.price()).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "params", "state"),
    [
        heston(0.04, 1.5, 0.04, 0, -0.7),
        heston(0.04, 1.5, 0.04, 1e-8, -0.7),
        heston(0.04, 0, 0.09, 0, 1),
        ("se-m4", VARIANCE_GAMMA[1] | {"eta": 0, "omega": 0}, {"v1": 0.04, "v2": 1}),
        ("sejd", SEJD | {"sigma": 0.2, "theta": 0}, {"intensity": 0}),
    ],
)
def test_limits_are_black_scholes(name, params, state):
    expected = sej.black_scholes(0.2, spot=100, strike=STRIKES, maturity=0.1, rate=0.03, dividend=0.01)
    assert (sej.price(sej.get_model(name), params, state, **MARKET).price - expected).abs().max() < 1e-7
    near = sej.price(sej.get_model(name), params, state, **MARKET, method="monte-carlo", paths=2048, seed=0)
    assert ((near.price - expected).abs() < 4 * near.stderr)[..., 4:9].all()


def test_no_risk_at_all_leaves_the_intrinsic_value():
    name, params, state = heston(0, 1, 0, 0, 0)
    calls = sej.price(sej.get_model(name), params, state, spot=100, strikes=STRIKES, maturities=1).price
    assert (calls - (100 - STRIKES).clamp(min=0)).abs().max() < 1e-6


@pytest.mark.parametrize("method", ["fourier", "carr-madan"])
def test_an_infinite_damping_moment(method):
    name, params, state = heston(0.04, 1.5, 0.04, 2, 0.9)
    market = {"spot": 100, "strikes": [50, 100, 200], "rate": 0.0, "dividend": 0.0}
    ours = sej.price(sej.get_model(name), params, state, maturities=10, method=method, **market).price
    theirs = quantlib_calls(
        {k: [x] for k, x in params.items()}, [0.04], days=[3650], accuracy=(1e-11, 10**6), **market
    )
    assert (ours - theirs).abs().max() < 1e-6


@pytest.mark.parametrize("name", ["heston", "merton", "se-m1"])
def test_leverage_and_downward_jumps_make_the_smile_fall(name):
    strikes = STRIKES[3:9]
    calls = on(name, spot=100, strikes=strikes, maturities=0.25).price
    assert sej.implied_volatility(calls, spot=100, strike=strikes, maturity=0.25).diff().max() < 0


def test_a_long_chain_is_priced_as_its_parts():
    strikes, maturities = torch.linspace(70, 130, 1201, dtype=torch.float64), [0.1, 0.5, 0.3]
    whole, few = (on("bates", spot=100, strikes=x, maturities=maturities).price for x in (strikes, STRIKES))
    assert (whole[..., ::100] - few).abs().max() < 1e-9


def test_rows_and_unordered_maturities_are_independent():
    model, market = sej.get_model("ssejd"), {"spot": 100, "strikes": [95, 105]}
    state = {"regime": [1, 3], "intensity": [5, 30]}
    both = sej.price(
        model, AFFINE["ssejd"][0], state, maturities=[0.1, 0.02, 0.1], rate=[0.02, 0, 0.02], **market
    )
    one = sej.price(
        model, AFFINE["ssejd"][0], {"regime": 3, "intensity": 30}, maturities=0.1, rate=0.02, **market
    )
    assert both.price.shape == (2, 3, 2) and both.stderr is None
    assert (both.price[1, ::2] - one.price[0]).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("heston", {"strikes": [90, -5]}, "strike must be a positive number, not -5"),
        ("heston", {"maturities": [-1]}, "maturity must be a positive number of years, not -1"),
        ("heston", {"rate": 4}, "Write 4% as 0.04"),
        ("heston", {"method": "fft"}, "Unknown method"),
        ("heston", {"premia": {"gamma_J": 1}}, "Unknown heston risk premium"),
        (
            "heston",
            {"premia": {"gamma_V": -6}},
            "gamma_V = -6 is outside its admissible range.*between -5 and",
        ),
        ("se-m1", {"premia": {"gamma_J": 30}}, "gamma_J = 30 is outside its admissible range"),
        ("se-m1", {"premia": {"gamma_J": -300}}, "gamma_J = -300 is outside"),
        ("sv", {"method": "fourier"}, "no exact transform.*monte-carlo"),
        ("sv", {"method": "monte-carlo", "paths": 101}, "even number"),
    ],
)
def test_mistakes(name, change, message):
    with pytest.raises(ValueError, match=message):
        on(name, **MARKET | change)


@pytest.mark.parametrize(
    ("state", "message"),
    [({"regime": 1}, "needs a value for intensity"), ({"regime": 4, "intensity": 1}, "1 and 3")],
)
def test_a_wrong_state(state, message):
    with pytest.raises(ValueError, match=message):
        sej.price(sej.get_model("ssejd"), AFFINE["ssejd"][0], state, **MARKET)
