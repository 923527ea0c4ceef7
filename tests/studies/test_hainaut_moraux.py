import pytest
import torch

import torchsej as sej
from experiments.studies.hainaut_moraux import points
from experiments.studies.hainaut_moraux.points import daily_transitions, printed_params
from experiments.studies.tables import read_printed
from tests.studies.cases import figures, learned, study, table

PAPER = "hainaut-moraux"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """With the runs of one regime or no jumps. The slow tests have the other runs and parts."""
    out, parts = tmp_path_factory.mktemp("out"), ("data", "estimates", "states", "intensity", "smiles")
    assert study(PAPER, out, "--runs", "switching-gbm-pot", "sejd", "--only", *parts) == 0
    return out


def test_the_estimates_are_the_runs(out):
    assert figures(out) == {f"figure-{n}" for n in (2, 4, 5, 6, 9)}
    gbm = learned(out, "switching-gbm-pot")
    drift = gbm["mu_3"] - gbm["sigma_3"] ** 2 / 2
    assert table(out, "estimates/table-5").ours["mu_3"] == pytest.approx(drift)
    assert table(out, "estimates/table-8")["mean: ours"].to_dict() == pytest.approx(learned(out, "sejd"))
    fit = table(out, "estimates/fit")
    assert fit.loc[5, "log-likelihood: ours"] > fit.loc[5, "log-likelihood: at printed"]
    assert fit.loc[8, "AIC: ours"] == pytest.approx(16 - 2 * fit.loc[8, "log-likelihood: ours"])


@pytest.mark.slow
def test_the_two_filters_estimate_one_likelihood_and_ours_is_quieter(tmp_path):
    assert study(PAPER, tmp_path, "--only", "noise") == 0
    noise = table(tmp_path, "noise/table-3")
    assert noise.loc[1500, "mean: ours"] == pytest.approx(noise.loc[1500, "mean: bootstrap"], abs=0.3)
    assert noise["sd: ours"].mean() < noise["sd: bootstrap"].mean()


def test_table_11_and_the_limits_are_the_known_answers(out):
    counts = table(out, "intensity/table-11")
    assert list(counts["regime 3: ours"][:4]) == pytest.approx([0.1512, 0.5378, 1.1010, 1.7225], abs=1e-3)
    assert counts["regime 1: times factorial"]["2"] == pytest.approx(
        counts["regime 1: printed"]["2"], abs=0.02
    )
    assert list(table(out, "intensity/long-run").ours) == pytest.approx([12.74622, 18.68725], abs=1e-4)


@pytest.mark.parametrize(("number", "call"), [(13, 1.873481), (14, 4.186233)])
def test_the_smiles_are_those_of_the_known_prices(out, number, call):
    found = table(out, f"smiles/table-{number}", 2)
    known = 100 * float(sej.implied_volatility(call, spot=100, strike=105, maturity=0.25, rate=0.01))
    assert found.loc[(105, 3), "implied volatility: ours"] == pytest.approx(known, abs=1e-3)
    assert (found["no clustering: ours"] < 0).all()


def test_the_printed_rates_and_probabilities_agree():
    rates = {name: torch.tensor([x]) for name, x in printed_params(9).items()}
    printed = read_printed(points.__file__, "table-10")["mean"]
    found = {name: float(x) for name, x in daily_transitions(rates).items()}
    assert found == pytest.approx(printed.filter(like="p_").to_dict(), abs=4e-4)


def test_table_5s_drifts_are_those_of_the_log_price():
    returns = sej.load_returns("sp500", start="2000-05-12", end="2016-05-10")
    found = sej.ParticleFilter(sej.get_model("switching-gbm"))(returns, printed_params(5)).log_likelihood
    assert float(found) == pytest.approx(12844, abs=0.5)


@pytest.mark.slow
def test_the_whole_quick_study(tmp_path, capsys):
    assert study(PAPER, tmp_path) == 0
    assert "Skipped" not in capsys.readouterr().out
    assert figures(tmp_path) == {f"figure-{n}" for n in (1, 2, 4, 5, 6, 8, 9)}
    for number in range(5, 11):
        assert table(tmp_path, f"estimates/table-{number}").filter(like="ours").iloc[:, 0].notna().all()
    recovered = table(tmp_path, "recovery/table-12")["PMCMC: ours"].drop("log-likelihood")
    assert recovered.to_dict() == pytest.approx(learned(tmp_path, "recovery-ssejd"))
