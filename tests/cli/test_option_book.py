"""From a chain to a valued book, in Python and on the command line."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsej as sej
from tests.cli.test_price_and_calibrate import EARLIER, LAST, learned, saved
from tests.pricing.cases import EVERY, without
from tests.pricing.peer import Peer
from torchsej.cli.main import main
from torchsej.messages import DataNote
from torchsej.runs.folder import RunFolder

TRUTH, VARIANCE = {"kappa": 2.0, "theta": 0.06, "sigma": 0.7, "rho": -0.5}, 0.09
SPOT, DAYS, RATES, YIELDS = 2500.0, [30, 91, 273], [0.03, 0.03, 0.03], [0.0, 0.04, 0.015]
DESK = Path(__file__).parents[1] / "data" / "desk"
MARKET = {"rate": 0.05, "dividend": 0.01}
GREEKS = ["delta", "gamma", "vega", "state_vega", "theta", "rho"]


def contracts(rows, *more):
    frame = pd.DataFrame(rows, columns=["expiry", "strike", "kind", *more])
    return frame.assign(expiry=LAST + pd.to_timedelta(frame.expiry, "D"))


@pytest.fixture(scope="module")
def posterior():
    return learned(LAST)


@pytest.fixture(scope="module")
def run(posterior, tmp_path_factory):
    return saved(posterior, tmp_path_factory.mktemp("runs") / "heston")


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Bids and asks with neither rates nor yields beside them. Line 6 is junk."""
    strikes, frames = np.arange(2000.0, 3001, 50), []
    for kind in ("put", "call"):
        terms = {"strikes": strikes, "maturities": np.divide(DAYS, 365), "rate": RATES, "dividend": YIELDS}
        mid = sej.price(
            sej.get_model("heston"), TRUTH, {"variance": VARIANCE}, spot=SPOT, kind=kind, **terms
        ).price
        frame = contracts([(days, strike, kind) for days in DAYS for strike in strikes])
        frames.append(
            frame.assign(date=LAST, spot=SPOT, bid=mid.numpy().ravel() - 0.1, ask=mid.numpy().ravel() + 0.1)
        )
    quotes = pd.concat(frames, ignore_index=True)
    quotes.loc[4, ["bid", "ask"]] += 30
    quotes.to_csv(path := tmp_path_factory.mktemp("quotes") / "chain.csv", index=False)
    return path


@pytest.fixture(scope="module")
def fit(posterior, chain):
    return sej.calibrate(posterior, chain, ["variance", *TRUTH], calendar="24/7")  # as the chain was priced


def test_a_fit_reports_its_quality_and_its_outliers(fit):
    assert fit.free == pytest.approx(TRUTH | {"variance": VARIANCE}, rel=1e-3) and fit.premia == {
        "gamma_V": 0
    }
    assert fit.rmse < 1e-5 and fit.inside_spread == 1 and fit.outliers.line.tolist() == [6]
    assert fit.errors().quotes.sum() == len(fit.quotes) - 1 and "with the outliers" in repr(fit)


@pytest.mark.parametrize("case", ["I", pytest.param("III", marks=pytest.mark.slow)])
def test_a_fit_reprices_its_own_quotes(posterior, chain, case, tmp_path):
    fit = sej.calibrate(posterior, sej.load_quotes(chain), "variance", case=case, draws=24, seed=3)
    listed = fit.quotes[["expiry", "strike", "kind"]].set_axis(fit.quotes.index[::-1] + 100)
    priced = fit.price(listed)
    pd.testing.assert_frame_equal(priced.drop(columns="price"), listed)
    np.testing.assert_allclose(priced.price, fit.quotes.model_price, atol=1e-4)
    fit.save(tmp_path)
    book = sej.value_options(posterior, listed, calibration=tmp_path)
    np.testing.assert_allclose(book.contracts.price, fit.quotes.model_price, atol=1e-4)


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
@pytest.mark.slow
def test_a_simulated_fit_reprices_its_own_quotes_and_has_greeks(chain):
    posterior = learned(LAST, "garch", without(EVERY["garch"][0], "omega"))
    fit = sej.calibrate(posterior, chain, "none", draws=4, max_days=100)
    listed = fit.quotes[fit.quotes.maturity < 0.1]
    np.testing.assert_allclose(fit.price(listed[["expiry", "strike", "kind"]]).price, listed.model_price)
    found = fit.price(contracts([(30, 2500, "call")]), greeks=True, rate=0.03, dividend=0.0)
    terms = {"spot": SPOT, "strikes": 2500, "maturities": 20 / 252, "rate": 0.031, "paths": 4096, "seed": 0}
    paths = sej.greeks(posterior.model, *posterior.sample(4, seed=0), sensitivities=[], **terms)
    for name in ("delta", "gamma", "state_vega"):  # each is good to about 2%, and gamma to 5%
        tolerance = 0.15 if name == "gamma" else 0.06
        assert found[name][0] == pytest.approx(float(getattr(paths, name).mean()), rel=tolerance), name


