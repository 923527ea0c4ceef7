"""Payoffs on simulated paths, and their means with a martingale control."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsej.pricing.contracts import Prices, positive
from torchsej.pricing.simulation.paths import Paths
from torchsej.progress import counted
from torchsej.spelling import require_known

#: From the paths and one strike, what each path pays at each maturity: `[N, maturities, paths]`.
Payoff = Callable[[Paths, float], Tensor]

_BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


def named_payoff(name: str, sign: float, barrier: Any) -> Payoff:
    """A built-in payoff, for a call if `sign` is 1 and a put if it is -1."""
    require_known("payoff", name, ("european", "digital", "asian", *_BARRIERS))
    if (name in _BARRIERS) != (barrier is not None):
        raise ValueError(f"barrier= goes with the payoffs {', '.join(_BARRIERS)}, and they need it.")
    level = None if barrier is None else positive("barrier", barrier)
    if level is not None and level.numel() != 1:
        raise ValueError(f"barrier must be one number, not {level.numel()}.")

    def payoff(paths: Paths, strike: float) -> Tensor:
        gain = sign * ((_monitored(paths.average) if name == "asian" else paths.terminal) - strike)
        if name == "digital":
            return (gain > 0).to(gain.dtype)
        if level is None:
            return gain.clamp(min=0)
        up, at = name.startswith("up"), float(level)
        hit = _monitored(paths.maximum) >= at if up else _monitored(paths.minimum) <= at
        return gain.clamp(min=0) * (hit if name.endswith("in") else ~hit)

    return payoff


def estimate(paths: Paths, strikes: Tensor, payoff: Payoff, control: bool) -> Prices:
    """With `control`, each payoff is regressed on S / F - 1, whose mean is known to be zero."""
    excess = pair_means(paths, paths.terminal / paths.forward[:, None] - 1)
    count, miss = excess.shape[-1], excess.mean(-1, keepdim=True)
    centred = excess - miss
    projection = centred / centred.square().sum(-1, keepdim=True).clamp(min=1e-20)
    means, errors = [], []
    for strike in counted(strikes.tolist()):
        paid = payoff(paths, strike)
        if not isinstance(paid, Tensor) or paid.shape != paths.terminal.shape:
            raise ValueError(
                f"A payoff must give a tensor shaped as the paths, {list(paths.terminal.shape)}."
            )
        paid = pair_means(paths, paid.double())
        mean = paid.mean(-1, keepdim=True)
        residual = paid - mean
        if control:
            slope = (residual * projection).sum(-1, keepdim=True)
            mean, residual = mean - slope * miss, residual - slope * centred
        means.append(mean[..., 0])
        errors.append(torch.linalg.vector_norm(residual, dim=-1) / (count * (count - 1 - control)) ** 0.5)
    discount = paths.discount[:, None]
    return Prices(discount * torch.stack(means, -1), discount * torch.stack(errors, -1))


def check_martingale(paths: Paths) -> None:
    """Warn if the paths miss a mean that is known: they have then missed a tail, and so has their error."""
    excess = pair_means(paths, paths.terminal / paths.forward[:, None] - 1)
    within = excess.mean(-1).abs() <= 6 * excess.std(-1) / excess.shape[-1] ** 0.5 + 1e-9
    if not within.is_meta and not within.all():
        warnings.warn(
            "For some parameter sets the paths' mean is far from the forward, so their prices and standard "
            "errors cannot be trusted. Use fourier or more paths, and check that the model is not explosive.",
            stacklevel=3,
        )


def pair_means(paths: Paths, values: Tensor) -> Tensor:
    """Independent samples along the last dimension."""
    return (values[..., ::2] + values[..., 1::2]) / 2 if paths.antithetic else values


def _monitored(values: Tensor | None) -> Tensor:
    if values is None:
        raise ValueError("This payoff depends on the whole path. Simulate with monitor=True.")
    return values
