"""Contracts that depend on the whole path or on the state: barriers, Asians, variance swaps and the VIX."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.simulation.itinerary import Itinerary
from torchsej.pricing.simulation.monte_carlo import batched, check_martingale, controlled
from torchsej.pricing.simulation.paths import Paths, controls_of, monitored, paid_by
from torchsej.progress import counted

VIX_YEARS = 30 / 365


def prices(
    variants: Sequence[Dynamics],
    moved: Expiries,
    shifts: Tensor,
    stretches: Tensor,
    contracts: Contracts,
    pricer: Pricer,
    pooled: bool,
) -> Tensor:
    """`[R, variants, scenarios, N, contracts]`.

    A scenario's shift in implied volatility is added to the VIX. Any other contract has its underlying's
    returns multiplied by the stretch `[scenarios, expiries]` that gives this shift at the money.
    """
    dynamics, found = Dynamics.side_by_side(variants), {}

    def means(values: Tensor) -> Tensor:
        """From `[C, rows, 1, paths]` to the batches' means `[variants, N, batches, C]`."""
        by_variant = values[:, :, 0].unflatten(1, (-1, len(variants))).transpose(1, 2)
        return batched(by_variant, pooled).mean(-1).movedim(0, -1)

    kinds = torch.stack([contracts.which, contracts.continuous, contracts.are("vix")], 1)
    for i, continuous, vix in counted(kinds.unique(dim=0).tolist()):
        members = (kinds == torch.tensor([i, continuous, vix])).all(1).nonzero()[:, 0].tolist()
        simulated: dict[tuple[float, ...], tuple[Paths, Tensor]] = {}
        for s in counted(range(len(moved))):
            terms, stretch = moved[s, i : i + 1], 1.0 if vix else float(stretches[s, i])
            # With no cash dividends, paths are in proportion to the spot.
            spot = float(terms.spot) if terms.cash else 1.0
            if (key := (spot, float(terms.rate), float(terms.clock), stretch)) not in simulated:
                unit = replace(terms, spot=terms.spot.new_tensor([spot]))
                if vix:
                    paths = _index(dynamics, unit, pricer)
                else:
                    paths = monitored(dynamics, unit, pricer, bool(continuous), stretch)
                simulated[key] = paths, means(controls_of(paths, average=True))
                check_martingale(simulated[key][1][..., 0])
            paths, controls = simulated[key]
            for c in members:
                paid = _discounted(paths, contracts, c, float(terms.spot) / spot, float(shifts[s]))
                found[s, c] = controlled(means(paid[None]), controls)
    columns = [torch.cat([found[s, c] for c in range(len(contracts))], -1) for s in range(len(moved))]
    return torch.stack(columns, 2)


def _discounted(paths: Paths, contracts: Contracts, c: int, scale: float, shift: float) -> Tensor:
    """What contract `c` pays on each path, if the underlying is `scale` times that of the paths."""
    payoff, sign, strike = contracts.payoffs[c], float(contracts.signs[c]), float(contracts.strikes[c])
    if payoff == "vix":
        gain = (100 * (paths.terminal.sqrt() + shift)).clamp(min=0) - strike
        return (sign * gain).clamp(min=0) * paths.discount if sign else gain  # a future is margined
    if payoff == "variance" and paths.variance is not None:
        return (1e4 * paths.variance - strike**2) * paths.discount
    paid = paid_by(paths, payoff, sign, strike / scale, contracts.barriers[c] / scale)
    return paid * paths.discount * (1 if payoff == "digital" else scale)


def _index(dynamics: Dynamics, terms: Expiries, pricer: Pricer) -> Paths:
    """Paths of the square of the VIX, as a decimal, in place of the price."""
    form, clock = dynamics.form, float(terms.clock)
    if (means := form.variance_dynamics(dynamics.p)) is None:
        raise ValueError(f"{form.model.name} has no closed form for the VIX, as heston has.")
    state = dynamics.state
    if state:
        found = Itinerary.of(form, terms, terms.clock.numpy(), pricer).run(dynamics, pricer, list(state))
        state = state.replace(**{name: x[0] for name, x in found.items()})

    sooner, later = (t * means.mean(t, form.factors(dynamics.state)) for t in (clock, clock + VIX_YEARS))
    mean = (later - sooner) / VIX_YEARS
    squares = means.mean(VIX_YEARS, form.factors(state)).expand(-1, pricer.paths)
    return Paths(squares[:, None], terms.years, mean, terms.discount.to(mean.device), pricer.antithetic)
