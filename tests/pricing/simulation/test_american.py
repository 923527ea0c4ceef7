import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.pricing.cases import EVERY, HESTON, on
from tests.pricing.peer import Peer
from torchsej.pricing.calibration.chains import Screen, usable_quotes
from torchsej.pricing.trading_time import Clock

FLAT = HESTON | {"kappa": 0, "sigma": 0}
WILD = HESTON | {"sigma": 0.6}
slow = pytest.mark.slow


def american(params, variance, strikes, days, cash=None, paths=2**14, **terms):
    """Ours and QuantLib's."""
    terms = {"kind": "put", "exercise": "american", "spot": 100} | terms
    ours = sej.price(
        sej.get_model("heston"),
        params,
        {"variance": variance},
        strikes=strikes,
        maturities=days / 365,
        cash_dividends={day / 365: x for day, x in (cash or {}).items()},
        paths=paths,
        seed=0,
        **terms,
    )
    theirs = np.array([Peer(params, variance, x, days, cash=cash or {}, **terms).price() for x in strikes])
    return ours.price[0, 0].numpy(), ours.stderr[0, 0].numpy(), theirs


@pytest.mark.parametrize(
    ("params", "variance", "days", "rate", "strikes", "paths"),
    [
        pytest.param(FLAT, 0.04, 182, 0.06, [90, 100, 110, 125], 2**14, marks=slow),
        (WILD, 0.04, 91, 0.06, [100, 108], 2**14),
        pytest.param(FLAT, 0.04, 730, 0.08, [80, 100, 112, 116, 118, 120], 2**16, marks=slow),
        pytest.param(FLAT, 0.16, 365, 0.06, [70, 100, 130, 150], 2**16, marks=slow),
        pytest.param(WILD, 0.04, 365, 0.08, [80, 90, 100, 110, 113], 2**16, marks=slow),
        pytest.param(HESTON, 0.09, 30, 0.05, [90, 100, 110, 116], 2**16, marks=slow),
    ],
)
def test_puts_match_finite_differences(params, variance, days, rate, strikes, paths):
    ours, error, theirs = american(params, variance, strikes, days, rate=rate, paths=paths)
    assert (np.abs(ours - theirs) < 0.003 * theirs + 3 * error).all() and (error < 0.004 * theirs).all()


@pytest.mark.parametrize(
    "terms",
    [
        {"kind": "call", "cash": {40: 2.0, 131: 2.0}},
        pytest.param({"cash": {40: 2.0, 131: 2.0}}, marks=slow),
        pytest.param({"kind": "call", "dividend": 0.09}, marks=slow),
    ],
)
def test_dividends_match_finite_differences(terms):
    ours, error, theirs = american(FLAT, 0.04, [85, 100, 110], 146, rate=0.04, **terms)
    assert (np.abs(ours - theirs) < 0.003 * theirs + 3 * error).all() and (error < 0.004 * theirs).all()


def test_a_european_option_on_cash_dividends():
    terms = {"spot": 100, "strikes": 100, "maturities": [0.1, 0.4], "rate": 0.04}
    found = sej.price(sej.get_model("heston"), FLAT, {"variance": 0.04}, cash_dividends={0.2: 3}, **terms)
    theirs = [Peer(FLAT, 0.04, 100, 146, "call", rate=0.04, cash={73: 3.0}).price()]
    before = sej.black_scholes(0.2, spot=100, strike=100, maturity=0.1, rate=0.04)
    np.testing.assert_allclose(found.price.flatten(), [before, *theirs], rtol=1e-4)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(EVERY)))
def test_never_under_the_european_price_or_the_intrinsic_value(seed, name):
    rng = np.random.default_rng(seed)
    strikes, kind = torch.tensor(rng.uniform(70, 130, 8)), ("put", "call")[seed % 3 == 2]
    terms = {
        "spot": 100,
        "strikes": strikes,
        "maturities": rng.uniform(0.002, 0.04),
        "kind": kind,
        "paths": 512,
    }
    terms |= {"rate": rng.uniform(0.05, 0.1), "dividend": 0.15 * (kind == "call"), "seed": seed}
    european = on(name, method="monte-carlo" if seed > 10 else "fourier", **terms).price
    found = on(name, exercise="american", **terms).price
    intrinsic = (strikes - 100) * (1 if kind == "put" else -1)
    assert (found >= european).all() and (found >= intrinsic).all() and (found > european).any()
    assert (found - european).max() < 130 * 0.15 * 0.04  # what the carry can be worth


def test_a_call_with_no_dividend_is_european():
    terms = {"spot": 100, "strikes": [80, 100], "maturities": 1, "rate": 0.05}
    assert torch.equal(on("heston", exercise="american", **terms).price, on("heston", **terms).price)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"exercise": "amercan"}, "Did you mean 'american'"),
        ({"method": "fourier"}, "European options only"),
        ({"cash_dividends": {0.5: 150}}, "worth more than the spot"),
        ({"cash_dividends": {-0.5: 1}}, "lie in the future"),
        ({"cash_dividends": 1.5}, "must map"),
        ({"paths": 10**10}, "limit"),
    ],
)
def test_mistakes(changes, words):
    terms = {
        "spot": 100,
        "strikes": 100,
        "maturities": 1,
        "rate": 0.05,
        "kind": "put",
        "exercise": "american",
    }
    with pytest.raises(ValueError, match=words):
        on("heston", **terms | changes)


@pytest.mark.parametrize(("cash", "rate"), [({50: 1.5}, 0.06), pytest.param({}, np.nan, marks=slow)])
def test_american_quotes_give_the_european_volatility_and_forward(cash, rate):
    today = pd.Timestamp("2020-01-01")
    rows = [
        (
            days / 365,
            strike,
            kind,
            Peer(
                FLAT,
                0.09,
                strike,
                days,
                kind,
                "american",
                rate=0.06,
                cash={k: x for k, x in cash.items() if k < days},
            ).price(),
        )
        for days in (91, 273)
        for strike in (85.0, 92.0, 100.0, 108.0, 115.0)
        for kind in ("call", "put")
    ]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "kind", "price"])
    quotes = quotes.assign(date=today, spot=100.0, rate=rate, bid=np.nan, ask=np.nan, dividend=np.nan)
    dividends = {today + pd.Timedelta(days=days): x for days, x in cash.items()}
    raw, net = (
        usable_quotes(quotes, pd.DatetimeIndex([today]), Screen(), Clock("24/7", 252), x, dividends).quotes
        for x in ("european", "american")
    )
    forward = (100 - sum(x * np.exp(-0.06 * days / 365) for days, x in cash.items())) * np.exp(
        0.06 * net.maturity
    )
    assert (
        (net.implied_volatility - 0.3).abs().max()
        < 0.001
        < 0.003
        < (raw.implied_volatility - 0.3).abs().max()
    )
    np.testing.assert_allclose(net.forward, forward, atol=0.05)