def test_the_suggested_command_has_the_fits_market(run, chain, tmp_path, capsys):
    out = tmp_path / "fit"
    assert (
        main(
            [
                "calibrate",
                str(run),
                str(chain),
                "--free",
                "variance",
                "--draws",
                "8",
                "--seed",
                "5",
                "--out",
                str(out),
            ]
        )
        == 0
    )
    text = capsys.readouterr().out
    assert "Inside the spread" in text and "Outliers" in text
    words = [*shlex.split(text.rpartition("Prices: torchsej")[2]), "--json", "--kind", "put", "--days", "91"]
    assert main([*words, "--strikes", "2400"]) == 0
    priced = json.loads(capsys.readouterr().out)
    own = pd.read_csv(out / "quotes.csv").query("strike == 2400 and 0.2 < maturity < 0.3").model_price.item()
    assert priced["spot"] == SPOT and priced["surface"][0]["price"] == pytest.approx(own, abs=1e-4)


def test_a_file_with_no_market_gives_its_values_alone(posterior, run, tmp_path, capsys):
    old = {"model": "heston", "case": "I", "draws": 128, "seed": 9, "last_date": f"{LAST:%Y-%m-%d}"}
    (tmp_path / "calibration.json").write_text(
        json.dumps(old | {"premia": {"gamma_V": -3}, "free": {"variance": 0.1}})
    )
    assert (
        main(
            ["price", str(run), "--calibration", str(tmp_path), "--days", "73", "--strikes", "100", "--json"]
        )
        == 0
    )
    out, err = capsys.readouterr()
    terms = {"spot": 100, "strikes": 100, "maturities": 0.2, "premia": {"gamma_V": -3}}
    expected = sej.price(
        posterior.model, posterior.sample(256, seed=0)[0], {"variance": 0.1}, **terms
    ).price.mean()
    assert json.loads(out)["surface"][0]["price"] == pytest.approx(float(expected)) and "no market" in err


def test_a_books_greeks_totals_and_shocks_match_quantlib(posterior, fit):
    rows = [(91, 2300, "put", -3), (91, 2600, "call", 2), (200, 2500, "put", 5)]
    book = sej.value_options(posterior, contracts(rows, "quantity"), calibration=fit, **MARKET)
    peers = [
        Peer(without(fit.free, "variance"), fit.free["variance"], strike, days, kind, spot=SPOT, **MARKET)
        for days, strike, kind, _ in rows
    ]
    theirs, held = pd.DataFrame([x.greeks() for x in peers]), np.array([row[-1] for row in rows])
    np.testing.assert_allclose(book.contracts[["price", *GREEKS]], theirs, rtol=2e-4)
    np.testing.assert_allclose(book.totals[["value", *GREEKS]], held @ theirs, rtol=2e-4)
    for (spot, volatility), value in book.shocks.value.items():
        terms = {"spot": SPOT * (1 + spot), "maturity": [x.days / 365 for x in peers], **MARKET}
        terms |= {"strike": [x.strike for x in peers], "kind": [x.kind for x in peers]}
        implied = sej.implied_volatility([x.price(spot=terms["spot"]) for x in peers], **terms)
        shocked = sej.black_scholes(implied + volatility, **terms).numpy()
        assert value == pytest.approx(held @ shocked, abs=1e-3)
    assert book.vega_by_expiry.tolist() == pytest.approx(
        [held[:2] @ theirs.vega[:2], 5 * theirs.vega[2]], rel=2e-4
    )


@pytest.mark.slow
def test_many_expiries_are_interpolated_to_the_same_prices_and_greeks(fit):
    rng = np.random.default_rng(0)
    listed = contracts([(days, rng.uniform(2200, 2800), "put") for days in range(1, 270, 2)])
    many, few = (fit.price(x, greeks=True)[["price", *GREEKS]] for x in (listed, listed[::9]))
    np.testing.assert_allclose(many.price[::9], few.price, atol=2e-8 * SPOT)
    assert ((many[::9] - few).abs().max() < 1e-4 * few.abs().max()).all()


