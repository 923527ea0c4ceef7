import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.pricing.cases import EVERY
from torchsej.pricing.calibration.chains import Screen, usable_quotes
from torchsej.pricing.calibration.fit import fit_quotes, rms
from torchsej.pricing.calibration.misfit import Misfit
from torchsej.pricing.draws import Draws
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.trading_time import Clock

DATES, CLOCK = pd.date_range("2020-01-01", periods=2), Clock("24/7", 252)
STRIKES, MATURITIES = [88.0, 94, 98, 100, 103, 106], [0.08, 0.2]


def draws_of(name, **changes):
    groups = ({"mu": 0.0} | EVERY[name][0], EVERY[name][1])
    return Draws(
        *({k: x * torch.tensor(changes.get(k, [1.0, 1.0])).double() for k, x in g.items()} for g in groups)
    )


def chain(name, draws, premia, date=DATES[0], strikes=STRIKES, maturities=MATURITIES, **options):
    """Calls and puts at the mean price over the draws, with no rate or dividend yield beside them."""
    market = {"spot": 100, "strikes": strikes, "maturities": maturities, "rate": 0.04, "dividend": 0.01}
    calls = sej.price(
        sej.get_model(name), draws.params, draws.state, premia=premia, **market, **options
    ).price
    frame = pd.MultiIndex.from_product([maturities, strikes], names=["maturity", "strike"]).to_frame(
        index=False
    )
    frame = frame.assign(date=date, spot=100.0, price=calls.mean(0).flatten().numpy(), kind="call")
    parity = 100 * np.exp(-0.01 * frame.maturity) - frame.strike * np.exp(-0.04 * frame.maturity)
    both = pd.concat([frame, frame.assign(price=frame.price - parity, kind="put")], ignore_index=True)
    return both.assign(**dict.fromkeys(("bid", "ask", "rate", "dividend"), math.nan))


def fit(name, quotes, beliefs, free=(), dates=DATES, **accuracy):
    chains = usable_quotes(quotes, dates, Screen(), CLOCK)
    pricer = replace(Pricer.for_posterior((model := sej.get_model(name)).risk_neutral(), 0), **accuracy)
    return fit_quotes(Misfit(model, chains.quotes, chains.expiries, beliefs, pricer), free)


@pytest.mark.slow
def test_premia_are_recovered_from_a_panel():
    truth = {"gamma_J": 3.85, "gamma_V": -8.42}
    beliefs = {
        DATES[0]: draws_of("se-m1", v1=[0.8, 1.3]),
        DATES[1]: draws_of("se-m1", v1=[3, 4], nu=[1, 0.7]),
    }
    result = fit("se-m1", pd.concat([chain("se-m1", x, truth, date) for date, x in beliefs.items()]), beliefs)
    assert result.premia == pytest.approx(truth, abs=1e-3)
    assert result.converged and rms(result.quotes.error) < 1e-5 and result.starting_rmse > 0.01
    assert not result.notes


def test_a_pilot_search_leaves_the_answer_to_the_whole_panel(monkeypatch):
    """The pilot sees the first date alone. One strike is quoted twice, as under two roots."""
    dates = pd.date_range("2020-01-01", periods=4)
    beliefs = dict.fromkeys(dates, draws_of("heston"))
    odd, usual = (chain("heston", draws_of("heston"), {"gamma_V": x}) for x in (2, -2))
    panel = pd.concat([odd, odd[3:4], *(usual.assign(date=date) for date in dates[1:])])
    monkeypatch.setattr("torchsej.pricing.calibration.misfit._PILOT_DATES", 1)
    result = fit("heston", panel.assign(rate=0.04, dividend=0.01), beliefs, dates=dates)
    assert not result.quotes.outlier.any()
    assert result.premia["gamma_V"] == pytest.approx(-1.05, abs=0.15)  # near the dates' mean
    again = chain("heston", draws_of("heston"), result.premia).merge(
        result.quotes, on=["maturity", "strike", "kind"]
    )
    np.testing.assert_allclose(again.price_x, again.model_price, atol=1e-5)


