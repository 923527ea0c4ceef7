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

    def estimate(paid: Tensor, controls: Tensor) -> Tensor:
        paid, controls = (
            batched(x.reshape(len(x), -1, len(variants), x.shape[-1]).transpose(1, 2), pooled)
            .mean(-1)
            .movedim(0, -1)
            for x in (paid[None], controls)
        )
        check_martingale(controls[..., 0])
        return controlled(paid, controls)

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
                paths = (
                    _index(dynamics, unit, pricer)
                    if vix
                    else monitored(dynamics, unit, pricer, bool(continuous), stretch)
                )
                simulated[key] = paths, controls_of(paths, average=True)
            paths, controls = simulated[key]
            scale = float(terms.spot) / spot
            for c in members:
                payoff, sign, strike = (
                    contracts.payoffs[c],
                    float(contracts.signs[c]),
                    float(contracts.strikes[c]),
                )
                if vix:
                    gain = (100 * (paths.terminal.sqrt() + float(shifts[s]))).clamp(min=0) - strike
                    paid = (
                        (sign * gain).clamp(min=0) * paths.discount if sign else gain
                    )  # a future is margined
                elif payoff == "variance":
                    assert paths.variance is not None
                    paid = (1e4 * paths.variance - strike**2) * paths.discount
                else:
                    paid = paid_by(paths, payoff, sign, strike / scale, contracts.barriers[c] / scale)
                    paid = paid * paths.discount * (1 if payoff == "digital" else scale)
                found[s, c] = estimate(paid, controls)
    columns = [torch.cat([found[s, c] for c in range(len(contracts))], -1) for s in range(len(moved))]
    return torch.stack(columns, 2)


def _index(dynamics: Dynamics, terms: Expiries, pricer: Pricer) -> Paths:
    """Paths of the square of the VIX, as a decimal, in place of the price."""
    form, clock = dynamics.form, float(terms.clock)
    if (means := form.variance_dynamics(dynamics.p)) is None:
        raise ValueError(f"{form.model.name} has no closed form for the VIX, as heston has.")
    state = dynamics.state
    if state:
        found = Itinerary.of(form, terms, terms.clock.numpy(), pricer).run(dynamics, pricer, list(state))
        state = state.replace(**{name: x[0] for name, x in found.items()})

    today = form.factors(dynamics.state)
    mean = (
        (clock + VIX_YEARS) * means.mean(clock + VIX_YEARS, today) - clock * means.mean(clock, today)
    ) / VIX_YEARS
    squares = means.mean(VIX_YEARS, form.factors(state)).expand(-1, pricer.paths)
    return Paths(squares[:, None], terms.years, mean, terms.discount.to(mean.device), pricer.antithetic)
