"""Derivatives of prices by automatic differentiation: through the transform, or else through paths."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing import costs, fourier
from torchsej.pricing.contracts import Greeks, Market, numbers, one_sign, positive_list
from torchsej.pricing.dynamics import Dynamics, Values, checked
from torchsej.pricing.path_greeks import path_greeks
from torchsej.pricing.paths import PATHS, Sampling
from torchsej.pricing.price import with_intrinsic
from torchsej.progress import progress
from torchsej.spelling import require_known

_GAMMA_TOLERANCE = 1e-11  # two derivatives multiply the integrand by the square of the frequency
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
    """The derivatives of `price`. `sensitivities` names those wanted: by default all.

    A model with no transform is simulated, with `paths` and `seed`.
    """
    form, p, start = checked(model, params, state, premia)
    groups = [{name: p[name] for name in model.priors}, start, {name: p[name] for name in form.premia}]
    groups = [{name: value.detach()[:, 0] for name, value in group.items()} for group in groups]
    fixed = form.unused() + [name for name, support in form.states().items() if support.is_discrete]
    known = [name for group in groups for name in group if name not in fixed]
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

    def prices(dynamics: Dynamics, level: Tensor, tolerance: float) -> Tensor:
        market = Market.of(level, maturities, rate, dividend, dynamics.device)
        k = torch.log(levels / market.forward[:, None])
        return with_intrinsic(fourier.time_values(dynamics, market.maturities, k, tolerance), k, market, sign)

    with torch.enable_grad():
        level = numbers("spot", spot).detach().requires_grad_()
        value = prices(dynamics, level, _GAMMA_TOLERANCE)
        delta = _derivative(value, level)
        gamma = _derivative(delta, level)

    # Forward mode keeps no graph of the Riccati steps. Each name has its own copy of the rows.
    def seeded(name: str, x: Tensor) -> Tensor:
        direction = x.new_tensor([name == other for other in names]).repeat_interleave(len(x))
        return (
            forward_ad.make_dual(x.repeat(len(names)), direction) if name in names else x.repeat(len(names))
        )

    slopes = {}
    if names:
        with forward_ad.dual_level():
            duals = [{name: seeded(name, x) for name, x in group.items()} for group in groups]
            dual = prices(Dynamics.of(model, *duals), level.detach(), fourier.TOLERANCE)
            tangent = forward_ad.unpack_dual(dual).tangent
            assert tangent is not None
            slopes = dict(zip(names, tangent.detach().chunk(len(names)), strict=True))
    return Greeks(value.detach(), delta.detach(), gamma.detach(), slopes)


def _derivative(values: Tensor, scalar: Tensor) -> Tensor:
    """Of every element: the gradient of a weighted sum is linear in the weights."""
    weights = torch.zeros_like(values, requires_grad=True)
    (total,) = torch.autograd.grad(values, scalar, weights, create_graph=True)
    return torch.autograd.grad(total.sum(), weights, create_graph=True)[0]
