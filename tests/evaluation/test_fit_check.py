import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.evaluation import hard_series
from tests.forecasting.cases import Gaussian, at_garch, dated, held, quietly
from tests.known import repeated, sp500
from torchsej.cli.main import main
from torchsej.evaluation.fit_check import checked

pytestmark = pytest.mark.filterwarnings("ignore:Stale prices", "ignore::torchsej.ConvergenceWarning")
GARCH, SMALL = sej.get_model("garch"), {"draws": 64, "closing_check": False}


def normal(size=250, sd=0.01, seed=0):
    return dated(np.random.default_rng(seed).normal(0, sd, size))


def problems(returns, sd=0.01, mu=0.0):
    """Those of a fit that forecasts the same normal law for every return."""
    return " ".join(checked(at_garch(returns, mu=mu, omega=sd**2, alpha=1e-9, beta=1e-9)).problems)


def mismatches(run):
    return [text for text in run.problems if "does not match its data" in text]


@pytest.mark.parametrize("size", [1, 5, 20, 30, 60, 250, 3000])
def test_a_right_or_somewhat_wrong_forecast_is_no_problem(size):
    assert not any(problems(normal(size, seed=seed), sd) for seed in range(10) for sd in (0.008, 0.01, 0.013))


@pytest.mark.parametrize("ratio", [1 / 6, 6])
def test_a_volatility_that_is_several_times_off_is_a_problem_with_its_size_and_a_cure(ratio):
    found = problems(normal(1000), sd=0.01 / ratio)
    stated = float(found.split("the realised volatility is ")[1].split()[0])
    assert stated == pytest.approx(ratio, rel=4 * 1.17 / 250**0.5)  # the error of a median of sizes
    assert f"value at risk is {2.3263 / ratio:.3g}%" in found and "widen the priors" in found
    assert ("was breached" in found) == (ratio > 1)


def test_a_wrong_mean_shows_in_the_transforms():
    found = problems(normal(), mu=-0.015)
    assert "far from uniform" in found and "breached" not in found


def test_a_fit_that_was_right_once_is_judged_by_the_recent_returns():
    pegged_lately = dated(np.concatenate([normal(900), normal(150, 0.0001)]))
    found = problems(pegged_lately)
    assert "next 1% value at risk is 2.33%" in found and "realised volatility" not in found


def test_stale_periods_are_left_out_until_they_are_nearly_all():
    def learned(zeros):
        return quietly(GARCH, hard_series.illiquid(zeros).returns, engine="auto", **SMALL)

    assert not mismatches(run := learned(0.6)) and "stale" not in " ".join(run.problems)
    assert "Use weekly or monthly returns" in " ".join(learned(0.95).problems)


@pytest.mark.parametrize("level", [0.0, 0.001])
@pytest.mark.parametrize("name", ["garch", "sv"])
def test_a_constant_series_is_no_confident_fit(name, level):
    with pytest.warns(sej.ConvergenceWarning, match=f"constant: every return is about {level:g}\\."):
        run = sej.learn(sej.get_model(name), np.full(30, level), seed=0, max_particles=64, **SMALL)
    assert not run.converged


def test_a_constant_that_is_blurred_by_rounded_prices_is_still_constant():
    prices = (100 * np.exp(0.001 * np.arange(100))).round(2)
    assert "The series is constant" in problems(dated(np.diff(np.log(prices))))


@pytest.mark.parametrize(("method", "options"), [("resample-move", SMALL), ("pot", {})])
def test_a_prior_that_rules_out_the_data_is_a_problem_by_any_method(method, options):
    def learned(sigma):
        model = sej.get_model("switching-gbm", regimes=1, priors={"sigma_1": sigma})
        return sej.learn(model, normal(100), method=method, seed=0, **options)

    assert not mismatches(learned("Uniform(0.1, 0.3)"))
    assert "realised volatility" in mismatches(learned("Uniform(1.5, 2)"))[0]


def test_without_draws_by_date_the_filtered_states_follow_the_volatility():
    """The returns are 20 times as large in the middle, which no one state would fit."""
    returns = dated(np.concatenate([normal(40, 0.002), normal(200, 0.04, 1), normal(40, 0.002, 2)]))
    run = sej.learn(sej.get_model("switching-gbm", regimes=2), returns, method="pot", seed=0)
    calm = replace(run, states=run.states.assign(regime_q50=1.0), problems=[])
    assert not mismatches(run) and "realised volatility" in mismatches(checked(calm))[0]


def test_a_model_of_your_own_is_checked_too():
    def found(sd):
        return checked(held(Gaussian(), repeated({"mu": 0.0}, 64), normal(sd=sd))).problems

    assert not found(Gaussian.SD) and "realised volatility" in found(10 * Gaussian.SD)[0]


def test_the_verdict_is_the_same_after_an_update_and_leaves_the_global_generator_alone():
    model, before = sej.get_model("garch", priors={"omega": 0.005}), torch.get_rng_state()
    at_once = quietly(model, normal(60), **SMALL)
    updated = quietly(model, normal(60)[:50], **SMALL).update(normal(60)[50:])
    assert len(mismatches(at_once)) == 1 and updated.problems == at_once.problems
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["garch", "merton"])
@pytest.mark.parametrize(
    "ends",
    [("1986", "1987-10-16", "1987-10-19", "1987-11-30", "1988"), ("2006", "2008-10-15", "2008", "2009")],
)
def test_ordinary_misspecification_through_a_crisis_is_no_mismatch(name, ends):
    first, *lasts = ends
    run = sej.learn(sej.get_model(name), sp500(first, lasts[0]), seed=0, **SMALL)
    assert not any(mismatches(run.update(sp500(first, last))) for last in lasts)


def test_the_readers_warnings_travel_with_a_run(tmp_path, capsys):
    prices = pd.Series(100 * np.exp(normal(60).cumsum()), name="close").round(4)
    prices.iloc[10:17] = prices.iloc[10]
    prices[:40].to_csv(first := tmp_path / "first.csv")
    prices[39:50].to_csv(later := tmp_path / "later.csv")
    prices.iloc[50:] = prices.iloc[49]
    prices.to_csv(whole := tmp_path / "whole.csv")
    folder, opening = tmp_path / "run", "Stale prices: 6 returns in a row"

    def kept(notes):
        return [
            note.removeprefix("About the data: ")[: len(opening)]
            for note in notes
            if "the data" in note.lower()
        ]

    flags = ["--model", "garch", "--draws", "32", "--seed", "0", "--start", "1999", "--out", str(folder)]
    assert main(["learn", str(first), *flags]) == 0
    assert "The data begin on" in capsys.readouterr().err
    (folder / "summary.json").unlink()
    assert kept(sej.resume(folder).notes) == [opening]
    assert main(["update", str(folder), str(later)]) == 0
    assert kept(json.loads((folder / "summary.json").read_text())["notes"]) == [opening]
    assert opening in (folder / "report.html").read_text("utf-8")
    capsys.readouterr()
    assert main(["forecast", str(folder), "--paths", "100", "--horizons", "1"]) == 0
    assert opening in capsys.readouterr().out

    # A file that holds the whole series speaks for all of it, as it would in a run made at once.
    returns = sej.load_returns(whole)
    at_once = kept(quietly(GARCH, returns, **SMALL).notes)
    assert at_once == ["Stale prices: 10 returns in a ro"]
    assert (
        kept(sej.load_run(folder).update(returns).notes) == kept(sej.update(folder, whole).notes) == at_once
    )
