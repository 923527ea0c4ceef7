"""SE-M1 on the S&P 500 under the priors of Fulop, Li and Yu."""

from pathlib import Path

import pytest
import yaml

import torchsej as sej
from tests.known import sp500

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"

#: The log evidence, and the mean and sd of kappa1, from large importance samples over a separately written
#: filter. A second mode, with fast mean reversion, holds a fifth of the mass in mid-2007 and later all.
BY_DATE = {
    "1982": (2417.8, 7.1, 3.7),
    "1987": (6606.7, 9.0, 3.1),
    "1989": (8291.6, 9.1, 2.9),
    "1995": (13741.0, 4.3, 1.3),
    "2002": (19109.9, 4.5, 1.5),
    "2007-06": (23088.0, 7.0, 6.0),
    "2007": (23467.2, 11.3, 7.4),
    "2008-06": (23830.5, 12.1, 7.6),
    "2008-09": (23986.7, 17.4, 4.8),
    "2008": (24090.3, 16.6, 3.4),
    "2010": (25600.2, 18.6, 3.6),
    "2012": (27217.2, 19.3, 3.5),
}
MEANS = [0.05, 17.3, 0.0092, 0.312, -0.685, 0.89, -0.05, 0.024, 0.27, 8.5, 98]
SDS = [0.022, 2.6, 0.0013, 0.028, 0.05, 0.14, 0.011, 0.008, 0.08, 2, 16]


def learn(name, start, **options):
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    model = sej.get_model(name, priors=config["priors"])
    return sej.learn(model, sp500(start, "2012"), **{"seed": 0, "draws": config["draws"]} | options)


@pytest.fixture(scope="module")
def posterior():
    return learn("se-m1", "1980")


def test_se_m1_is_right_on_every_date(posterior):
    for date, (log_evidence, mean, sd) in BY_DATE.items():
        assert abs(posterior.evidence.log_evidence[:date].iloc[-1] - log_evidence) < 0.6, date
        assert abs(posterior.parameters.kappa1_mean[:date].iloc[-1] - mean) < sd / 2, date
    assert posterior.converged and abs(posterior.log_evidence - BY_DATE["2012"][0]) < 0.6
    assert posterior.evidence.ess.min() >= 50 and 1 / posterior.weights.square().sum() >= 400
    assert ((posterior.summary()["mean"] - MEANS).abs() < SDS).all()


def test_se_m1_keeps_to_its_budget_of_steps(posterior):
    assert posterior.particle_steps <= 3.5e10


@pytest.mark.parametrize(("name", "known"), [("se-m2", 27185.5), ("se-m3", 27193.3), ("se-m4", 27180.5)])
def test_the_restricted_models_converge(name, known):
    """The known values come from searches near the paper's estimates, so the true ones may be higher."""
    posterior = learn(name, "1980")
    assert posterior.converged and posterior.log_evidence > known - 1 and posterior.particle_steps <= 5e10


def test_se_m1_converges_on_the_years_of_the_crisis_with_default_settings():
    assert sej.learn(sej.get_model("se-m1"), sp500("2007", "2012"), seed=0).converged


def test_there_a_sampler_that_is_held_to_a_small_m_says_that_it_failed():
    with pytest.warns(sej.ConvergenceWarning, match="Not converged"):
        assert not learn("se-m1", "2007", particles=4, max_particles=4).converged
