import math

import pytest
import QuantLib as ql
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsej as sej


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.01, 3), st.floats(-5, 5), st.floats(1e-3, 10), st.sampled_from(["call", "put"]))
def test_prices_match_quantlib_and_invert(volatility, sds, maturity, kind):
    sd, forward, discount = (
        volatility * maturity**0.5,
        100 * math.exp(0.02 * maturity),
        math.exp(-0.03 * maturity),
    )
    strike = forward * math.exp(sds * min(sd, 1))
    terms = {
        "spot": 100,
        "strike": strike,
        "maturity": maturity,
        "rate": 0.03,
        "dividend": 0.01,
        "kind": kind,
    }
    price = sej.black_scholes(volatility, **terms)
    side = ql.Option.Call if kind == "call" else ql.Option.Put
    assert float(price) == pytest.approx(ql.blackFormula(side, strike, forward, sd, discount), abs=1e-10)
    assert float(sej.implied_volatility(price, **terms)) == pytest.approx(volatility, rel=1e-5)


def test_far_wings_and_shapes():
    strikes, maturities = torch.tensor([101.0, 130, 300]), [[0.05], [1.0]]
    prices = sej.black_scholes(0.2, spot=100, strike=strikes, maturity=maturities)
    assert prices.shape == (2, 3) and 0 < prices.min() < 1e-100
    found = sej.implied_volatility(prices, spot=100, strike=strikes, maturity=maturities)
    assert (found - 0.2).abs().max() < 1e-10


def test_a_deep_call_is_repriced():
    terms = {"spot": 4753.63, "strike": 4085, "rate": 0.0525, "maturity": 0.138708}
    volatility = sej.implied_volatility(701.3994, **terms)
    assert float(sej.black_scholes(volatility, **terms)) == pytest.approx(701.3994, abs=1e-9)


def test_impossible_quotes_are_counted_and_the_rest_solved():
    with pytest.warns(UserWarning, match="3 of 6 prices: 1 below intrinsic value, 1 at or above.*1 missing"):
        found = sej.implied_volatility(
            [9.0, 12, 101, math.nan, 10, 2], spot=100, strike=90, maturity=1, kind=["call"] * 5 + ["put"]
        )
    assert found.isnan().tolist() == [True, False, True, True, False, False]
    assert found[4] == 0 and float(found[1]) == pytest.approx(float(found[5]))


def test_the_gradient_of_an_implied_volatility_is_one_over_vega():
    volatility, terms = (
        torch.tensor(0.3, dtype=torch.float64, requires_grad=True),
        {"spot": 100, "maturity": 2},
    )
    sej.implied_volatility(sej.black_scholes(volatility, strike=80, **terms), strike=80, **terms).backward()
    assert float(volatility.grad) == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"strike": -1}, "strike"), ({"maturity": -1}, "maturity"), ({"kind": "cal"}, "Did you mean 'call'")],
)
def test_mistakes(change, message):
    with pytest.raises(ValueError, match=message):
        sej.implied_volatility(5, **{"spot": 100, "strike": 100, "maturity": 1} | change)
