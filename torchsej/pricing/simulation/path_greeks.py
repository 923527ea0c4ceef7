"""Greeks with no transform, by automatic differentiation through simulated paths.

A payoff's kink would leave a path no second derivative. So the return shocks that nothing else depends on
are integrated out, and each path is worth a Black-Scholes price: all of the shocks where the model has no
feedback, and otherwise the last. A Bernoulli draw has no derivative either, and enters by a weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import unvalidated_distributions
from torchsej.models.risk_neutral.form import ConditionallyNormal
from torchsej.pricing.black_scholes import black, intrinsic
from torchsej.pricing.contracts import Greeks, Market
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.simulation.paths import AntitheticNoise, Leg, Sampling, chunk_size, make_schedule
from torchsej.progress import counted
from torchsej.seeds import make_generator, resolve_seed

_GRAPH_STEPS = 128  # a longer schedule takes fewer paths at once, which bounds the graph's memory
_RAREST = 0.1  # the least chance, over a whole path, with which either outcome of a Bernoulli draw is tried


def path_greeks(
    physical: Dynamics,
    market: Market,
    strikes: Tensor,
    sign: float,
    names: Sequence[str],
    sampling: Sampling,
    seed: int | None,
) -> Greeks:
    """`physical` holds the parameters and premia before the change of measure.

    Theta is the change over one period, or over half of a shorter life.
    """
    device, years = physical.device, market.maturities.detach().cpu()
    passing = (years / 2).clamp(max=1 / physical.form.model.periods_per_year)
    spot, share = float(market.spot.detach()), 1 - passing / years
    growth, discount = market.forward.detach().cpu() / spot, market.discount.detach().cpu()
    terms = [
        torch.cat(x) for x in ([years - passing, years], [growth**share, growth], [discount**share, discount])
    ]
    order = years.argsort()  # the earlier stops lie on the listed maturities' forward curve
    carry = np.interp(terms[0], np.append(0, years[order]), np.append(0, growth[order].log()))
    stops = Market(
        years.new_ones(()), terms[0], torch.cat([torch.tensor(carry).exp()[: len(years)], growth]), terms[2]
    )
    schedule = make_schedule(physical.form, stops, sampling)
    steps = sum(leg.count for leg in schedule if physical.form.time != "discrete" or leg.step.start == 0)
    chunk = max(chunk_size(device) * _GRAPH_STEPS // max(steps, _GRAPH_STEPS), 64)
    generator = make_generator(resolve_seed(seed), "greeks", device=device)
    k = torch.log(strikes.detach() / (spot * terms[1].to(device))[:, None])
    contracts = _Contracts(k, sign, (spot * terms[1] * terms[2]).to(device), years.tolist(), passing.tolist())
    pairs, parts, blocks = sampling.paths // 2, -(-sampling.paths // chunk), []
    for block in counted(physical.blocks(max(1, chunk // sampling.paths))):
        sums = k.new_zeros(2, 6 + len(names), len(block), len(years), len(strikes))
        for part in counted(range(parts), parts):
            noise = _WeightedNoise((len(block), 2 * ((pairs + part) // parts)), generator, steps, device)
            with torch.enable_grad(), unvalidated_distributions():
                _add_paths(sums, block, schedule, noise, names, contracts)
        blocks.append(sums / pairs)
    mean, square = torch.cat(blocks, 2)
    error = torch.sqrt((square - mean**2).clamp(min=0) / (pairs - 1))
    has_vega = physical.shifted(0.0) is not None

    def named(x: Tensor, stderr: Greeks | None = None) -> Greeks:
        price, delta, gamma, *slopes, vega, theta, rho = x
        by_name = dict(zip(names, slopes, strict=True))
        return Greeks(
            price, delta / spot, gamma / spot**2, vega if has_vega else None, theta, rho, by_name, stderr
        )

    return named(mean, named(error))


@dataclass(frozen=True)
class _Contracts:
    """`k` and the prepaid forward `scale` list the maturities less `passing` years, then as they are."""

    k: Tensor
    sign: float
    scale: Tensor
    years: list[float]
    passing: list[float]


class _WeightedNoise(AntitheticNoise):
    """Each path's `weight` is the probability of its Bernoulli draws, over the one they were drawn with."""

    def __init__(
        self, shape: tuple[int, int], generator: torch.Generator, steps: int, device: torch.device
    ) -> None:
        super().__init__(shape, generator, torch.float64, device)
        self.weight, self._least = torch.ones(shape, dtype=self.dtype, device=device), _RAREST / steps

    def bernoulli(self, probability: Tensor) -> Tensor:
        tried = probability.detach().clamp(self._least, 1 - self._least)
        draw = super().bernoulli(tried)
        self.weight = self.weight * torch.where(draw, probability / tried, (1 - probability) / (1 - tried))
        return draw


