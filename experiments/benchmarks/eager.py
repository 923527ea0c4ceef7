"""Filters as one would write them in plain eager torch, for the benchmarks to compare with.

They share no code with the package. Each gives the log-likelihood `[N]` of N filters of M particles.
"""

import math

import torch
from torch import Tensor


def _log_normal(x: Tensor, sd: Tensor) -> Tensor:
    return -0.5 * (x / sd) ** 2 - sd.log() - math.log(2 * math.pi) / 2


def _resample(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The likelihood's log increment, and ancestors by stratified resampling."""
    size, log_total = log_weights.shape[1], log_weights.logsumexp(1, keepdim=True)
    positions = (torch.arange(size) + torch.rand(log_weights.shape)) / size
    ancestors = torch.searchsorted((log_weights - log_total).exp().cumsum(1), positions).clamp(max=size - 1)
    return log_total[:, 0].double() - math.log(size), ancestors


def sv(returns: list[float], p: dict[str, float], shape: tuple[int, int]) -> Tensor:
    """The bootstrap filter."""
    h = p["alpha"] / (1 - p["beta"]) + p["sigma"] / math.sqrt(1 - p["beta"] ** 2) * torch.randn(shape)
    total = torch.zeros(shape[0], dtype=torch.float64)
    for y in returns:
        h = p["alpha"] + p["beta"] * h + p["sigma"] * torch.randn(shape)
        increment, ancestors = _resample(-0.5 * (math.log(2 * math.pi) + h + (y - p["mu"]) ** 2 * (-h).exp()))
        h, total = h.gather(1, ancestors), total + increment
    return total


def se_m1(returns: list[float], p: dict[str, float], shape: tuple[int, int], dt: float = 1 / 252) -> Tensor:
    """The hybrid filter of Fulop, Li and Yu (2015), A.1."""
    nu, root = p["nu"], math.sqrt(p["omega"] ** 2 + 2 * p["eta"] ** 2 / p["nu"])
    scale_up, scale_down = (root + p["omega"]) / 2 * nu, (root - p["omega"]) / 2 * nu
    k = -math.log(1 - p["omega"] * nu - p["eta"] ** 2 * nu / 2) / nu
    v1, v2, total = (
        torch.full(shape, p["theta1"]),
        torch.ones(shape),
        torch.zeros(shape[0], dtype=torch.float64),
    )
    for y in returns:
        sign, near_scale, far_scale = (1, scale_up, scale_down) if y > 0 else (-1, scale_down, scale_up)
        a, sd = dt * v2 / nu, (dt * v1).sqrt()
        far = far_scale * torch._standard_gamma(a)
        gap = sign * (y - (p["mu"] - v1 / 2 - k * v2) * dt) + far
        near = torch.where(
            torch.rand(shape) < 0.5, near_scale * torch._standard_gamma(a), gap + sd * torch.randn(shape)
        )
        log_prior = (a - 1) * near.log() - near / near_scale - a * math.log(near_scale) - a.lgamma()
        log_fit = _log_normal(gap - near, sd)
        log_weights = torch.where(near > 0, math.log(2) - torch.logaddexp(-log_prior, -log_fit), -math.inf)
        increment, ancestors = _resample(log_weights)
        v1, v2, shock, down = (
            x.gather(1, ancestors) for x in (v1, v2, sign * (gap - near), far if y > 0 else near)
        )
        shock = p["rho"] * shock + math.sqrt(1 - p["rho"] ** 2) * (dt * v1).sqrt() * torch.randn(shape)
        v1 = (v1 + p["kappa1"] * dt * (p["theta1"] - v1) + p["sigma11"] * shock + p["sigma12"] * down).clamp(
            min=1e-6
        )
        v2 = v2 + p["kappa2"] * dt * (1 - v2) + p["sigma2"] * down.clamp(min=0)
        total = total + increment
    return total
