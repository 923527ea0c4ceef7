"""Greeks with no transform, by automatic differentiation through simulated paths.

A payoff's kink would leave a path no second derivative. So the return shocks that nothing else depends on
are integrated out, and each path is worth a Black-Scholes price: all of the shocks where the model has no
feedback, and otherwise the last. A Bernoulli draw has no derivative either, and enters by a weight.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import unvalidated_distributions
from torchsej.models.risk_neutral.form import ConditionallyNormal
from torchsej.pricing.black_scholes import black, intrinsic
from torchsej.pricing.contracts import Greeks, Market
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.paths import AntitheticNoise, Leg, Sampling, chunk_size, make_schedule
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
    """`physical` holds the parameters and premia before the change of measure."""
    device, schedule = physical.device, make_schedule(physical.form, market, sampling)
    steps = sum(leg.count for leg in schedule)
    chunk = max(chunk_size(device) * _GRAPH_STEPS // max(steps, _GRAPH_STEPS), 64)
    generator = make_generator(resolve_seed(seed), "greeks", device=device)
    k, pairs = torch.log(strikes / market.forward[:, None].to(device)).detach(), sampling.paths // 2
    parts, blocks = -(-sampling.paths // chunk), []
    for block in counted(physical.blocks(max(1, chunk // sampling.paths))):
        sums = k.new_zeros(2, 3 + len(names), len(block), *k.shape)
        for part in counted(range(parts), parts):
            noise = _WeightedNoise((len(block), 2 * ((pairs + part) // parts)), generator, steps, device)
            with torch.enable_grad(), unvalidated_distributions():
                _add_paths(sums, block, schedule, noise, names, k)
        blocks.append(sums / pairs)
    mean, square = torch.cat(blocks, 2)
    error = torch.sqrt((square - mean**2).clamp(min=0) / (pairs - 1))
    mean[0] += intrinsic(k, sign)
    mean[1] += sign * ((k < 0) == (sign > 0))
    spot, scale = float(market.spot.detach()), (market.discount * market.forward).detach().to(device)[:, None]

    def in_money(x: Tensor, stderr: Greeks | None = None) -> Greeks:
        price, delta, gamma, *slopes = x * scale
        return Greeks(price, delta / spot, gamma / spot**2, dict(zip(names, slopes, strict=True)), stderr)

    return in_money(mean, in_money(error))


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
    sums: Tensor, block: Dynamics, schedule: list[Leg], noise: _WeightedNoise, names: Sequence[str], k: Tensor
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
    for position, law in _laws(start, schedule, noise):
        slopes = [_slopes(x, list(copies.values())) for x in law]
        for column, strike in enumerate(k[position]):
            each = _pair_means(_estimates([x.detach() for x in law], slopes, strike))
            sums[..., position, column] += torch.stack([each.sum(-1), each.square().sum(-1)])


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
