import csv
import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.forecasting.cases import Gaussian, dated, held
from tests.known import sp500
from tests.report.cases import COLUMN, FILE, Page, learn, write_prices
from torchsej.messages import DataNote
from torchsej.report import findings, sections

SECTIONS = [
    "Prior and posterior",
    "Learning over time",
    "The long run",
    "States",
    "With hindsight",
    "Backtest",
    "Diagnostics",
]


def page_of(run):
    return Page((run / "report.html").read_text("utf-8"))


def table_of(run, name):
    return pd.read_csv(run / f"{name}.csv", index_col="date", parse_dates=True)


def assert_all_numbers_are_numbers(page):
    assert not re.search(r"\b(nan|inf|None)\b", page.text.replace("high=inf", ""))
    assert all(re.fullmatch(r"[MZh\d ,.-]+", found["d"]) for tag, found in page.tags if tag == "path")


def test_the_page_needs_nothing_but_itself(crash):
    page, html = page_of(crash), (crash / "report.html").read_text("utf-8")
    assert not {tag for tag, _ in page.tags} & {"script", "link", "img", "iframe", "object", "image"}
    assert not {name for _, found in page.tags for name in found} & {"src", "href", "xlink:href"}
    assert not re.search(r"https?:|url\(|@import", html)
    assert_all_numbers_are_numbers(page)


def test_the_findings_come_first_and_are_those_of_the_tables(crash):
    text, states, judged = page_of(crash).text, table_of(crash, "states"), table_of(crash, "forecasts")[17:]
    topics = ["Volatility now", "Tomorrow's risk", "Largest jumps", "Can the sampler be trusted?", *SECTIONS]
    places = [text.index(topic) for topic in topics]
    assert places == sorted(places)
    assert f"Volatility now {states.volatility_mean.iloc[-1]:.1%} a year On 1987-11-30" in text
    assert re.search(r"Largest jumps -22\.9% on 1987-10-19 .*? 1987-10-19 -22\.9% -2\d\.\d%", text)
    count = int((judged["return"] < -judged.value_at_risk_01).sum())
    assert f"{count} breaches, 0.7 expected" in text and f"{len(judged)} forecasts" in text
    assert f"log evidence is {json.loads((crash / 'summary.json').read_text())['log_evidence']:.2f}" in text
    tomorrow = sej.forecast(sej.load_run(crash), horizons=1, paths=100, seed=0).value_at_risk_01[1]
    assert f"{tomorrow:.2%} value at risk" in text


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_the_folder_alone_gives_the_same_page(crash):
    written = (crash / "report.html").read_bytes()
    (crash / "report.html").unlink()
    sej.resume(crash)
    assert (crash / "report.html").read_bytes() == written


def test_the_chance_of_a_jump_is_drawn_with_hindsight(crash):
    hindsight = (crash / "report.html").read_text("utf-8").partition("With hindsight")[2]
    depths = np.array(
        re.findall(r",(\d+)", re.search(r'Chance of a jump.*?class="line" d="(.*?)"', hindsight, re.S)[1]),
        int,
    )
    chances = pd.Series(1.05 * (1 - depths / 1000), table_of(crash, "states").index)
    assert chances["1987-10-19"] == pytest.approx(1, abs=0.01) and chances[:"1987-09"].mean() < 0.3


def test_the_names_of_a_file_and_its_column_stay_text(crash):
    page = page_of(crash)
    assert f"merton on {FILE}" in page.text and f"returns of {COLUMN}" in page.text
    assert not {tag for tag, _ in page.tags} & {"img", "script"}
    tables = list(crash.glob("*.csv"))
    cells = {cell for path in tables for row in csv.reader(path.read_text().splitlines()) for cell in row}
    assert len(tables) == 5 and not [cell for cell in cells if re.match(r"[=+@]|-(?![\d.]|inf)", cell)]


class Named(Gaussian):
    observed = ("=1+1<b>", "@A1")

    def observation(self, p, state):
        return torch.distributions.Normal(p.mu[..., None].expand(-1, -1, 2), self.SD)

    def derived(self, p, state):
        return {"-x<i>": p.mu}


def test_the_names_of_a_models_own_columns_stay_text(tmp_path):
    pd.DataFrame(dict.fromkeys(Named.observed, sp500("2008-01", "2008-01-15"))).to_csv(tmp_path / "data.csv")
    run = learn(tmp_path / "data.csv", tmp_path / "run", "--model", f"{__name__}:Named", "--draws", "32")
    page = page_of(run)
    assert "=1+1<b>" in page.text and "-x<i>" in page.text
    assert not {tag for tag, _ in page.tags} & {"b", "i"}
    assert list(table_of(run, "returns")) == ["'=1+1<b>", "'@A1"] and "'-x<i>_mean" in table_of(run, "states")


