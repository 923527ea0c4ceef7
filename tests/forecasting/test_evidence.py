"""Runs that observed a measure are ranked and averaged by the likelihood of their returns."""

import math

import numpy as np
import pytest
from scipy import special, stats

import torchsej as sej
from tests.forecasting.cases import dated, quietly
from tests.models.measures.test_measured import GARCH, LINE, SV, simulated

TABLE = simulated("sv+implied", SV | LINE, 60)[1].apply(dated)
RETURNS, OPTIONS = TABLE["return"], {"engine": "auto", "closing_check": False}


def grid_scores(sigma):
    """For `sv+implied`: the log densities of the returns, summed up to each date."""
    spread = sigma / math.sqrt(1 - 0.95**2)
    grid, width = np.linspace(-10 - 6 * spread, -10 + 6 * spread, 300, retstep=True)
    moves = stats.norm.pdf(grid, -0.5 + 0.95 * grid[:, None], sigma) * width
    belief, scores = stats.norm.pdf(grid, -10, spread) * width, []
    link = np.log(0.2) + 0.2 + 0.8 * np.log(np.sqrt(252 * np.exp(grid)) / 0.2)
    for y, index in TABLE.to_numpy():
        joint = belief @ moves * stats.norm.pdf(y, 0, np.exp(grid / 2))
        weighted = joint * stats.t.pdf(np.log(index), 125, link, 0.05 * math.sqrt(1 - 2 / 125)) ** (1 / 21)
        belief = weighted / weighted.sum()
        scores.append(math.log(joint.sum()))
    return np.cumsum(scores)


def test_a_run_with_an_index_meets_one_without_by_its_returns_likelihood():
    # The index's level is learned under a prior that is all but a point, so that a grid gives the answer.
    model = sej.get_model("sv+implied", priors=SV | LINE | {"implied_level": "Normal(0.2, 0.0001)"})
    plain = sej.get_model("garch", priors=GARCH | {"mu": "Normal(0, 0.0001)"})
    runs = {
        "index": quietly(model, RETURNS, implied=TABLE.implied, draws=64, **OPTIONS),
        "plain": quietly(plain, RETURNS, draws=32, **OPTIONS),
    }
    table, exact = sej.compare(runs), grid_scores(SV["sigma"])
    error, theirs = table.error["index"], runs["plain"].evidence.log_evidence
    assert abs(table.log_evidence["index"] - exact[-1]) < 4 * error < 0.8
    assert abs(runs["index"].log_evidence - exact[-1]) > 8 * error  # the weighted likelihood is another thing
    assert table.log_evidence["index"] == pytest.approx(sej.predictions(runs["index"]).log_score.sum())
    np.testing.assert_allclose(table.probabilities["index"], special.expit(exact - theirs), atol=error)
    weights = sej.forecast(runs, horizons=1, paths=100, seed=0).weights
    np.testing.assert_allclose(weights, table.probability)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    returns = sej.load_returns("sp500", start="2017-07", end="2018-06")
    runs = [
        quietly(sej.get_model("sv"), returns, implied="vix", seed=k, engine="auto", draws=64)
        for k in range(8)
    ]
    table = sej.compare(runs)
    print(table.iloc[:, :2], table.log_evidence.std())
    assert 0.4 < table.log_evidence.std() / math.sqrt(table.error.pow(2).mean()) < 2
