"""Exact filters and smoothers on a grid, written in numpy from the equations, and shared test cases."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

DT = 1 / 252
SV = {"mu": 2e-4, "alpha": -0.5, "beta": 0.95, "sigma": 0.25}
JUMPS = {"jump_rate": 40.0, "jump_mean": -0.012, "jump_sd": 0.015}
DIFFUSION = {"mu": 0.05, "kappa": 8.0, "theta": 0.04, "sigma": 0.4}
CASES = {
    "sv": SV,
    "svj": SV | {"jump_prob": 0.05, "jump_mean": -0.02, "jump_sd": 0.02},
    "garch": {"mu": 3e-4, "omega": 4e-6, "alpha": 0.08, "beta": 0.88},
    "merton": {"mu": 0.05, "sigma": 0.15} | JUMPS,
    "heston": DIFFUSION | {"rho": -0.8},
    "bates": DIFFUSION | {"rho": -0.8} | JUMPS,
    "merton-sv": DIFFUSION | JUMPS,
}
#: Calm days, a crash, and a turbulent end.
RETURNS = np.random.default_rng(1).normal(size=30) * np.repeat([0.007, 0.016], 15)
RETURNS[[6, 14]] = -0.024, -0.045


def normal(x, mean, variance):
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


@dataclass
class Grid:
    """`kernel(y)` gives p(y, new state | old state) as a matrix, and by field that matrix times its mean."""

    points: np.ndarray
    first: np.ndarray
    kernel: object

    def log_likelihood(self, returns):
        law, total = self.first, 0.0
        for y in returns:
            joint = law @ self.kernel(y)[0]
            law, total = joint / joint.sum(), total + math.log(joint.sum())
        return total

    def means(self, returns, lag=0):
        days, law, means = [self.kernel(y) for y in returns], self.first, {}
        for t, (kernel, fields) in enumerate(days):
            future = np.ones(len(law))
            for later, _ in reversed(days[t + 1 : t + 1 + lag]):
                future = later @ future
            for name, weighted in fields.items():
                means.setdefault(name, []).append(law @ weighted @ future / (law @ kernel @ future))
            law = law @ kernel / (law @ kernel).sum()
        return {name: np.array(values) for name, values in means.items()}


def log_variance_grid(mu, alpha, beta, sigma, jump_prob=0.0, jump_mean=0.0, jump_sd=1.0):
    level, spread = alpha / (1 - beta), sigma / math.sqrt(1 - beta**2)
    h, step = np.linspace(level - 7 * spread, level + 7 * spread, 120, retstep=True)
    transition, v = normal(h, alpha + beta * h[:, None], sigma**2) * step, np.exp(h)

    def kernel(y):
        jumped = transition * jump_prob * normal(y, mu + jump_mean, v + jump_sd**2)
        both = jumped + transition * (1 - jump_prob) * normal(y, mu, v)
        size = (jump_mean * v + (y - mu) * jump_sd**2) / (v + jump_sd**2)
        return both, {"log_variance": both * h, "jump_probability": jumped, "jump": jumped * size}

    return Grid(h, normal(h, level, spread**2) * step, kernel)


def square_root_grid(mu, kappa, theta, sigma, rho=0.0, jump_rate=0.0, jump_mean=0.0, jump_sd=0.0, dt=DT):
    """For parameters that keep the variance off its floor. Given the count, y and the new v are normal."""
    root, step = np.linspace(0.01, 0.55, 110, retstep=True)
    new, old, width = root**2, root[:, None] ** 2, 2 * root * step
    drift = (mu - old / 2 - jump_rate * math.expm1(jump_mean + jump_sd**2 / 2)) * dt
    z = (new - old - kappa * (theta - old) * dt) / (sigma * np.sqrt(old * dt))
    transition = normal(z, 0, 1) / (sigma * np.sqrt(old * dt)) * width
    centre, unexplained = drift + rho * np.sqrt(old * dt) * z, (1 - rho**2) * old * dt
    chances = stats.poisson.pmf(np.arange(stats.poisson.isf(1e-9, jump_rate * dt) + 2), jump_rate * dt)

    def kernel(y):
        terms, jump = [], 0.0
        for n, chance in enumerate(chances):
            variance = unexplained + n * jump_sd**2
            terms.append(transition * chance * normal(y, centre + n * jump_mean, variance))
            jump = jump + terms[-1] * n * (jump_mean * unexplained + (y - centre) * jump_sd**2) / variance
        return sum(terms), {"variance": sum(terms) * new, "jump_probability": sum(terms[1:]), "jump": jump}

    spread = math.log1p(sigma**2 / (2 * kappa * theta))
    return Grid(new, normal(np.log(new), math.log(theta) - spread / 2, spread) / new * width, kernel)


def grid_of(name):
    return (log_variance_grid if name in ("sv", "svj") else square_root_grid)(**CASES[name])


def merton_terms(y, mu, sigma, jump_rate, jump_mean, jump_sd, dt=DT, terms=120):
    """The joint density of `y` and each count, along a new first axis, and the mean jump given both."""
    n = np.arange(terms).reshape(-1, *[1] * np.ndim(y + mu))
    residual = y - (mu - sigma**2 / 2 - jump_rate * np.expm1(jump_mean + jump_sd**2 / 2)) * dt
    variance = sigma**2 * dt + n * jump_sd**2
    density = stats.poisson.pmf(n, jump_rate * dt) * normal(residual, n * jump_mean, variance)
    return density, n * (jump_mean * sigma**2 * dt + residual * jump_sd**2) / variance


def repeated(params, rows):
    """Independent filters at one point, whose spread gives the Monte Carlo error."""
    return params | {"mu": torch.full((rows,), params["mu"], dtype=torch.float64)}


def assert_unbiased(log_likelihoods, exact, precision):
    """The mean likelihood is within five standard errors, which are below `precision`."""
    ratios = (log_likelihoods - exact).exp()
    error = float(ratios.std()) / math.sqrt(len(ratios))
    assert error < precision
    assert abs(float(ratios.mean()) - 1) < 5 * error + 1e-3


def assert_means(rows, exact, slack=0.0):
    """The average of independent `rows` is within six standard errors, and `slack`, of `exact`."""
    rows = np.asarray(rows, float)
    bound = 6 * rows.std(0, ddof=1) / math.sqrt(len(rows)) + slack
    np.testing.assert_array_less(np.abs(rows.mean(0) - exact), bound)


def assert_fields(means, exact):
    """The slack, 0.3% of a field's range, is for the grid and for the O(1 / M) bias of a weighted mean."""
    shared = [name for name in exact if name in means]
    assert shared
    for name in shared:
        assert_means(means[name], exact[name], 0.003 * np.ptp(exact[name]))
