import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.known import sp500
from tests.pricing.cases import EVERY, without
from tests.runs.cases import brief_reports
from torchsej.cli.main import main
from torchsej.pricing.cases import RunDraws

PRIORS = {"mu": 0.0, "kappa": "Uniform(4, 6)", "theta": 0.04, "sigma": 0.4, "rho": -0.6}
EARLIER, LAST = pd.Timestamp("2008-09-17"), pd.Timestamp("2008-10-10")
GRID = ["--days", "30", "120", "--strikes", "90", "100", "105"]


def learned(end, name="heston", priors=PRIORS, **options):
    model = sej.get_model(name, priors=priors)
    return sej.learn(model, sp500("2008-09", end), seed=0, draws=64, closing_check=False, **options)


def saved(posterior, path):
    with brief_reports():
        posterior.save(path)
    return path


@pytest.fixture(scope="module")
def posterior():
    return learned(LAST)


@pytest.fixture(scope="module")
def run(posterior, tmp_path_factory):
    return saved(posterior, tmp_path_factory.mktemp("runs") / "heston")


@pytest.fixture(scope="module")
def quotes(run, tmp_path_factory):
    """Calls on two dates, priced with a known premium over what was known on each."""
    beliefs, rows = RunDraws(sej.load_run(run), 0, torch.device("cpu")), []
    for date, draws in beliefs.on([EARLIER, LAST], "I", 32).items():
        market = {"spot": 100, "strikes": [100, 105, 110], "maturities": 73 / 365, "rate": 0.02}
        calls = sej.price(beliefs.model, draws.params, draws.state, premia={"gamma_V": -4}, **market).price
        rows += [
            (date, 73, "C", k, 100, 0.02, x)
            for k, x in zip(market["strikes"], calls.mean(0)[0].tolist(), strict=True)
        ]
    path = tmp_path_factory.mktemp("quotes") / "quotes.csv"
    pd.DataFrame(rows, columns=["date", "days", "type", "strike", "spot", "rate", "price"]).to_csv(
        path, index=False
    )
    return path


def test_draws_by_date_use_no_later_return_and_follow_the_tables(posterior):
    shorter = learned(EARLIER)
    for name, draws in shorter.draws_by_date.items():
        assert draws.dtype == torch.float32 and torch.equal(
            draws, posterior.draws_by_date[name][: len(draws)]
        )
    for name, table in (("variance", posterior.states), ("kappa", posterior.parameters)):
        errors = (posterior.draws_by_date[name].mean(1).numpy() - table[f"{name}_mean"]) / table[f"{name}_sd"]
        assert errors.abs().max() < 4 / 64**0.5


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_particle_learning_keeps_draws_too():
    draws = learned(EARLIER, "merton-sv", {}, method="particle-learning").draws_by_date
    assert draws["variance"].shape == draws["jump_sd"].shape == (12, 64)