def test_bands_are_those_of_the_draws(posterior):
    book = sej.value_options(
        posterior,
        contracts([(73, 95, "put", 1), (73, 105, "put", -1)], "qty"),
        spot=100,
        rate=0,
        draws=32,
        calendar="24/7",
    )
    each = sej.price(
        posterior.model,
        *posterior.sample(32, seed=0),
        spot=100,
        strikes=[95, 105],
        maturities=0.2,
        kind="put",
    ).price[:, 0]
    np.testing.assert_allclose(book.contracts.price_q05, each.quantile(0.05, 0), atol=1e-6)
    assert book.totals.value_q95 == pytest.approx(float((each[:, 0] - each[:, 1]).quantile(0.95)), abs=1e-6)


@pytest.mark.slow
def test_american_greeks_match_quantlib(posterior, fit):
    listed = contracts(
        [(91, 2550, "put", "american"), (30, 3000, "P", "A"), (91, 2550, "put", "")], "exercise"
    )
    found = fit.price(listed, greeks=True, rate=0.08, dividend=0.0, paths=2**14)
    peer = Peer(
        without(fit.free, "variance"),
        fit.free["variance"],
        2550,
        91,
        "put",
        "american",
        SPOT,
        0.08,
        mesh=(40, 100, 25),
    )
    theirs = peer.greeks(step=1) | {
        "gamma": (peer.price(spot=2475) + peer.price(spot=2525) - 2 * peer.price()) / 25**2
    }
    for name, tolerance in zip(["price", *GREEKS], [0.005, 0.01, 0.05, 0.04, 0.02, 0.03, 0.05], strict=True):
        assert found[name][0] == pytest.approx(theirs[name], rel=tolerance), name
    assert found.loc[1, ["price", *GREEKS]].tolist() == pytest.approx([500, -1, 0, 0, 0, 0, 0], abs=1e-3)
    assert found.price[2] < found.price[0] - 2


def test_an_american_call_is_worth_its_exercise_before_a_cash_dividend(posterior):
    listed, ex_date = contracts([(60, 50, "call")]), LAST + pd.Timedelta(days=2)
    terms = {
        "spot": 100,
        "rate": 0,
        "cash_dividends": {ex_date: 5},
        "draws": 4,
        "paths": 512,
        "spot_shocks": [],
        "volatility_shocks": [],
    }
    early, late = (
        sej.value_options(posterior, listed, exercise=x, **terms).contracts for x in ("american", "european")
    )
    assert early.price.item() == pytest.approx(50, abs=1e-3) and late.price.item() < 46.5


BOOK = """Expiry;Strike;Put/Call;Style;Side;Qty;Multiplier
2008-12-19;2.400,5;Put;European;Sell;2;100
2008-09-19;2500;Call;;Buy;1;100
soon;2500;Call;;Buy;1;100
2008-12-19;n/a;Call;;Buy;1;100
2008-12-19;2500;straddle;;Buy;1;100
2008-12-19;2500;Call;bermudan;Buy;1;100
2008-12-19;2500;Call;;Buy;;100
2012-12-21;2500;Call;;Buy;1;100
2008-12-19;9000;Call;;Buy;1;100
2008-12-19;2500;Call;;Buy;1;100;=1+1
2008-11-21;2500;Call;;Buy;3;100
"""