def test_a_parameter_and_a_state_are_recovered_with_the_premium():
    quotes = chain("heston", draws_of("heston"), {"gamma_V": -2})
    result = fit(
        "heston", quotes, {DATES[0]: draws_of("heston", rho=[0.2, 0.5], variance=[2, 1])}, ["rho", "variance"]
    )
    assert result.premia | result.free == pytest.approx(
        {"gamma_V": -2, "rho": -0.7, "variance": 0.03}, abs=1e-3
    )


def test_a_model_with_no_transform_is_fitted_by_simulation():
    quotes = chain("garch", draws_of("garch"), {}, method="monte-carlo", paths=8192, seed=1)
    result = fit("garch", quotes, {DATES[0]: draws_of("garch", variance=[2, 2])}, ["variance"], paths=8192)
    assert result.free["variance"] == pytest.approx(1e-4, rel=0.15)  # prices are good to 1-2%


def test_a_premium_stops_at_the_edge_of_its_range_and_says_so():
    result = fit(
        "heston", chain("heston", draws_of("heston", variance=[4, 4]), {}), {DATES[0]: draws_of("heston")}
    )
    assert result.premia["gamma_V"] == pytest.approx(-5, abs=0.01)
    assert (
        "gamma_V ended on its lower bound" in result.notes[0] and "--free variance kappa" in result.notes[-1]
    )


def test_a_state_that_ends_on_its_bound_is_named():
    """The jumps alone make the options too dear."""
    quotes = chain("heston", draws_of("heston", variance=[0.3, 0.3]), {})
    result = fit("bates", quotes, {DATES[0]: draws_of("bates", jump_rate=[3, 3])}, ["variance"])
    assert result.free["variance"] < 1e-5 and any(
        "variance ended on its lower bound" in x for x in result.notes
    )


