"""Trading time, marks, rolled calibrations and exotic contracts, through `value_options`."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy import integrate, stats

import torchsej as sej
from tests.cli.test_price_and_calibrate import EARLIER, LAST, learned
from tests.pricing.cases import EVERY, without
from tests.pricing.peer import Peer
from torchsej.cli.main import main
from torchsej.pricing.calibration.saved import SavedCalibration
from torchsej.pricing.trading_time import Clock
from torchsej.runs.folder import RunFolder

HESTON = {"kappa": 2.0, "theta": 0.06, "sigma": 0.5, "rho": -0.6, "variance": 0.04}
FLAT = HESTON | {"theta": 0.04, "sigma": 1e-6}
MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.01}
PLAIN = {"greeks": False, "spot_shocks": (), "volatility_shocks": ()}


@pytest.fixture(scope="module")
def posterior():
    """It ends on a Friday."""
    return learned(LAST)


def valued(posterior, values, contracts, **options):
    """Under Heston with these values, from columns, or from days to expiry in the column `expiry`."""
    fixed = SavedCalibration("heston", {}, values, "I", 1, 0, "european", "24/7", LAST, LAST, {})
    frame = pd.DataFrame(contracts)
    if "expiry" in frame:
        frame["expiry"] = LAST + pd.to_timedelta(frame.expiry, "D")
    return sej.value_options(posterior, frame, calibration=fixed, **MARKET | options)


def black(volatility, days, strike=100, kind="call", **changes):
    terms = MARKET | {"strike": strike, "maturity": np.divide(days, 365), "kind": kind} | changes
    return sej.black_scholes(volatility, **terms).numpy()


@pytest.mark.parametrize(
    ("calendar", "sessions"),  # Thanksgiving is in the last, and Tokyo has three holidays
    [(None, [1, 5, 5, 35]), ("XLON", [1, 5, 5, 36]), ("XTKS", [0, 4, 4, 33])],
)
def test_variance_runs_on_trading_days_and_interest_on_calendar_days(posterior, calendar, sessions):
    days = np.array([3, 7, 8, 52])
    found = valued(
        posterior, FLAT, {"expiry": days, "strike": 100, "kind": "call"}, calendar=calendar
    ).contracts
    implied = 0.2 * np.sqrt(np.divide(sessions, 252) / (days / 365))
    np.testing.assert_allclose(found.price, black(implied, days) * (implied > 0), atol=1e-5)
    np.testing.assert_allclose(found.implied_volatility.fillna(0), implied, atol=1e-5)


def test_a_maturity_in_years_stays_as_it_is(posterior):
    found = valued(posterior, FLAT, {"years": [3 / 365], "strike": 100, "kind": "call"}).contracts
    assert found.price.item() == pytest.approx(black(0.2, 3), abs=1e-5)


def test_a_run_with_a_time_zone_is_valued_on_its_local_dates(posterior):
    zoned = replace(posterior, returns=posterior.returns.tz_localize("Asia/Tokyo"))
    found = [
        valued(x, FLAT, {"expiry": [7], "strike": 100, "kind": "put"}, **PLAIN) for x in (posterior, zoned)
    ]
    assert found[0].totals.value == found[1].totals.value and found[1].date == LAST


def test_the_clock_of_other_frequencies_and_an_unknown_calendar():
    every_day, weekly = pd.date_range("2020", periods=30), pd.date_range("2020", periods=30, freq="W-FRI")
    assert Clock.of(None, 365, every_day)(LAST, [3 / 365]) == 3 / 365
    assert Clock.of(None, 52, weekly)(LAST, [7 / 365]) == 5 / 252
    with pytest.raises(ValueError, match="no calendar 'MARS'"):
        Clock.of("MARS", 252, weekly)(LAST, [1.0])


def test_on_the_day_of_expiry_a_contract_is_its_payoff(posterior):
    terms = {"strike": [90, 110, 100, 95, 90], "kind": ["call", "call", "put", "forward", "put"]}
    with pytest.warns(UserWarning, match="row 5: it has expired"):
        book = valued(posterior, FLAT, terms | {"expiry": 0, "settlement": ["PM"] * 4 + ["AM"]})
    assert book.contracts.price.tolist() == [10, 0, 0, 5] and book.contracts.delta.tolist() == [1, 0, -0.5, 1]
    assert not book.totals[["gamma", "vega", "theta"]].any()
    assert book.shocks.change[-0.1, 0.05] == pytest.approx(-10 + 10 - 10)


def dated_chain(date, variance, days, sessions, **columns):
    """Calls and puts whose variance runs for so many `sessions`, with no interest."""
    strikes, model = np.arange(94.0, 107, 2), sej.get_model("heston")
    terms = {"spot": 100, "strikes": strikes, "maturities": np.divide(sessions, 252)}
    calls = (
        sej.price(model, without(HESTON, "variance"), {"variance": variance}, **terms).price.numpy().ravel()
    )
    frame = pd.DataFrame({"expiry": date + pd.to_timedelta(days, "D"), **columns}).merge(
        pd.Series(strikes, name="strike"), how="cross"
    )
    sides = [
        frame.assign(kind="call", price=calls),
        frame.assign(kind="put", price=calls - 100 + frame.strike),
    ]
    return pd.concat(sides, ignore_index=True).assign(date=date, spot=100.0, rate=0.0)


@pytest.fixture(scope="module")
def panel(posterior):
    """A Wednesday's and a Friday's chain, each with a morning and an evening settlement on one date."""
    chains = [
        dated_chain(EARLIER, 0.04, [5, 30, 30, 93], [3, 21.4, 22, 66], root=["SPXW", "SPX", "SPXW", "SPXW"]),
        dated_chain(LAST, 0.09, [7, 7, 10, 70], [4.4, 5, 6, 49], root=["SPX", "SPXW", "SPXW", "SPXW"]),
    ]
    return sej.calibrate(posterior, pd.concat(chains, ignore_index=True), list(HESTON), draws=4)


def test_a_panel_gives_its_states_by_date_on_trading_time(posterior, panel, tmp_path):
    assert panel.by_date.variance.to_dict() == pytest.approx({EARLIER: 0.04, LAST: 0.09}, rel=1e-3)
    assert panel.free == pytest.approx(without(HESTON, "variance"), rel=0.01) and panel.rmse < 1e-5
    panel.save(tmp_path)
    assert pd.read_csv(tmp_path / "dates.csv").quotes.sum() == len(panel.quotes)
    for date, quotes in panel.quotes.groupby("date"):
        listed = quotes[["expiry", "strike", "kind"]].assign(
            settlement=quotes.settlement.map({"open": "AM", "close": "PM"})
        )
        with pytest.warns(UserWarning, match="seen quotes after") if date < LAST else np.errstate():
            book = sej.value_options(posterior, listed, calibration=tmp_path, date=date, **PLAIN)
        np.testing.assert_allclose(book.contracts.price, quotes.model_price, atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("date", "spot"), [(LAST, None), (LAST, 97.0), (LAST + pd.Timedelta(days=3), 97.0)])
def test_a_calibration_rolls_to_a_later_date_and_spot(posterior, panel, date, spot):
    market = replace(panel.markets[EARLIER], states={})
    fit = replace(panel, free=HESTON, last_date=EARLIER, markets={EARLIER: market})
    listed = pd.DataFrame({"expiry": [date + pd.Timedelta(days=14)], "strike": 100, "kind": "put"})
    book = sej.value_options(posterior, listed, calibration=fit, date=date, spot=spot, **PLAIN)
    spot = spot or 100 * math.exp(posterior.returns["2008-09-18":].sum())
    terms = {"spot": spot, "strikes": 100, "maturities": 10 / 252, "kind": "put"}
    expected = sej.price(
        sej.get_model("heston"), without(HESTON, "variance"), {"variance": 0.04}, **terms
    ).price
    assert book.contracts.price.item() == pytest.approx(expected.item(), abs=1e-6)
    assert (book.spot, book.calibrated, book.free) == (pytest.approx(spot), EARLIER, HESTON)


def test_a_calibration_of_the_first_release_gives_its_own_prices(posterior):
    folder = Path(__file__).parent / "format-2"
    quotes = pd.read_csv(folder / "quotes.csv")
    book = sej.value_options(posterior, quotes[["expiry", "strike", "kind"]], calibration=folder, **PLAIN)
    np.testing.assert_allclose(book.contracts.price, quotes.model_price, atol=1e-5)


@pytest.mark.parametrize("column", ["Mark", "IV %"])
def test_a_contract_is_marked_to_its_price_or_its_volatility(posterior, column):
    """The model is flat at 20%, so a mark's Greeks and shocks are Black's at its own volatility."""
    strikes, volatilities = np.array([90, 105, 40, 100]), np.array([0.3, 0.15, 0.9, 0.2])

    def puts(shift=0.0, **changes):
        return black(volatilities + shift, 73, strikes, "put", **changes)

    marks = np.append((puts() if column == "Mark" else 100 * volatilities)[:3], np.nan)
    listed = {"years": 0.2, "strike": strikes, "kind": "put", "quantity": 1, column: marks}
    found = (book := valued(posterior, FLAT, listed)).contracts
    np.testing.assert_allclose(found.price, puts(), atol=1e-6)
    np.testing.assert_allclose(found.implied_volatility, volatilities, atol=1e-6)
    np.testing.assert_allclose(
        found.gap, np.append((puts() - black(0.2, 73, strikes, "put"))[:3], np.nan), atol=1e-5
    )
    np.testing.assert_allclose(found.vega, (puts(1e-4) - puts(-1e-4)) / 2e-4, rtol=1e-4)
    np.testing.assert_allclose(found.delta, (puts(spot=100.01) - puts(spot=99.99)) / 0.02, rtol=1e-4)
    np.testing.assert_allclose(found.theta, (puts(maturity=0.1999) - puts(maturity=0.2001)) / 2e-4, rtol=1e-4)
    assert book.shocks.value[-0.1, 0.05] == pytest.approx(puts(0.05, spot=90).sum(), abs=1e-4)
    unmarked = valued(posterior, FLAT, listed, marks=False, **PLAIN).contracts
    np.testing.assert_allclose(unmarked.price, found.model_price)


def test_a_mark_below_intrinsic_value_is_named(posterior):
    with pytest.warns(UserWarning, match="outside the no-arbitrage bounds:\n  row 1"):
        found = valued(posterior, FLAT, {"years": [0.2], "strike": 80, "kind": "call", "price": 3.0}, **PLAIN)
    assert found.totals.value == pytest.approx(3)


def test_an_american_options_vega_and_mark_match_finite_differences(posterior):
    peer = Peer({"sigma": 0}, 0.09, 110, 146, exercise="american", rate=0.04, dividend=0.01)
    listed = {
        "years": 0.4,
        "strike": 110,
        "kind": "put",
        "exercise": "american",
        "price": [peer.price(), np.nan],
    }
    found = valued(posterior, FLAT, listed, spot_shocks=(), volatility_shocks=(), paths=2048).contracts
    assert found.implied_volatility.tolist() == pytest.approx([0.3, 0.2], abs=3e-4)
    for vega, volatility in zip(found.vega, (0.3, 0.2), strict=True):
        low, high = (peer.price(variance=(volatility + x) ** 2) for x in (-0.005, 0.005))
        assert vega == pytest.approx((high - low) / 0.01, rel=0.02)


def barrier_price(volatility, payoff, level, kind, spot=100.0):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (0.01, 0.04)
    )
    flat = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(flat)
    )
    way, _, effect = payoff.title().split("-")
    paid = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), 100)
    option = ql.BarrierOption(
        getattr(ql.Barrier, way + effect), level, 0, paid, ql.EuropeanExercise(today + 30)
    )
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


def test_barriers_match_the_closed_forms(posterior):
    terms = [("down-and-out", 97, "call"), ("up-and-in", 103, "put"), ("up-and-out", 108, "call")]
    listed = pd.DataFrame(terms * 2, columns=["Barrier type", "barrier", "kind"]).assign(
        strike=100, years=30 / 365, quantity=[1, 0, 0] + [0] * 3
    )
    listed["monitoring"] = [""] * 3 + ["daily"] * 3
    book = valued(posterior, FLAT, listed, spot_shocks=[0.02], volatility_shocks=[0.05])
    found, shift = book.contracts, math.exp(0.5826 * 0.2 / 252**0.5)  # of Broadie, Glasserman and Kou (1997)
    moved = [
        (name, level * shift ** (1 if name.startswith("up") else -1), kind) for name, level, kind in terms
    ]
    expected = np.array([barrier_price(0.2, *x) for x in terms + moved])
    slack = np.repeat([0, 0.02], 3) * expected  # the shifted barrier is an approximation
    assert ((found.price - expected).abs() < 4 * found.stderr + slack).all() and found.stderr.max() < 0.02
    delta = (barrier_price(0.2, *terms[0], 100.1) - barrier_price(0.2, *terms[0], 99.9)) / 0.2
    assert found.delta[1] == pytest.approx(delta, rel=0.05)
    assert book.shocks.value.item() == pytest.approx(
        barrier_price(0.25, *terms[0], 102), abs=8 * found.stderr[1]
    )


def test_an_asian_and_a_digital_and_a_forward(posterior):
    kinds = ["Asian call", "asian put", "digital call", "forward"]
    found = valued(posterior, FLAT, {"years": 21 / 252, "strike": 101, "kind": kinds}, **PLAIN).contracts
    closes = 100 * np.exp(
        np.random.default_rng(0).normal(0.01 / 252, 0.2 / 252**0.5, (200_000, 21)).cumsum(1)
    )
    gain, discount = closes.mean(1) - 101, math.exp(-0.04 / 12)
    paid = discount * np.array([gain.clip(0), (-gain).clip(0), closes[:, -1] > 101])
    assert (abs(found.price[:3] - paid.mean(1)) < 4 * np.hypot(found.stderr[:3], stats.sem(paid, 1))).all()
    assert (
        found.price[4] == pytest.approx(100 * math.exp(-0.01 / 12) - 101 * discount) and found.stderr[4] == 0
    )


def test_a_forward_and_a_swap_are_marked_by_their_fair_strikes(posterior):
    listed = {"years": 0.02, "strike": [100, 20], "kind": ["forward", "variance swap"], "price": [101, 22]}
    found = valued(posterior, FLAT, listed, paths=64, **PLAIN).contracts
    np.testing.assert_allclose(found.price, math.exp(-0.04 * 0.02) * np.array([1, 84]))


def test_variance_swaps_and_the_vix_match_hestons_closed_forms(posterior):
    kinds, years, (kappa, theta, sigma, rho, variance) = (
        ["variance swap", "VIX future", "VIX call"],
        0.25,
        HESTON.values(),
    )
    listed = {"years": years, "strike": [20, np.nan, 22], "kind": kinds}
    book = valued(
        posterior, HESTON, listed, rate=0.0, dividend=0.0, spot_shocks=(), volatility_shocks=(), paths=2**16
    )

    def mean_variance(start, years):
        return theta + (start - theta) * -math.expm1(-kappa * years) / (kappa * years)

    scale = sigma**2 * -math.expm1(-kappa * years) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / sigma**2, variance * math.exp(-kappa * years) / scale, scale=scale)
    future, call = (
        integrate.quad(
            lambda v, k=k: max(100 * mean_variance(v, 30 / 365) ** 0.5 - k, 0) * law.pdf(v),
            0,
            1,
            points=[0.04],
        )[0]
        for k in (0, 22)
    )
    # To first order, daily returns add -rho sigma / 2 of a day's variance to the continuous swap's.
    found, fair = book.contracts, 1e4 * mean_variance(variance, years) * (1 - rho * sigma / 504)
    assert (abs(found.price - [fair - 400, future, call]) < 4 * found.stderr).all()
    assert (found.stderr < [2, 0.01, 0.01]).all() and not found.delta.abs().gt(1e-9).any()
    assert found.vega[2] == pytest.approx(100) and found.vega[1] == pytest.approx(200 * fair**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"payoff": "down-and-out"}, "no level"),
        ({"payoff": "asian", "barrier": 90}, "no payoff such as"),
        ({"payoff": "asian", "exercise": "american"}, "only a plain option"),
        ({"payoff": "up-and-in", "barrier": 120, "monitoring": "weekly"}, "not continuous or close"),
        ({"kind": "variance swap", "strike": 0.2}, "20% as 20"),
        ({"payoff": "forward"}, "neither call nor put"),
    ],
)
def test_doubtful_terms_are_refused(posterior, columns, cause):
    with pytest.raises(ValueError, match=cause):
        valued(posterior, FLAT, {"years": [0.2], "strike": 100, "kind": "put"} | columns)


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_the_command_values_a_mixed_book_in_a_simulated_model(tmp_path, monkeypatch, capsys):
    run = learned(LAST, "garch", without(EVERY["garch"][0], "omega"))
    monkeypatch.setattr("torchsej.cli.commands.price.open_run", lambda _: (RunFolder(tmp_path), run))
    (tmp_path / "book.csv").write_text(
        "underlying,expiry,strike,kind,quantity,barrier,price\n"
        "SPX,2008-10-17,100,put,1,,\nSPX,2008-10-17,100,down-and-in put,-1,95,\n"
        "SPX,2008-10-17,100,down-and-out put,-1,95,\nSPX,2008-10-17,105,call,0,,1.5\n"
        "VIX,2008-10-22,50,call,1,,\n"
    )
    words = f"price run --contracts {tmp_path}/book.csv --spot 100 --rate 0 --draws 4 --out {tmp_path}/out"
    assert main(words.split()) == 0
    out, err = capsys.readouterr()
    assert "line 6: it is on the VIX" in err and all(word in out for word in ("stderr", "gap", "down-and-in"))
    found = pd.read_csv(tmp_path / "out" / "contracts.csv")
    assert abs(found.value.sum()) < 4 * found.stderr[:3].sum() < 0.5 and found.price[3] == 1.5
