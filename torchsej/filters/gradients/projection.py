"""A quiet score: in the backward pass, the particles' gradients are projected on polynomials of the state.

Let b(x) be what the later periods make of the state x; for the log-likelihood, their density given x. The
gradient that reaches a particle of weight W estimates W b(x) in its log weight, and W times the slope of b in
its state. But it does so from that particle's own descendants, and soon most particles have none. That is why
the variance of Ścibior and Wood's (2021) score grows with the square of the series' length (Poyiadjis, Doucet
and Singh, 2011).

So every few periods one polynomial is fitted to those values and slopes by weighted least squares, and every
particle takes its gradients from the fit. No error is then carried far, and the variance grows linearly. It
needs no transition density. Any quadratic fit is free of bias in a linear Gaussian model. In general the bias
is the product of what the polynomials miss of b and of the filter's own derivative, and it vanishes as M
grows, because the degree and the interval between fits grow with M.

This module has the rules and the torch engine's fit. `fused/projection.py` is the same fit in numba.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsej.models.fields import State

#: Added to the normal equations' diagonal, as a share of it, for clouds with few distinct particles.
RIDGE = 1e-10
#: The least unit of a scalar, as a share of its mean: below this a cloud's spread is mostly rounding.
LEAST_SPREAD = 1e-4
_PARTICLES_A_TERM = 4  # with fewer, a fit would only repeat its data
_MOST_TERMS = 128  # a quadratic in 14 scalars; the work grows with the square of this


class Basis(NamedTuple):
    """The B monomials of d scalars up to a degree, and the periods between fits, or 0 for no fits.

    Attributes:
        factors: `[B, 2]`. After the constant, each is an earlier monomial times a scalar: their numbers.
        powers, lowered: `[d, B]`. A monomial's slope in a scalar is its power times the monomial `lowered`.
        products: `[B, B]`, the first place in this matrix, flattened, that has the same product of two.
    """

    interval: int
    factors: np.ndarray
    powers: np.ndarray
    lowered: np.ndarray
    products: np.ndarray


def basis_for(scalars: int, particles: int) -> Basis:
    """For a state of so many scalars. With none, or too many for the particles, nothing is fitted."""
    if not 1 < math.comb(scalars + 2, 2) <= min(particles / _PARTICLES_A_TERM, _MOST_TERMS):
        return _basis(0, 0, 0)
    degree, terms = 2, min(math.sqrt(particles), _MOST_TERMS)
    while 4 ** (degree + 1) <= particles and math.comb(scalars + degree + 1, scalars) <= terms:
        degree += 1
    return _basis(scalars, degree, round(1.5 * particles**0.25))


@cache
def _basis(scalars: int, degree: int, interval: int) -> Basis:
    terms = [x for k in range(degree + 1) for x in combinations_with_replacement(range(scalars), k)]
    number, size = {x: k for k, x in enumerate(terms)}, len(terms)
    factors = np.array([(0, 0), *((number[x[:-1]], x[-1]) for x in terms[1:])], np.int64)
    powers, lowered = np.zeros((scalars, size)), np.zeros((scalars, size), np.int64)
    for k, term in enumerate(terms):
        for place, j in enumerate(term):
            powers[j, k], lowered[j, k] = term.count(j), number[term[:place] + term[place + 1 :]]
    first: dict[tuple[int, ...], int] = {}
    products = [
        [first.setdefault(tuple(sorted(x + y)), size * number[x] + number[y]) for y in terms] for x in terms
    ]
    return Basis(interval, factors, powers, lowered, np.array(products, np.int64))


def projected(time: int, values: State, log_weights: Tensor, ahead: Tensor | None) -> tuple[State, Tensor]:
    """The carried `values` and their log weights as they are, with a projected gradient if that is due.

    `ahead` is a twisted filter's look-ahead table at each particle.
    """
    sizes = [math.prod(x.shape[2:]) for x in values.values()]
    basis = basis_for(sum(sizes), log_weights.shape[1])
    due = torch.is_grad_enabled() and basis.interval and time and time % basis.interval == 0
    if not (due and any(x.requires_grad for x in (log_weights, *values.values()))):
        return values, log_weights
    states = torch.cat([x.reshape(*x.shape[:2], -1).mT for x in values.values()], 1)
    states, log_weights = _Projected.apply(states, log_weights, ahead, basis)
    parts = zip(values.items(), states.split(sizes, 1), strict=True)
    return State({name: rows.mT.reshape(x.shape) for (name, x), rows in parts}), log_weights


class _Projected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, log_weights: Tensor, ahead: Tensor | None, basis: Basis) -> Any:
        ctx.basis = basis
        ctx.save_for_backward(states, log_weights, ahead)
        return states.clone(), log_weights.clone()

    @staticmethod
    def backward(ctx: Any, slopes: Tensor, values: Tensor) -> Any:
        states, log_weights, ahead = ctx.saved_tensors
        with torch.no_grad():
            return *project(ctx.basis, states, log_weights, ahead, slopes, values), None, None


def project(
    basis: Basis, states: Tensor, log_weights: Tensor, ahead: Tensor | None, slopes: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """The fitted gradients, from `slopes` in `states` `[N, d, M]` and `values` in `log_weights` `[N, M]`.

    Values and slopes each count by the inverse of their sum of squares, so a slope that has blown up along
    one path is overruled. A twisted filter's particles lie where the table `ahead` has put them, so there the
    polynomial is fitted to b over the table.
    """
    weights = (log_weights if ahead is None else log_weights + ahead).double().softmax(1)[:, None]
    alive = (weights > 0) & states.isfinite().all(1, keepdim=True)
    weights, x, old_slopes, old_values = (
        torch.where(alive, each, 0.0).double() for each in (weights, states, slopes, values[:, None])
    )
    mean = (weights * x).sum(2, keepdim=True)
    spread, least = (weights * (x - mean) ** 2).sum(2, keepdim=True).sqrt(), LEAST_SPREAD * mean.abs()
    unit = torch.maximum(spread, least)
    unit = torch.where(unit > 0, unit, 1.0)
    z, monomials = torch.where(alive, (x - mean) / unit, 0.0), [torch.ones_like(weights[:, 0])]
    for earlier, scalar in basis.factors[1:].tolist():
        monomials.append(monomials[earlier] * z[:, scalar])
    design, derivatives = torch.stack(monomials, 1), _derivatives(basis, x.device)
    gram, tilt = (design * weights) @ design.mT, torch.zeros_like(z)

    def slopes_of(coefficients: Tensor) -> Tensor:
        return (derivatives @ coefficients[:, None])[..., 0] @ design

    if ahead is not None:
        tilt = slopes_of(_solve(gram, design @ (weights * ahead[:, None]).mT))
    # A scalar that labels regimes or counts has no slope to speak of, and nor has one that nothing reads.
    labels = (x == x.round()).all(2, keepdim=True) & (spread > least)
    smooth, data = ~labels & (old_slopes != 0).any(2, keepdim=True), old_slopes * unit - old_values * tilt
    value_squares, slope_squares = (each.square().sum(2, keepdim=True) for each in (old_values, data))
    trust = torch.where(smooth, value_squares / (slope_squares + RIDGE * value_squares), 0.0)
    normal = gram + (trust[..., None] * derivatives.mT @ gram[:, None] @ derivatives).sum(1)
    right = design @ old_values.mT + (derivatives.mT @ (trust * data @ design.mT)[..., None]).sum(1)
    coefficients = _solve(normal, right)
    fitted = coefficients.mT @ design
    fitted_slopes = (slopes_of(coefficients) + fitted * tilt) * weights / unit
    usable = (value_squares > 0) & coefficients.isfinite().all(1, keepdim=True)
    return (
        torch.where(usable & smooth, fitted_slopes.to(slopes.dtype), slopes),
        torch.where(usable[:, 0], (fitted * weights)[:, 0].to(values.dtype), values),
    )


def _derivatives(basis: Basis, device: torch.device) -> Tensor:
    """`[d, B, B]`: the matrices that take a polynomial's coefficients to those of its slopes."""
    rows = np.arange(len(basis.factors))[:, None]
    return torch.from_numpy((basis.lowered[:, None] == rows) * basis.powers[:, None]).to(device)


def _solve(normal: Tensor, right: Tensor) -> Tensor:
    ridge = torch.diag_embed(RIDGE * normal.diagonal(dim1=1, dim2=2) + RIDGE**2)
    return torch.cholesky_solve(right, torch.linalg.cholesky_ex(normal + ridge).L)
