"""A run that finds a mode late goes back for it, and is the same whether learned at once or by updates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal

import torchsej as sej
from tests.runs.cases import brief_reports
from torchsej.inference.sampling import importance

SD, PRIOR, FIRST_SEARCH = 0.01, (-0.03, 0.015), 230
SHOCKS = stats.zscore(stats.norm.ppf(np.array([1, 17, 9, 13, 5, 19, 3, 11, 7, 15]) / 20))
#: The prior leaves the positive mode next to no mass. A wider spread puts it ahead from about date 185.
SPREADS = np.where(np.arange(240) < 130, 1.0, 1.3) * SD * np.resize(SHOCKS, 240)
RETURNS = pd.Series(0.03 + SPREADS, pd.bdate_range("2000-01-03", periods=240))
OPTIONS = {"seed": 0, "draws": 128, "closing_check": False}


class TwoSigns(sej.Model):
    """The returns tell the size of `mu` by their mean, and its sign by their spread."""

    deterministic = True

    def default_priors(self):
        return {"mu": Normal(*PRIOR)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return Normal(p.mu.abs(), SD * (1 + 0.1 * p.mu.sign()))


@pytest.fixture(scope="module", autouse=True)
def _late_search():
    """Scouts go out late, and are then told where to look."""
    search = importance.search

    def late_search(population, state, target):
        if population.points.time < FIRST_SEARCH:
            return population, replace(state, next_search=FIRST_SEARCH)
        return search(population, state, target, hints=torch.tensor([[0.03]]).double())

    with pytest.MonkeyPatch.context() as patched, brief_reports():
        patched.setattr(importance, "search", late_search)
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return sej.learn(TwoSigns(), RETURNS, out=(out := tmp_path_factory.mktemp("whole")), **OPTIONS), out


def errors(posterior):
    """By date, of the log evidence against quadrature."""
    mu, spacing = np.linspace(-0.1, 0.1, 4000, retstep=True)
    laws = stats.norm(abs(mu), SD * (1 + 0.1 * np.sign(mu)))
    joint = laws.logpdf(posterior.returns.to_numpy()[:, None]).cumsum(0) + stats.norm.logpdf(mu, *PRIOR)
    return posterior.evidence.log_evidence - special.logsumexp(joint, 1, spacing)


def test_the_dates_that_lacked_the_mode_are_learned_again_and_a_note_says_so(whole):
    posterior = whole[0]
    assert errors(posterior).abs().max() < 4 / np.sqrt(posterior.evidence.ess.min())
    again = posterior.evidence.learned_again_at.dropna()
    # The positive mode has 3% of the other's mass on date 158, and gains a factor of 1.15 a date.
    assert (again == FIRST_SEARCH).all() and abs(FIRST_SEARCH - len(again) - 158) < 8
    assert any(f"from {again.index[0]:%Y-%m-%d} were learned again" in note for note in posterior.notes)


def test_an_update_rewrites_the_folders_tables_as_learning_at_once_does(whole, tmp_path):
    before = sej.learn(TwoSigns(), RETURNS[:220], out=tmp_path, **OPTIONS)
    assert errors(before).iloc[-1] < -3 and "learned_again_at" not in before.evidence
    after = sej.update(tmp_path, RETURNS, model=TwoSigns())
    assert after.notes == whole[0].notes
    for name in ("parameters", "states", "evidence", "forecasts"):
        assert (tmp_path / f"{name}.csv").read_bytes() == (whole[1] / f"{name}.csv").read_bytes(), name
