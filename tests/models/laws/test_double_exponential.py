import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from torchsej import Params
from torchsej.models.laws.double_exponential import NoisyJump, absolute_moment, psi


def sizes(p=0.36, rho_plus=72.38, rho_minus=-58.34, dtype=torch.float64):
    values = {"p": p, "rho_plus": rho_plus, "rho_minus": rho_minus}
    return Params({name: torch.tensor(value, dtype=dtype) for name, value in values.items()})


def expectation(function):
    up = integrate.quad(lambda j: function(j) * 0.36 * stats.expon.pdf(j, scale=1 / 72.38), 0, 1)[0]
    return up + integrate.quad(lambda j: function(-j) * 0.64 * stats.expon.pdf(j, scale=1 / 58.34), 0, 1)[0]


def test_transform_and_moments_match_quadrature():
    assert psi(sizes(), 3.0, 7.0) == pytest.approx(expectation(lambda j: np.exp(3 * j + 7 * abs(j))))
    assert absolute_moment(sizes(), 1) == pytest.approx(expectation(abs))
    assert absolute_moment(sizes(), 2) == pytest.approx(expectation(np.square))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-0.9, 0.9), st.floats(1e-4, 0.1), st.floats(1.5, 500), st.floats(0.5, 500))
def test_densities_match_the_exponentially_modified_normal(x, sd, up, down):
    expected_up = np.log(0.36) + stats.exponnorm.logpdf(x, 1 / (up * sd), scale=sd)
    expected_down = np.log(0.64) + stats.exponnorm.logpdf(-x, 1 / (down * sd), scale=sd)
    jump = np.logaddexp(expected_up, expected_down)
    expected = np.logaddexp(np.log(0.9) + stats.norm.logpdf(x, scale=sd), np.log(0.1) + jump)
    for dtype, tolerance in ((torch.float64, 1e-8), (torch.float32, 2e-5)):
        value, scale, chance = torch.tensor([x, sd, 0.1], dtype=dtype)
        noisy = NoisyJump(sizes(0.36, up, -down, dtype), value, scale)
        log_density = float(noisy.log_scale + noisy.density(chance).log())
        assert log_density == pytest.approx(expected, rel=tolerance, abs=tolerance)
        assert float(noisy.up / (noisy.up + noisy.down)) == pytest.approx(
            np.exp(expected_up - jump), abs=1e-4
        )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("cut", [-40, -3, -0.2, 0, 0.7, 5, 13.9, 14.1, 300])
def test_sizes_are_the_quantiles_of_a_truncated_normal(cut, side, dtype):
    sd, uniform = 0.01, np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 0.99])
    x = side * sd * ((72.38 if side > 0 else 58.34) * sd - cut)
    noisy = NoisyJump(sizes(dtype=dtype), *torch.tensor([x, sd], dtype=dtype))
    drawn = noisy.draw(torch.tensor(side > 0), torch.tensor(uniform, dtype=dtype))
    expected = side * sd * (stats.truncnorm.isf(uniform, cut, np.inf) - cut)
    np.testing.assert_allclose(drawn, expected, rtol=2e-3, atol=5e-6 * sd)
