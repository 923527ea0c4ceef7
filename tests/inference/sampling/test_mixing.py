"""R-hat and the ESS of chains, against ArviZ."""

import math

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from torchsej.inference.sampling import mixing

SHOCKS = np.random.default_rng(0).standard_normal((4, 2001))
SLOW, FIRST = lfilter([1], [1, -0.9], SHOCKS), np.array([[1], [0], [0], [0]])
CHAINS = {
    "independent": SHOCKS,
    "slow": SLOW,
    "with rejections": SHOCKS[:, :400].repeat(5, 1),
    "one is shifted": SLOW + 2 * FIRST,
    "one is wider": SHOCKS * (1 + 2 * FIRST),
    "Cauchy, and one is shifted": SHOCKS / SHOCKS[::-1, ::-1] + 2 * FIRST,
    "drifting": SHOCKS + np.linspace(0, 2, 2001),
}


@pytest.mark.parametrize("draws", CHAINS.values(), ids=CHAINS)
def test_the_figures_are_those_of_arviz(draws):
    assert mixing.r_hat(draws) == pytest.approx(arviz.rhat(draws, method="rank"), rel=1e-9)
    # ArviZ ends the sum of the correlations half a pair later.
    assert mixing.bulk_ess(draws) == pytest.approx(arviz.ess(draws, method="bulk"), rel=0.02)
    assert mixing.tail_ess(draws) == pytest.approx(arviz.ess(draws, method="tail"), rel=0.02)


@pytest.mark.parametrize("starts", [FIRST, 0 * FIRST])
def test_chains_that_never_move_have_not_mixed(starts):
    draws = starts * np.ones(50)
    assert mixing.r_hat(draws) == math.inf and mixing.bulk_ess(draws) < 8 and mixing.tail_ess(draws) == 0
