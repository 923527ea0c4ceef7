"""Derivatives of prices through the transform, or else through paths."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsej.models.model import Model
from torchsej.models.priors.prior import bounds
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing import costs
from torchsej.pricing.contracts import Greeks, Market, numbers, one_sign, positive_list
from torchsej.pricing.dynamics import Dynamics, Values, checked
from torchsej.pricing.price import with_intrinsic
from torchsej.pricing.simulation.path_greeks import path_greeks
from torchsej.pricing.simulation.paths import PATHS, Sampling
from torchsej.pricing.transform import fourier
from torchsej.progress import progress
from torchsej.spelling import require_known

_GAMMA_TOLERANCE = 1e-11  # two derivatives multiply the integrand by the square of the frequency
_TOLERANCE, _STEP = 1e-8, 1e-4  # of the prices that are differenced, and the relative step between them
_BACKWARD_PASSES = 3  # about what differentiation multiplies a cost by


@progress("Computing the Greeks")
def greeks(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    spot: Any,
    strikes: Any,
    maturities: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: str = "call",
    premia: Values | None = None,
    sensitivities: list[str] | None = None,
    paths: int = PATHS,
    seed: int | None = None,
) -> Greeks:
    """The derivatives of `price`. `sensitivities` names the inputs wanted beside the Greeks: by default all.

    A model with no transform is simulated, with `paths` and `seed`.

    Theta is per year, and vega and rho are per 100 points. Vega moves the root of today's variance; in the
    self-exciting models v1 and v2 in proportion, and in the Merton and switching ones every `sigma`. A
    simulated theta is the change over one period, and `stderr` has the errors under the same names. `gjr` has
    no Greeks here: take differences of its prices at one seed.
    """
    form, p, start = checked(model, params, state, premia)
    groups = [
        {name: p[name] for name in model.priors},
        start,
        {name: p[name] for name in form.premia},
    ]
    groups = [{name: value.detach()[:, 0] for name, value in group.items()} for group in groups]
    used = [name for name in form.model.priors if name not in (*form.unused(), *form.premia)]
    known = [*used, *(name for name, x in form.states().items() if not x.is_discrete), *form.premia]
    names = known if sensitivities is None else list(dict.fromkeys(sensitivities))
    for name in names:
        require_known("sensitivity", name, known)
    dynamics, sign = Dynamics.of(model, *groups), one_sign(kind)
    levels = positive_list("strike", strikes).to(dynamics.device)
    market = Market.of(spot, maturities, rate, dividend, dynamics.device)
    sizes, passes = (len(market.maturities), len(levels)), 3 + len(names)  # price, delta, gamma and the rest
    if not isinstance(form, Affine):
        sampling = Sampling(paths)
        cost = sampling.cost(dynamics, market.maturities, held=0).repeated(_BACKWARD_PASSES)
        cost += costs.of_payoffs(passes * len(dynamics), int(paths), *sizes)
        costs.require(cost, dynamics, market, len(levels), paths)
        return path_greeks(Dynamics(form, p, start), market, levels, sign, names, sampling, seed)
    # The graph of gamma holds the quadrature weights of every maturity at once.
    graph = costs.of_transform(len(dynamics), 1, _BACKWARD_PASSES * sizes[0] * sizes[1])
    costs.require(costs.of_transform(passes * len(dynamics), *sizes) + graph, dynamics, market, len(levels))

    def prices(variants: list[Dynamics], level: Tensor, years: Tensor, tolerance: float) -> Tensor:
        """`[variants, N, T, K]`. The variants share their nodes, so that their differences are smooth."""
        rates, yields = (
            numbers(*x).detach().expand(sizes[0]).repeat(len(years) // sizes[0]) for x in carry.items()
        )
        market = Market.of(level, years, rates, yields, dynamics.device)
        k, rows = torch.log(levels / market.forward[:, None]), Dynamics.side_by_side(variants)
        values = fourier.time_values(rows, market.maturities, k, tolerance, together=len(variants))
        return with_intrinsic(values, k, market, sign).unflatten(0, (-1, len(variants))).transpose(0, 1)

    carry, years = {"rate": rate, "dividend": dividend}, market.maturities.detach()
    with torch.enable_grad():
        level = market.spot.detach().requires_grad_()
        value = prices([dynamics], level, years, _GAMMA_TOLERANCE)[0]
        delta = _derivative(value, level)
        gamma = _derivative(delta, level)
    value, delta, gamma, level = (x.detach() for x in (value, delta, gamma, level))
    sooner, later = prices(
        [dynamics], level, torch.cat([years * (1 - _STEP), years * (1 + _STEP)]), _TOLERANCE
    )[0].chunk(2, 1)
    theta, rho = (sooner - later) / (2 * _STEP * years[:, None]), years[:, None] * (level * delta - value)

    bumps = [_bumped(model, groups, name) for name in names]
    if (up := dynamics.shifted(_STEP / 10)) and (down := dynamics.shifted(-_STEP / 10)):
        bumps.append((down, up, torch.full_like(value[:, 0, 0], _STEP / 5)))
    ends = prices([x for bump in bumps for x in bump[:2]], level, years, _TOLERANCE) if bumps else value
    slopes = [(ends[2 * i + 1] - ends[2 * i]) / width[:, None, None] for i, (*_, width) in enumerate(bumps)]
    vega = slopes.pop() if up else None
    return Greeks(value, delta, gamma, vega, theta, rho, dict(zip(names, slopes, strict=True)))


def _bumped(model: Model, groups: list[dict[str, Tensor]], name: str) -> tuple[Dynamics, Dynamics, Tensor]:
    """With `name` a little lower and a little higher, as far as its support allows, and the gap `[N]`."""
    form, x = model.risk_neutral(), next(group[name] for group in groups if name in group)
    low, high = -math.inf, math.inf
    if name not in form.premia:
        low, high = model.limits(name) if name in model.priors else bounds(form.states()[name])
    step = _STEP * (x.abs().clamp(min=1) if name in form.premia else torch.where(x == 0, 1e-3, x.abs()))
    ends = [torch.where((low < y) & (y < high), y, x) for y in (x - step, x + step)]
    down, up = (Dynamics.of(model, *(g | {name: y} if name in g else g for g in groups)) for y in ends)
    return down, up, ends[1] - ends[0]


def _derivative(values: Tensor, scalar: Tensor) -> Tensor:
    """Of every element: the gradient of a weighted sum is linear in the weights."""
    weights = torch.zeros_like(values, requires_grad=True)
    (total,) = torch.autograd.grad(values, scalar, weights, create_graph=True)
    return torch.autograd.grad(total.sum(), weights, create_graph=True)[0]