def test_bad_contracts_are_named_by_line_and_the_rest_are_valued(run, fit, tmp_path, capsys):
    fit.save(tmp_path / "fit")
    (tmp_path / "book.csv").write_text(BOOK)
    words = [
        "price",
        str(run),
        "--calibration",
        str(tmp_path / "fit"),
        "--contracts",
        str(tmp_path / "book.csv"),
    ]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    out, err = capsys.readouterr()
    causes = "expired,a date,positive strike,call,or american,quantity,more cells"
    skipped = pd.read_csv(tmp_path / "out" / "skipped.csv")
    assert skipped.line.tolist() == [*range(3, 9), 11] and all(f"line {x}:" in err for x in skipped.line)
    assert all(cause in reason for cause, reason in zip(causes.split(","), skipped.reason, strict=True))
    valued = pd.read_csv(tmp_path / "out" / "contracts.csv", index_col="line")
    assert valued.extrapolated.to_dict() == {2: False, 9: True, 10: True, 12: False}
    assert valued.loc[[2, 12], ["strike", "quantity"]].to_numpy().tolist() == [[2400.5, -200], [2500, 300]]
    expected = fit.price(contracts([(70, 2400.5, "put"), (42, 2500, "call")])).price
    np.testing.assert_allclose(valued.price[[2, 12]], expected, atol=1e-4)
    assert "There are no totals" in out and "Change in value" not in out
    assert sorted(x.name for x in (tmp_path / "out").iterdir()) == ["contracts.csv", "skipped.csv"]
    assert main([*words, "--extrapolate", "--json", "--spot-shocks", "0", "--volatility-shocks", "0"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["totals"] is json.loads(out)["shocks"] is None and "calibrated range" not in err


@pytest.mark.parametrize("stored", ["with", "without"])
def test_contracts_beyond_the_calibrated_range_are_marked_and_counted(posterior, fit, stored, tmp_path):
    saved = fit.summary()
    if stored == "without":  # the shortest maturity, as the first release wrote it
        del saved["markets"][f"{LAST:%Y-%m-%d}"]["shortest"]
    (tmp_path / "calibration.json").write_text(json.dumps(saved))
    rows = [(91, 2500, "put", 1), (91, 1800, "put", -30), (7, 2500, "put", -2), (400, 2500, "call", 1)]
    shocks = {"spot_shocks": [-0.3], "volatility_shocks": []}
    with pytest.warns(UserWarning, match="row 2: its strike.*\n.*row 3: .*first quote in 30.*\n.*row 4"):
        book = sej.value_options(posterior, contracts(rows, "qty"), calibration=tmp_path, **MARKET, **shocks)
    assert book.contracts.extrapolated.tolist() == [False, True, True, True]
    params, held = without(fit.free, "variance"), np.array([row[-1] for row in rows])
    peers = [
        Peer(params, fit.free["variance"], k, days, kind, spot=SPOT, **MARKET) for days, k, kind, _ in rows
    ]
    assert book.totals.value == pytest.approx(held @ [x.price() for x in peers], abs=1e-2)
    assert book.shocks.value.item() == pytest.approx(
        held @ [x.price(spot=0.7 * SPOT) for x in peers], abs=1e-2
    )


@pytest.mark.parametrize("contracted", [False, True], ids=["grid", "book"])
def test_prices_name_their_market_and_the_notes_on_the_data(
    posterior, contracted, tmp_path, capsys, monkeypatch
):
    noted = replace(posterior, notes=["The sampler was tuned.", DataNote("There is a gap in March.")])
    monkeypatch.setattr("torchsej.cli.commands.price.open_run", lambda _: (RunFolder(tmp_path), noted))
    (tmp_path / "book.csv").write_text(
        "days,strike,kind,Net Qty,Trader\n30,100,put,-5,kim\n60,100,put,2,lee\n"
    )
    words = (
        ["--contracts", str(tmp_path / "book.csv")] if contracted else ["--days", "30", "--strikes", "100"]
    )
    words = [
        "price",
        "run",
        *words,
        "--spot",
        "100",
        "--rate",
        "0.03",
        "--premia.gamma_V",
        "-1",
        "--draws",
        "2",
    ]
    assert main(words) == 0
    out = capsys.readouterr().out
    assert "The rate is 3.00% and the dividend yield 0.00%, with the risk premia gamma_V -1." in out
    assert "gap in March" in out and "tuned" not in out
    assert main([*words, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["rate"], found["dividend"], found["premia"]) == (0.03, 0, {"gamma_V": -1})
    assert found["notes"] == ["There is a gap in March."]
    if contracted:
        assert out.startswith("Columns: ") and "Read 2 rows, whose quantity adds up to -3" in out
        assert found["positions"]["columns"]["quantity"] == "Net Qty" and found["positions"]["sum"] == -3
        assert found["positions"]["ignored_columns"] == ["Trader"]


@pytest.fixture(scope="module")
def desk():
    """Values a desk's file at the end of 2018."""
    returns = sej.load_returns(DESK / "prices.csv", ticker="AAA", start="2018-11")
    posterior = sej.learn(sej.get_model("merton"), returns, draws=32, seed=0)

    def valued(number):
        path = next(DESK.glob(f"{number:02}-*"))
        plain = {"greeks": False, "spot_shocks": (), "volatility_shocks": (), "draws": 2, "paths": 256}
        return sej.value_options(posterior, path, spot=100, rate=0, **plain)

    return valued


@pytest.mark.parametrize(
    ("number", "lots", "multiplier", "exercise"),
    [
        (2, [-5, 3], 1, "european"),
        (3, [-50, 30], 1, "european"),
        (9, [10, 30], 100, "american"),
        (10, [-5, 3], 100, "american"),
    ],
)
def test_a_desks_contracts(desk, number, lots, multiplier, exercise):
    found = (book := desk(number)).contracts
    assert found.lots.tolist() == lots and found.exercise.tolist() == [exercise] * 2
    assert found.strike.tolist() == [100, 90] and found.kind.tolist() == ["call", "put"]
    assert (found.expiry == "2019-03-15").all()
    assert book.totals.value == pytest.approx(multiplier * found.price @ lots)


@pytest.mark.parametrize(("number", "cause"), [(18, "'barrier'"), (19, "underlying: 'AAA', 'BBB'")])
def test_a_desks_contracts_that_cannot_be_valued(desk, number, cause):
    with pytest.raises(ValueError, match=cause):
        desk(number)


def test_a_morning_settlement_ends_at_the_open(desk):
    found = desk(20).contracts
    assert found.exercise.tolist() == ["european"] * 2 and (found.expiry == "2019-01-18").all()
    assert (365 * found.maturity).tolist() == pytest.approx([18 - 6.5 / 24, 18])
    # At the money, a price grows about as the root of the time that is left.
    assert (252 * found.trading_years).tolist() == pytest.approx([12.4, 13])  # New Year's Day is a holiday
    assert found.price[2] / found.price[3] == pytest.approx((12.4 / 13) ** 0.5, abs=1e-3)


def test_a_share_among_the_contracts_leaves_no_totals(posterior):
    listed = pd.DataFrame({"Symbol": ["AAA", "AAA081219C00100000"], "Quantity": [100, -1]})
    with pytest.warns(UserWarning, match="no totals:\n  row 1: it has no strike"):
        assert sej.value_options(posterior, listed, spot=100, rate=0, draws=2, greeks=False).totals is None


def test_damaged_first_and_last_lines_are_among_the_skipped(posterior, tmp_path):
    rows = ["expiry,strike,kind", "soon,90,put", "2008-12-19,100,put", "2008-12-19,110,put", "later,95,call"]
    (tmp_path / "book.csv").write_text("\n".join(rows))
    with pytest.warns(UserWarning):
        book = sej.value_options(posterior, tmp_path / "book.csv", spot=100, rate=0, draws=2)
    assert book.skipped.index.tolist() == [2, 5] and book.contracts.index.tolist() == [3, 4]
    assert book.totals is None and book.shocks is None


def test_a_frame_may_list_a_contract_more_than_once(fit):
    listed = contracts([(35, 2500, "put", ""), (35, 2500, "put", "european")], "exercise")
    assert fit.price(listed).price.nunique() == 1


def test_a_frame_keeps_its_bad_rows(fit):
    with pytest.warns(UserWarning, match="row 1: it has expired"):
        priced = fit.price(contracts([(-1, 2500, "put", 7), (35, 2500, "put", 9)], "volume"))
    assert priced.price.isna().tolist() == [True, False]


def test_mistakes(posterior, run, chain, fit, tmp_path, capsys):
    book, empty, damaged = (tmp_path / name for name in ("book.csv", "kindless.csv", "damaged.json"))
    book.write_text("expiry,strike,kind\n2008-12-19,100,put\n")
    empty.write_text("expiry,strike\n2008-12-19,100\n")
    damaged.write_text(json.dumps(fit.summary()).replace('"years": [', '"years": [-'))
    valued = ["price", run, "--contracts", book, "--rate", "0", "--spot", "100"]
    for words, message in [
        (valued[:-2], "Pass --spot"),
        ([*valued[:4], *valued[-2:]], "Pass --rate"),
        ([*valued, "--kind", "put"], "does not go with --contracts"),
        (["price", run, "--extrapolate"], "goes with --contracts"),
        ([*valued, "--spot-shocks", "5"], "Write 5% as 0.05"),
        ([*valued, "--cash-dividends", "1.5"], "2021-03-19=1.25"),
        ([*valued, "--cash-dividends", "2008-11-01=200"], "worth more than the spot"),
        ([*valued, "--calibration", damaged], "holds no calibration"),
        (["price", run, "--contracts", empty, "--spot", "100"], "Add a column 'kind'"),
        (["calibrate", run, chain, "--exercise", "asian"], "Unknown exercise"),
    ]:
        assert main(list(map(str, words))) == 2, words
        assert message in capsys.readouterr().err, words
    with pytest.raises(ValueError, match="No contract can be valued"):
        fit.price(contracts([(-3, 2500, "put")]))
    with pytest.raises(ValueError, match="result of learn"):
        sej.calibrate(str(run), chain)
    with pytest.raises(ValueError, match="outside the run"):
        sej.calibrate(replace(posterior, returns=posterior.returns[:EARLIER]), chain)