@pytest.mark.parametrize(
    ("name", "seed"),
    [("heston", 0), ("merton", 3)]
    + [pytest.param(name, 4, marks=pytest.mark.slow) for name in ("heston", "bates", "se-m1", "sejd")],
)
def test_known_values_are_recovered_despite_junk(name, seed):
    """One quote in fifty is wrong by a fifth or more, and the search starts up to a factor of two away."""
    rng, truth = np.random.default_rng(seed), draws_of(name)
    if name == "se-m1":  # the paper's upward jumps are too small to show in prices
        truth = truth.fixing({"eta": 0.07})
    quotes = chain(name, truth, {}, strikes=np.arange(76.0, 121), maturities=[0.04, 0.1, 0.25, 0.5, 1, 2])
    quotes["line"] = quotes.index
    junk = rng.choice(len(quotes), len(quotes) // 50, replace=False)
    quotes.loc[junk, "price"] *= rng.choice([0.3, 0.8, 1.25, 4], len(junk))
    values = {key: float(x[0]) for key, x in (truth.params | truth.state).items() if key != "mu"}
    start = draws_of(name, **{key: rng.uniform(0.5, 1.3 if key in ("rho", "p") else 2, 2) for key in values})
    result = fit(name, quotes, {DATES[0]: start}, ["all"])
    assert result.free == pytest.approx(values, rel=0.01) and not any(result.premia.values())
    assert (
        result.quotes.outlier.tolist() == result.quotes.line.isin(junk).tolist()
        and result.quotes.outlier.any()
    )


@pytest.mark.slow
def test_the_default_frees_only_what_the_quotes_call_for():
    grid = {"strikes": np.arange(88.0, 112), "maturities": [0.1, 0.5]}
    beliefs = {DATES[0]: draws_of("heston")}
    for changes, freed in (({}, 0), ({"variance": [3, 3]}, 1), ({"rho": [-1, -1], "sigma": [3, 3]}, 5)):
        result = fit(
            "heston", chain("heston", draws_of("heston", **changes), {"gamma_V": -1}, **grid), beliefs, None
        )
        assert len(result.free) == freed and rms(result.quotes.error) < 1e-5


def test_one_smooth_curve_gives_the_rate_where_spreads_hide_it():
    days, rng = np.array([5, 12, 17, 28, 60, 120, 250, 500]), np.random.default_rng(0)
    quotes = chain("heston", draws_of("heston"), {}, strikes=np.arange(92.0, 108), maturities=days / 365)
    quotes["price"] += rng.normal(0, 0.01, len(quotes))
    curve = usable_quotes(quotes, DATES, Screen(), CLOCK).curves[DATES[0]]
    # One expiry's slope has an error of 0.014 / (4.6 * 4) = 0.0008, which over 5 days is a rate of 5.6%.
    assert np.abs(np.subtract(curve.rates, 0.04)).max() < 0.005
    np.testing.assert_allclose(
        [curve.at(t).forward for t in days / 365], 100 * np.exp(0.03 * days / 365), atol=0.03
    )


def test_only_draws_near_a_singular_end_are_held_back():
    model = sej.get_model("se-m1")
    params = {k: x[:1].repeat(3) for k, x in draws_of("se-m1").params.items()} | {
        "nu": torch.tensor([0.6, 0.7, 9])
    }
    draws = Draws(params, {"v1": torch.ones(3), "v2": torch.ones(3)})
    premia, held = draws.nearest_premia(model, {"gamma_J": 5})
    assert held.tolist() == [False, False, True] and premia["gamma_J"][:2].tolist() == [5, 5]
    most = draws.premium_ranges(model)["gamma_J"][1]
    assert float(premia["gamma_J"][2] / most[2]) == pytest.approx(0.5, rel=0.01)
    draws.require_bearable(model, {"gamma_J": 5})
    with pytest.raises(ValueError, match="gamma_J = 25 is outside its admissible range in 2 of 3 draws"):
        draws.require_bearable(model, {"gamma_J": 25})


def test_the_forward_comes_from_parity_despite_a_stale_quote():
    quotes = chain("heston", draws_of("heston"), {})
    quotes.loc[0, "price"] += 1.5
    used = usable_quotes(quotes.assign(spot=math.nan), DATES, Screen(), CLOCK).quotes
    np.testing.assert_allclose(used.forward, 100 * np.exp(0.03 * used.maturity))
    np.testing.assert_allclose(used.discount, np.exp(-0.04 * used.maturity))


def test_each_unusable_quote_is_counted_under_its_reason():
    good = {"date": DATES[0], "maturity": 0.1, "strike": 101.0, "kind": "call", "price": math.nan, "bid": 2.0}
    good |= {"ask": 2.2, "spot": 100.0, "rate": 0.0, "dividend": 0.0}
    faults = {
        "outside the run": {"date": pd.Timestamp("2021-01-01")},
        "expired": {"maturity": 0.0},
        "under 5 days": {"maturity": 0.01},
        "over 100 days": {"maturity": 1.0},
        "zero bid": {"bid": 0.0},
        "bid above the ask": {"bid": 3.0},
        "no positive price": {"ask": math.nan},
        "no forward": {"maturity": 0.2, "rate": math.nan},
        "in the money": {"kind": "put"},
        "no-arbitrage": {"strike": 90.0},
        "under intrinsic": {"strike": 95.0, "bid": 4.9, "ask": 6.0},
        "delta under": {"strike": 130.0, "bid": 0.01, "ask": 0.02},
    }
    chains = usable_quotes(
        pd.DataFrame([good | x for x in [{}, *faults.values()]]), DATES, Screen(max_days=100), CLOCK
    )
    assert chains.quotes.price.tolist() == [2.1] and set(chains.dropped.values()) == {1}
    assert all(words in reason for words, reason in zip(faults, chains.dropped, strict=True))
    with pytest.raises(ValueError, match="None of the 1 quotes is usable: 1 with a zero bid"):
        usable_quotes(pd.DataFrame([good | {"bid": 0.0}]), DATES, Screen(), CLOCK)
