"""Known parameters, exact answers, and the Monte Carlo comparison that the tests share."""

import math
from functools import cache

import numpy as np
import torch
from scipy import stats

import torchsej as sej

SE_NAMES = ("mu", "kappa1", "theta1", "sigma11", "rho", "sigma12", "omega", "eta", "nu", "kappa2", "sigma2")
SE_PAPER = dict(
    zip(SE_NAMES, (0.043, 6.015, 0.017, 0.317, -0.611, 0.51, -0.057, 0.021, 0.684, 9.789, 79.85), strict=True)
)
SE_BETTER = dict(
    zip(SE_NAMES, (0.05, 17.5, 0.009, 0.312, -0.69, 0.88, -0.05, 0.025, 0.26, 8.8, 99), strict=True)
)
SE_MEAN = dict(
    zip(SE_NAMES, (0.05, 17.3, 0.0092, 0.312, -0.685, 0.89, -0.05, 0.024, 0.27, 8.5, 98), strict=True)
)
SV_2007 = {"mu": 0.0, "alpha": -0.5, "beta": 0.95, "sigma": 0.2}
SV_2007_LOG_LIKELIHOOD = 816.5415

# With sigma uniform on (0.05, 0.5) and the rest as in SV_2007, by quadrature.
SV_2007_PRIORS = {**SV_2007, "sigma": "Uniform(0.05, 0.5)"}
SV_2007_LOG_EVIDENCE, SV_2007_SIGMA_MEAN, SV_2007_SIGMA_SD = 816.761, 0.2934, 0.0574


@cache
def _sp500():
    return sej.load_returns("sp500", start="1980-01-03")


def sp500(start, end):
    return _sp500()[start:end].copy()


def repeated(params, count):
    return {name: torch.full((count,), float(value), dtype=torch.float64) for name, value in params.items()}


def log_mean_likelihood(estimates):
    """The log of the mean of unbiased likelihood estimates, and its standard error."""
    ratios = (estimates - estimates.max()).exp()
    return float(estimates.max() + ratios.mean().log()), float(ratios.std() / ratios.mean()) / math.sqrt(
        len(ratios)
    )


def assert_unbiased(estimates, exact, exact_error=1e-3):
    value, error = log_mean_likelihood(estimates)
    assert abs(value - exact) < 4 * error + exact_error, (value, exact, error)


def assert_mean(draws, exact, exact_error=0.0):
    draws = torch.as_tensor(draws, dtype=torch.float64).flatten()
    error = float(draws.std()) / math.sqrt(len(draws))
    assert abs(float(draws.mean()) - float(exact)) <= 4 * error + exact_error, (
        float(draws.mean()),
        exact,
        error,
    )


def sv_grid_filter(returns, mu, alpha, beta, sigma, points=600):
    """By quadrature: the log-likelihood increments, the grid, and each day's filtered probabilities."""
    level, spread = alpha / (1 - beta), sigma / math.sqrt(1 - beta**2)
    grid = np.linspace(level - 8 * spread, level + 8 * spread, points)
    moves = stats.norm.pdf(grid, alpha + beta * grid[:, None], sigma) * (grid[1] - grid[0])
    belief = stats.norm.pdf(grid, level, spread) * (grid[1] - grid[0])
    increments, beliefs = [], []
    for density in stats.norm.pdf(np.asarray(returns)[:, None], mu, np.exp(grid / 2)):
        joint = belief @ moves * density
        belief = joint / joint.sum()
        increments.append(math.log(joint.sum()))
        beliefs.append(belief)
    return np.array(increments), grid, np.array(beliefs)