def test_price_averages_over_the_posterior_and_overwrites_nothing(posterior, run, capsys):
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    for _ in range(2):
        assert (
            main(["price", str(run), *GRID, "--rate", "0.02", "--kind", "put", "--premia.gamma_V", "-3"]) == 0
        )
    assert {
        path: path.read_bytes() for path in run.glob("*.*")
    } == before and "VIX" in capsys.readouterr().out
    assert (run / "price-1" / "surface.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(run / "price-2" / "surface.csv")
    first, terms = table[table.case == "I"], {"spot": 100, "rate": 0.02, "kind": "put"}
    grid = {"strikes": [90, 100, 105], "maturities": [30 / 365, 120 / 365], "premia": {"gamma_V": -3}}
    each = sej.price(posterior.model, *posterior.sample(256, seed=0), **grid, **terms).price.flatten(1)
    np.testing.assert_allclose(first.price, each.mean(0))
    np.testing.assert_allclose(first.price_q95, each.quantile(0.95, 0))
    again = sej.black_scholes(first.implied_volatility, strike=first.strike, maturity=first.maturity, **terms)
    np.testing.assert_allclose(again, first.price)
    assert (
        table[table.case == "III"].price.between(first.price_q05.to_numpy(), first.price_q95.to_numpy()).all()
    )


def test_an_earlier_date_has_all_three_cases_and_its_own_state(posterior, run, tmp_path):
    assert (
        main(
            [
                "price",
                str(run),
                "--date",
                "2008-09-17",
                "--days",
                "1",
                "--strikes",
                "100",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    found = pd.read_csv(tmp_path / "surface.csv", index_col="case").implied_volatility
    then = posterior.states.loc[EARLIER]
    assert list(found.index) == ["I", "II", "III"]
    assert (found - then.volatility_mean).abs().max() < 4 * then.volatility_sd / 32**0.5


def test_calibrate_recovers_the_premium_and_price_uses_it(run, quotes, tmp_path, capsys):
    fit, surface = tmp_path / "fit", tmp_path / "surface"
    assert main(["calibrate", str(run), str(quotes), "--draws", "32", "--out", str(fit)]) == 0
    assert "Using 6 of 6 quotes, on 2 dates" in capsys.readouterr().out
    assert json.loads((fit / "calibration.json").read_text())["premia"]["gamma_V"] == pytest.approx(
        -4, abs=1e-3
    )
    assert {path.name for path in fit.iterdir()} == {
        "calibration.json",
        "quotes.csv",
        "errors.csv",
        "smile.png",
    }
    grid = ["--days", "73", "--strikes", "100", "105", "110", "--rate", "0.02", "--draws", "32"]
    assert main(["price", str(run), "--calibration", str(fit), *grid, "--out", str(surface)]) == 0
    np.testing.assert_allclose(
        pd.read_csv(surface / "surface.csv").price[:3], pd.read_csv(quotes).price[3:], atol=1e-3
    )


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
@pytest.mark.parametrize("name", ["garch", "switching-gbm"])
def test_other_kinds_of_model(name, tmp_path):
    priors = without(EVERY[name][0], "omega", "sigma_3")
    run = saved(learned(EARLIER, name, priors), tmp_path / "run")
    assert main(["price", str(run), "--days", "7", "--strikes", "100", "--draws", "8"]) == 0
    table = pd.read_csv(run / "price-1" / "surface.csv")
    assert ("stderr" in table) == (name == "garch") and table.implied_volatility.between(0.1, 1).all()


def test_calibrate_takes_the_terms_that_a_chain_lacks_as_flags(run, quotes, tmp_path, capsys):
    chain, last = tmp_path / "chain.csv", pd.read_csv(quotes)[3:]
    last.assign(strike=1000 * last.strike)[["type", "strike", "price"]].to_csv(chain, index=False)
    words = ["calibrate", str(run), str(chain), "--draws", "32", "--spot", "100", "--rate", "0.02"]
    words += ["--calendar", "24/7"]
    for flag, value in (("--expiry", "2008-12-22"), ("--date", "2008-10-10")):
        assert main(words) == 2
        message = capsys.readouterr().err
        assert flag in message and "=" not in message
        words += [flag, value]
    assert main([*words, "--json", "--out", str(tmp_path / "fit")]) == 0
    out, err = capsys.readouterr()
    assert "thousandths" in err and json.loads(out)["premia"]["gamma_V"] == pytest.approx(-4, abs=1e-3)


def test_mistakes(run, quotes, tmp_path, capsys):
    late, old = tmp_path / "late.csv", tmp_path / "old"
    late.write_text(quotes.read_text().replace("2008", "2009"))
    saved(replace(sej.load_run(run), draws_by_date={}), old)
    unsafe = shutil.copytree(run, tmp_path / "unsafe")
    torch.save({"params": Path("x")}, unsafe / "checkpoint.pt")
    for words, message in [
        (["price", run, "--strikes", "-5"], "strike must be a positive number"),
        (["price", run, "--maturities", "-0.5"], "maturity must be a positive number"),
        (["price", run, "--premia.gamma_V", "-100"], "gamma_V = -100 is outside its admissible range"),
        (["price", run, "--premia.gamma", "1"], "Did you mean 'gamma_V'"),
        (["price", run, "--date", "2009-01-01"], "outside the run"),
        (["price", run, "--calibration", tmp_path], "holds no calibration"),
        (["price", run, "--out", tmp_path], "not overwritten"),
        (["price", tmp_path], "not the folder of a finished run"),
        (["price", unsafe], "more than tensors"),
        (["calibrate", run, late], "outside the run, which covers 2008-09-02 to 2008-10-10"),
        (["calibrate", run, quotes, "--free", "roh"], "Did you mean 'rho'"),
        (["calibrate", run, quotes, "--date", "2008-09-18"], "no quotes dated"),
        (["calibrate", old, quotes], "accept hindsight with --case"),
    ]:
        assert main(list(map(str, words))) == 2, words
        assert message in capsys.readouterr().err, words