def _add_paths(
    sums: Tensor,
    block: Dynamics,
    schedule: list[Leg],
    noise: _WeightedNoise,
    names: Sequence[str],
    contracts: _Contracts,
) -> None:
    """Add each estimate, and its square, to `sums` `[2, estimates, N, T, K]`."""
    form, given = block.form, {name: x.detach() for name, x in (block.p | block.state).items()}
    # Each path has its own copy of an input, so that one backward pass gives every path's derivative.
    copies = {name: given[name].expand(noise.shape).clone().requires_grad_() for name in names}
    given |= copies
    p = form.change_measure(
        form.model.prepare(Params({name: given[name] for name in (*form.model.priors, *form.premia)}))
    )
    start = Dynamics(form, p, State({name: given[name] for name in block.state}))
    shift = torch.zeros_like(noise.weight, requires_grad=True)
    inputs, sooner = [*copies.values(), shift], {}
    for position, law in _laws(start.shifted(shift) or start, schedule, noise):
        if (at := position - len(contracts.years)) < 0:
            sooner[position] = [x.detach() for x in law]
            continue
        slopes, before = [_slopes(x, inputs) for x in law], sooner.pop(at)
        for column in range(contracts.k.shape[1]):
            each = _in_money([x.detach() for x in law], slopes, contracts, position, column)
            earlier = _in_money(before, [x[:0] for x in slopes], contracts, at, column)[0]
            theta, rho = (
                (earlier - each[0]) / contracts.passing[at],
                (each[1] - each[0]) * contracts.years[at],
            )
            each = _pair_means(torch.cat([each, theta[None], rho[None]]))
            sums[..., at, column] += torch.stack([each.sum(-1), each.square().sum(-1)])


def _in_money(
    law: list[Tensor], slopes: list[Tensor], contracts: _Contracts, position: int, column: int
) -> Tensor:
    """`_estimates` of a whole option, with delta and gamma still for a spot of one."""
    k, sign = contracts.k[position, column], contracts.sign
    each = _estimates(law, slopes, k)
    each[0] += intrinsic(k, sign)
    each[1] += sign * ((k < 0) == (sign > 0))
    return each * contracts.scale[position]


def _laws(
    dynamics: Dynamics, schedule: list[Leg], noise: _WeightedNoise
) -> Iterator[tuple[int, list[Tensor]]]:
    """By maturity, each path's log E[S / F], the variance of its log price, and its weight."""
    form, p, state = dynamics.form, dynamics.p, dynamics.state
    if not isinstance(form, ConditionallyNormal):
        raise ValueError(
            f"{form.model.name} has no Greeks, since it has neither a transform nor conditionally normal "
            "returns. Take differences of its monte-carlo prices at one seed."
        )
    feeds_back = type(form.model).feedback is not Model.feedback
    level = variance = zero = torch.zeros_like(noise.weight)
    for leg in schedule:
        for left in reversed(range(leg.count)):
            state, shift, sd = form.before_shock(p, state, leg.step, noise)
            level, variance = level + shift, variance + sd * sd
            if not left:
                yield from ((position, [level, variance, noise.weight]) for position in leg.expiring)
            if feeds_back:
                shock = sd * (noise.normal() - sd / 2)
                state = form.after_shock(p, state, leg.step, shift + shock, noise)
                level, variance = level + shock, zero


def _slopes(x: Tensor, inputs: list[Tensor]) -> Tensor:
    """`[inputs, N, paths]`."""
    if not x.requires_grad:
        return x.new_zeros(len(inputs), *x.shape)
    return torch.stack(torch.autograd.grad(x.sum(), inputs, retain_graph=True, materialize_grads=True))


def _estimates(law: list[Tensor], slopes: list[Tensor], k: Tensor) -> Tensor:
    """`[3 + names, N, paths]`: the time value, delta, gamma and sensitivities, where the forward is one."""
    level, variance, weight = law[0].requires_grad_(), law[1].requires_grad_(), law[2]
    value = torch.exp(level) * black(k - level, variance.sqrt(), torch.where(k < 0, -1.0, 1.0))
    delta, by_variance = torch.autograd.grad(value.sum(), (level, variance))
    value = value.detach()
    # The weights have mean one at any parameters, so the other pairs' mean can be taken out at no bias.
    own = _pair_means(value)
    others = ((own.sum(-1, keepdim=True) - own) / (own.shape[-1] - 1)).repeat_interleave(2, -1)
    gamma = 2 * by_variance  # as the Black-Scholes equation says
    first = torch.stack([others + weight * (value - others), weight * delta, weight * gamma])
    rest = weight * (delta * slopes[0] + by_variance * slopes[1]) + (value - others) * slopes[2]
    return torch.cat([first, rest])


def _pair_means(values: Tensor) -> Tensor:
    return (values[..., ::2] + values[..., 1::2]) / 2
