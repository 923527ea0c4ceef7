"""SE-M1 on the S&P 500 under the priors of Fulop, Li and Yu."""

from pathlib import Path

import pytest
import yaml

import torchsej as sej
from tests.known import sp500

pytestmark = pytest.mark.slow

CONFIG = yaml.safe_load((Path(__file__).parents[2] / "configs" / "se-m1.yaml").read_text())

# From adaptive importance sampling over separately written filters.
LOG_EVIDENCE = 27216.3
MEANS = 0.05, 17.3, 0.0092, 0.312, -0.685, 0.89, -0.05, 0.024, 0.27, 8.5, 98
SDS = 0.022, 2.6, 0.0013, 0.028, 0.05, 0.14, 0.011, 0.008, 0.08, 2, 16


def learn(start, **options):
    model = sej.get_model("se-m1", priors=CONFIG["priors"])
    configured = {name: CONFIG[name] for name in ("seed", "draws", "max_noise")}
    return sej.learn(model, sp500(start, "2012"), **configured | options)


def test_the_full_sample_reaches_the_main_mass():
    posterior = learn("1980")
    assert posterior.converged and abs(posterior.log_evidence - LOG_EVIDENCE) < 2
    assert ((posterior.summary()["mean"] - MEANS).abs() < SDS).all()
    assert posterior.particle_steps <= 2.5e11


def test_on_a_hard_window_a_sampler_held_to_a_small_m_says_that_it_failed():
    with pytest.warns(sej.ConvergenceWarning, match="Not converged"):
        posterior = learn("2007", particles=256, max_particles=256)
    assert not posterior.converged and posterior.evidence.acceptance.min() < 0.1
