import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.known import assert_mean
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import GaussianMixture, StudentT, normals


def test_a_mixture_finds_two_modes_and_its_draws_follow_its_density():
    generator = torch.Generator().manual_seed(0)
    z = normals(600, 2, generator)
    z[:150, 0] += 9
    mixture = GaussianMixture.fit(z, torch.full((600,), 1 / 600, dtype=torch.float64))
    assert float(mixture.shares[mixture.means[:, 0] > 4.5].sum()) == pytest.approx(0.25, abs=0.01)
    mixture = mixture.with_tails()
    draws = mixture.sample(50_000, generator)
    other = torch.tensor(stats.multivariate_normal([0, 0], 0.5).logpdf(draws))
    assert_mean((other - mixture.log_density(draws)).exp(), 1.0)


def test_the_t_is_scipys():
    mean, scale = torch.tensor([1.0, -2.0]).double(), torch.tensor([[2.0, 0.9], [0.9, 1.0]]).double()
    proposal = StudentT(mean, scale)
    draws = proposal.sample(20_000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(
        proposal.log_density(draws), stats.multivariate_t(mean, scale, 6).logpdf(draws)
    )
    assert stats.kstest(draws.sum(1), stats.t(6, -1, 4.8**0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "maps", [("plain", "plain", "logit", "log"), *(("plain",) * 3 + (x,) for x in ("root", "fourth root"))]
)
def test_coordinates_invert_and_their_jacobian_is_autograds(maps):
    model = sej.get_model("sv", priors={"beta": "Uniform(0.5, 0.9)"})
    theta = torch.stack(list(model.sample_prior(500, seed=0).values()), 1)
    bounds = torch.tensor([[-np.inf, np.inf], [-np.inf, np.inf], [0.5, 0.9], [0, np.inf]]).double()
    fitted = Coordinates.fit(bounds, theta, torch.full((500,), 1 / 500, dtype=torch.float64))
    assert fitted.maps[3] == "log"  # the prior is log-normal
    coordinates = Coordinates(maps, fitted.origin, fitted.unit)
    z = coordinates.forward(theta).requires_grad_()
    torch.testing.assert_close(coordinates.inverse(z), theta)
    (slopes,) = torch.autograd.grad(coordinates.inverse(z).sum(), z)
    torch.testing.assert_close(coordinates.log_jacobian(z), slopes.log().sum(1))


@pytest.mark.parametrize("step", [0.2, 0.7, 1.0])
def test_a_crank_nicolson_move_is_reversible_under_its_t(step):
    law = StudentT(torch.tensor([1.0, -2.0]).double(), torch.tensor([[2.0, 0.9], [0.9, 1.0]]).double())
    generator = torch.Generator().manual_seed(0)
    before = law.sample(40_000, generator)
    after = law.refresh(before, torch.full((40_000, 1), step).double(), generator)
    assert stats.kstest(after.sum(1), stats.t(6, -1, 4.8**0.5).cdf).pvalue > 1e-3
    was, now = (torch.stack([x[:, 0].abs() > 4, x[:, 1] < -2]).double() for x in (before, after))
    assert_mean(was[0] * now[1] - now[0] * was[1], 0.0)


@pytest.mark.parametrize("dimension", [4, 40])
def test_a_regression_finds_a_normal_law_beyond_its_rows_despite_noise(dimension):
    generator, unit = torch.Generator().manual_seed(0), torch.eye(dimension, dtype=torch.float64)
    mean, scale = 2.5 * unit[0], unit + unit[0].diag() - 0.5 * unit[1].diag()
    if dimension == 4:  # with many parameters, correlations are left alone
        scale[2, 3] = scale[3, 2] = 0.4
    law = StudentT(0 * mean, unit, 50)
    z = law.sample(4000, generator)
    noise = torch.randn(len(z), generator=generator, dtype=z.dtype)
    heights = torch.distributions.MultivariateNormal(mean, scale).log_prob(z) + noise
    found = law.regressed(z, heights, torch.full_like(heights, 1 / len(z)))
    # A curvature has an sd of 0.022, and so the first variance one of 0.09 and the first mean one of 0.12.
    assert (found.mean - mean).abs().max() < 0.4 and (found.scale - scale).abs().max() < 0.3
