"""Requests that are too large are refused before the work, and long ones report their progress."""

import time

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.forecasting.cases import learned_garch
from tests.known import SV_2007
from torchsej import limits, progress
from torchsej.cli.main import main
from torchsej.pricing.calibration.fit import fit_quotes
from torchsej.pricing.calibration.misfit import Misfit
from torchsej.pricing.curves import Curve
from torchsej.pricing.draws import Draws
from torchsej.pricing.pricer import Pricer

HESTON = sej.get_model("heston"), {"kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.5}, {"variance": 0.04}
SV = sej.get_model("sv"), SV_2007, {"log_variance": -10.0}
CALL = {"spot": 100, "strikes": 100, "maturities": 1}
MANY = HESTON[0], HESTON[1] | {"kappa": np.full(100_000, 2.0)}, HESTON[2]
GRID = CALL | {"strikes": np.linspace(50, 150, 50_000), "maturities": np.linspace(0.1, 1, 50)}


def calibrate_a_panel():
    dates = pd.bdate_range("2020", periods=200)
    terms = {"strike": 100.0, "k": 0.0, "maturity": 1.0, "time_value": 0.08, "implied_volatility": 0.2}
    draws = Draws(MANY[0].sample_prior(100_000, seed=0), {"variance": torch.full((100_000,), 0.04)})
    by_date = dict.fromkeys(dates, Curve.flat(100).at([1.0])), dict.fromkeys(dates, draws)
    fit_quotes(Misfit(HESTON[0], pd.DataFrame({"date": dates, **terms}), *by_date, Pricer("fourier")), None)


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (lambda: sej.forecast(learned_garch(), horizons=10**7), "limit of 25,200"),
        (lambda: sej.forecast(learned_garch(), horizons=1, paths=10**12), "GB of memory, and the limit"),
        (
            lambda: sej.forecast(learned_garch(), horizons=25_000, paths=2 * 10**6),
            "hours, and the limit is 1",
        ),
        (lambda: sej.simulate(*SV[:2], 10**9), "1,000,000,000 periods.*limit"),
        (lambda: sej.simulate(SV[0], SV_2007 | {"mu": np.zeros(10**6)}, 10**5), "1,000,000 series.*limit"),
        (lambda: sej.get_model("ssejd", regimes=100_000), "limited to 64"),
        (lambda: sej.price(*HESTON, **CALL | {"maturities": 1e6}), "limit of 100"),
        (lambda: sej.price(*HESTON, **CALL | {"strikes": np.linspace(1, 200, 10**6)}), "limit is 100,000"),
        (lambda: sej.price(*MANY, **GRID), "100,000 parameter draws, 50 maturities, 50,000 strikes.*limit"),
        (lambda: sej.price(*HESTON, **CALL, method="monte-carlo", paths=10**10), "paths.*limit"),
        (lambda: sej.price(*HESTON, **CALL, method="paths-fft", steps_per_year=1e9), "fewer steps"),
        (lambda: sej.price(*MANY, **GRID, method="monte-carlo"), "strikes.*limit"),
        (lambda: sej.simulate_paths(*MANY, spot=100, maturities=0.01), "memory, and the limit"),
        (lambda: sej.greeks(*MANY, **GRID), "limit"),
        (lambda: sej.greeks(*SV, **CALL, paths=10**10), "limit"),
        (lambda: sej.vix(*SV, paths=10**12), "limit"),
        (lambda: sej.vix(*HESTON, days=1e9), "limit of 100"),
        (calibrate_a_panel, "200 dates with 100,000 draws.*limit"),
    ],
)
def test_a_function_refuses_and_names_the_limit(request_, words):
    with pytest.raises(ValueError, match=words):
        request_()


def test_the_limit_on_time_can_be_moved(monkeypatch):
    two_hours = limits.Cost(7200, 0)
    with pytest.raises(ValueError, match=r"2\.0 hours.*TORCHSEJ_MAX_HOURS"):
        two_hours.require("This", "Do less.")
    monkeypatch.setenv("TORCHSEJ_MAX_HOURS", "3")
    two_hours.require("This", "Do less.")
    monkeypatch.setenv("TORCHSEJ_MAX_HOURS", "long")
    with pytest.raises(ValueError, match="positive number of hours"):
        two_hours.require("This", "Do less.")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "sv.yaml").write_text(str(SV_2007))
    learn = "learn sp500 --start 2007-01-03 --end 2007-01-10 --model merton --draws 32 --seed 0 --out"
    assert main([*learn.split(), str(folder / "run")]) == 0
    return folder


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("forecast run --horizons 10000000", 2, "limit of 25,200"),
        ("forecast run --paths 1e12", 2, "limit"),
        ("forecast run --paths 1.5", 2, "whole number"),
        ("price run --maturities 1e6", 2, "limit is 100"),
        ("price run --days 1e6", 2, "limit of 100 years"),
        ("price run --draws 1e9", 2, "limit on draws is 100,000"),
        ("price run --method monte-carlo --paths 1e9", 2, "limit"),
        ("price run --maturities 30 --draws 2", 0, "Did you mean --days 30?"),
        ("simulate --model sv --params sv.yaml --periods 1000000000", 2, "limit"),
        ("simulate --model sv --params sv.yaml --periods 1e5 --periods-per-year 12", 2, "year 9999"),
        ("simulate --model ssejd --params sv.yaml --model-options {regimes:\t100000}", 2, "limited to 64"),
        ("filter sp500 --end 1951 --model sv --params sv.yaml --particles 1e11", 2, "limit"),
    ],
)
def test_a_command_refuses_or_asks(command, code, words, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main([word.replace("\t", " ") for word in command.split(" ")]) == code
    assert words in capsys.readouterr().err


def test_progress_gives_the_share_of_nested_loops_and_is_silent_on_short_work(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_WAIT", 3600)
    sej.price(*HESTON, **CALL)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "FIRST_WAIT", 0.001)
    printed = ""
    with progress.progress("Outer"):
        for i in progress.counted(range(4)):
            with progress.progress("Inner"):
                for j in progress.counted(range(5)):
                    for _ in range(10_000 if (i, j) == (2, 1) else 0):
                        if "Outer:  55%|" in (printed := printed + capsys.readouterr().err):
                            break
                        time.sleep(0.002)
    assert "Outer:  55%|" in printed and "Inner" not in printed


@pytest.mark.parametrize(
    ("work", "label"),
    [
        (lambda: sej.forecast(learned_garch(), horizons=50, paths=1000), "Forecasting"),
        (lambda: sej.simulate(*SV[:2], 500), "Simulating"),
        (lambda: sej.price(*SV, **CALL, method="monte-carlo", paths=1000), "Pricing"),
    ],
)
def test_long_work_reports_on_stderr(work, label, monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_WAIT", 1e-6)
    work()
    printed = capsys.readouterr()
    assert printed.err.startswith(f"\r{label}: ") and not printed.out