@pytest.mark.parametrize(
    ("returns", "words", "expected"),
    [
        (sp500("2008-01-03", "2008-01-04"), ["--draws", "16"], "too short a record"),
        (sp500("2007", "2008").resample("ME").sum(), ["--draws", "16"], "The next period's risk"),
        (
            sp500("2008-01", "2008-01-15"),
            ["--method", "pmmh", "--warmup", "20", "--iterations", "8"],
            r"be trusted\? No .* under the parameters learned from the whole sample.* no forecasts by date",
        ),
    ],
    ids=["one return", "monthly", "a chain that is too short"],
)
def test_other_runs_say_what_they_can(returns, words, expected, tmp_path):
    data = write_prices(tmp_path / "prices.csv", returns)
    page = page_of(learn(data, tmp_path / "run", "--model", "garch", "--engine", "torch", *words))
    assert re.search(expected, page.text) and "This model reports no jumps" in page.text
    assert_all_numbers_are_numbers(page)


@pytest.mark.parametrize(
    ("changes", "words", "alarming"),
    [
        ({}, "within chance.$", False),
        ({"breaches_01": 25, "kupiec_p_01": 0.001}, "too many", True),
        ({"breaches_01": 2, "kupiec_p_01": 0.002}, "too few", True),
        ({"independence_p_01": 0.01}, "in clusters", True),
        ({"berkowitz_p": 0.001}, "fail a test of calibration", False),
    ],
)
def test_the_track_record_says_what_the_tests_found(changes, words, alarming):
    tests = dict.fromkeys(["kupiec_p_01", "independence_p_01", "uniformity_p", "berkowitz_p"], 0.5)
    finding = findings.track_record(pd.DataFrame(index=range(1000)), tests | {"breaches_01": 10} | changes)
    assert re.search(words, finding.text) and finding.alarming == alarming


@pytest.mark.parametrize("shares", [{"jump": 1}, {"jump_up": -0.5, "jump_down": 1.5}])
def test_the_parts_of_a_return_add_up_as_they_are_shown(shares):
    returns, jumps = dated([-0.1276, 0.0894, np.nan, -0.0]), np.array([-0.1884, 0.0016, -0.3, -0.3])
    states = pd.DataFrame({f"{name}_mean": share * jumps for name, share in shares.items()}, returns.index)
    finding = findings.largest_jumps(returns, states)
    assert finding.headline == f"-12.8% on {returns.index[0]:%Y-%m-%d}"
    assert [row[1:] for row in finding.rows[:3]] == [
        ("log return", "jump", "drift and diffusion"),
        ("-12.8%", "-18.8%", "+6.0%"),
        ("+8.9%", "+0.2%", "+8.7%"),
    ]
    assert len(finding.rows) == 3


def test_a_point_estimate_repeats_the_notes_about_its_data_alone():
    notes = ["About the method.", DataNote("Prices are stale.")]
    summary = {"log_evidence": None, "problems": [], "notes": notes, "parameters": {"mu": {"sd": 0.0}}}
    text = findings.trust(summary, SimpleNamespace(notes=notes)).text
    assert notes[1] in text and notes[0] not in text


@pytest.mark.parametrize("name", ["heston", "heston+implied"])
def test_the_evidence_of_a_run_with_measures_is_said_to_include_them(name):
    summary = {"log_evidence": 1.0, "problems": ["A problem."]}
    run = SimpleNamespace(model=sej.get_model(name), log_evidence=None, diagnostics={})
    assert ("weighted likelihood" in findings.trust(summary, run).text) == ("+" in name)


def test_a_run_is_trusted_without_a_caveat_only_after_its_closing_check():
    summary = {"log_evidence": 1.0, "problems": [], "notes": [], "parameters": {"mu": {"sd": 1.0}}}
    checked, unchecked = ({"diagnostics": {"closing_check": check}} for check in ({"ess": 50}, None))
    assert findings.trust(summary | checked, None).headline == "Yes"
    assert "No closing check" in findings.trust(summary | unchecked, None).text


def test_prior_and_posterior_are_drawn_as_densities_on_one_scale():
    sd = Gaussian.PRIOR_SD / 2
    mu = torch.tensor(stats.norm.ppf((np.arange(4096) + 0.5) / 4096, scale=sd))
    (chart,) = sections.prior_and_posterior(held(Gaussian(), {"mu": mu}, dated([0.0])))
    after, before = (np.array(re.findall(r",(\d+)", path), float) for _, path in chart.marks)
    # Smoothing adds 3.6% of the posterior's variance to both, and the prior's peak has an error of 2.6%.
    assert (1000 - after.min()) / (1000 - before[60:68].mean()) == pytest.approx(1.97, rel=0.1)
