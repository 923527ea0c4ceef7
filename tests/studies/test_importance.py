from dataclasses import replace

import pytest

import torchsej as sej
from experiments.studies.importance import importance_sampled
from tests.known import SV_2007_LOG_EVIDENCE, SV_2007_PRIORS, sp500


@pytest.fixture(scope="module")
def run():
    model = sej.get_model("sv", priors=SV_2007_PRIORS)
    return sej.learn(model, sp500("2007", "2007"), draws=64, particles=128, closing_check=False, seed=0)


@pytest.mark.parametrize("shrunk", [1.0, 0.8])
def test_the_evidence_is_that_of_quadrature_even_if_the_runs_draws_are_off(run, shrunk):
    moved = replace(run, params=run.params | {"sigma": 0.05 + shrunk * (run.params["sigma"] - 0.05)})
    found = importance_sampled(moved, draws=512, particles=256, seed=1)
    assert found.error < 0.1
    assert found.log_evidence == pytest.approx(SV_2007_LOG_EVIDENCE, abs=4 * found.error)
