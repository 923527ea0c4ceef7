import math

import pandas as pd
import pytest

import torchsej as sej
from experiments.studies.lopes_polson.crisis import read_levels
from experiments.studies.lopes_polson.units import printed_params, to_percent
from tests.studies.cases import figures, learned, study, table, write_prices

DAYS = pd.bdate_range("2007-01-03", "2007-12-31", name="date")
LEVELS = pd.Series([10 + day.day_of_year / 10 for day in DAYS], DAYS, name="close")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """With a stand-in for the VIX, and no other download."""
    data, out = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("out")
    LEVELS.to_csv(data / "vix.csv")
    assert study("lopes-polson", out, "--data", data) == 0
    return out


def test_the_estimates_are_the_runs_in_percent(out):
    sv, svj, garch = (learned(out, f"sp500-{model}") for model in ("sv", "svj", "garch"))
    first, second = (table(out, f"estimates/table-{n}", 2)["mean: ours"] for n in (1, 2))
    assert first["sp500", "alpha_v"] == pytest.approx(
        sv["alpha"] + (1 - sv["beta"]) * math.log(1e4), abs=1e-5
    )
    assert second["sp500", "mu_z"] == pytest.approx(100 * svj["jump_mean"])
    assert table(out, "estimates/table-3").loc["sp500", "gamma_v: ours"] == pytest.approx(garch["alpha"])
    assert first["ndx"].isna().all()


def test_table_4_reproduces_at_the_printed_parameters(out):
    gaps = table(out, "crisis/table-4-gaps")["at printed, largest"]
    assert gaps["sp500 sv"] < 0.7 and gaps["sp500 svj"] < 1.4
    assert table(out, "crisis/table-4").loc[15, "vix: ours"] == pytest.approx(LEVELS["2007-08-15"])
    factors = table(out, "crisis/bayes-factors", 2).loc["S&P 500", "the printed parameters"]
    assert factors["02-26"] < 0 and factors["02-27"] > 5


def test_the_page_shows_the_figures_and_names_what_was_skipped(out):
    assert figures(out) == {f"figure-{n}" for n in (3, 4, 5, 6)}
    page = (out / "index.html").read_text("utf-8")
    assert "vxn.csv" in page and "ndx.csv" in page and "xlf.csv" in page


@pytest.mark.slow
def test_the_quick_study_with_every_series(tmp_path, capsys):
    for name in ("ndx", "xlf"):
        write_prices(tmp_path / "data" / f"{name}.csv", sej.load_returns("nasdaq", start="2005", end="2007"))
    for name in ("vix", "vxn"):
        LEVELS.to_csv(tmp_path / "data" / f"{name}.csv")
    assert study("lopes-polson", tmp_path / "out", "--data", tmp_path / "data") == 0
    assert "Skipped" not in capsys.readouterr().out
    assert figures(tmp_path / "out") == {f"figure-{n}" for n in range(1, 7)}
    assert table(tmp_path / "out", "crisis/table-4").notna().all(axis=None)


def test_printed_parameters_convert_to_decimal_and_back():
    params = printed_params("xlf", "svj")
    assert params["alpha"] / (1 - params["beta"]) == pytest.approx(-0.0044 / 0.0272 - math.log(1e4))
    assert list(to_percent(params).values()) == pytest.approx(
        [-0.0044, 0.9728, 0.0472, 0.0026, -3.2676, 0.8983]
    )


def test_levels_are_read_as_cboe_and_fred_serve_them(tmp_path):
    cboe = pd.DataFrame({"OPEN": 1.0, "CLOSE": LEVELS}).rename_axis("DATE")
    cboe.to_csv(tmp_path / "cboe.csv", date_format="%m/%d/%Y")
    LEVELS.rename("VXNCLS").astype(object).mask(DAYS == "2007-07-04", ".").to_csv(tmp_path / "fred.csv")
    assert read_levels(tmp_path / "cboe.csv").to_dict() == pytest.approx(LEVELS.to_dict())
    assert read_levels(tmp_path / "fred.csv").to_dict() == pytest.approx(LEVELS.drop("2007-07-04").to_dict())


@pytest.mark.parametrize(
    ("text", "message"),
    [("date,a,b\n2007-08-01,1,2\n", "one named close"), ("date,close\n2001-01-02,20\n", "August 2007")],
)
def test_an_unusable_index_is_refused(tmp_path, text, message):
    (tmp_path / "vix.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_levels(tmp_path / "vix.csv")
