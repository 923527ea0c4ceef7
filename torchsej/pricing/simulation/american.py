"""American options by the least-squares Monte Carlo of Longstaff and Schwartz (2001).

Going back through the exercise dates, what holding an option went on to pay is regressed on polynomials in
the price and the model's state, and it is exercised where that pays more than the regression. The payments
are taken net of a rough delta hedge, which earns nothing on average and takes out most of their noise.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.simulation.itinerary import Itinerary
from torchsej.pricing.simulation.monte_carlo import batched, controlled
from torchsej.progress import counted
from torchsej.simulation.risk_neutral import LOG_PRICE

_FEWEST_DATES = 32  # an option has up to twice as many, and more if it is long
#: Exercise between the dates is worth about this share of a step's net interest on each exercised path. The
#: price is locally Brownian at the boundary, so the share varies little: from 0.25 to 0.34 on fine trees.
_BETWEEN_DATES = 0.25
_HEDGE_STEEPNESS = 2.0  # the logistic function of this times the moneyness in sds is close to a delta
_CLOSEST = 2.0**-10  # years between dates: a shorter option has next to no premium to lose
_WIDEST = 0.04  # years between dates, so that a step holds little interest
_EVE = 1e-6  # years: a call is exercised so long before the price drops by a dividend
_REGRESSED_PATHS = 2**14  # the rule that they give is applied to all the paths
_BLOCK_VALUES = 2**19  # options times paths: keeps them near the cache
_OPTION_STEP_SECONDS = 1e-8  # one option on one path at one date


def may_pay_early(terms: Expiries, signs: Tensor) -> Tensor:
    """False for a call that forgoes no dividend, and for a put that forgoes no interest."""
    cash = terms.years >= (terms.cash[0][0] if terms.cash else math.inf)
    calls = cash | (terms.dividend > 1e-9) | (terms.rate < 0)
    return torch.where(signs > 0, calls, (terms.rate > 0) | (terms.dividend < -1e-9))


def cost(dynamics: Dynamics, years: float, options: int, pricer: Pricer, rows: int, pooled: bool) -> Cost:
    """Of `prices` for so many `rows` of all the variants, and so many options of all the scenarios."""
    dates, held = (
        2 * _FEWEST_DATES + round(years / _WIDEST),
        (len(dynamics) if pooled else 1) * (1 + len(dynamics.state)),
    )
    work = rows * int(pricer.paths) * options * dates * _OPTION_STEP_SECONDS
    return pricer.cost_of_paths(dynamics.form, rows, years, dates, held) + Cost(work, 0)


@torch.no_grad()
def prices(
    variants: Sequence[Dynamics],
    moved: Expiries,
    contracts: Contracts,
    european: Tensor,
    pricer: Pricer,
    pooled: bool,
) -> Tensor:
    """`[R, variants, scenarios, N, options]`, given the `european` prices in that shape.

    Each row has its own rule for exercise, or if `pooled` they share one. No price is under the European
    one, or under the intrinsic value.
    """
    form, device, count = variants[0].form, variants[0].device, len(contracts)
    strips, strikes = list(_strips(form, moved, contracts)), contracts.strikes.to(device)
    dates = np.unique(np.concatenate([x.dates for x in strips]))
    itinerary, known, rows = Itinerary.of(form, moved[0], dates, pricer), european[0] / strikes, []
    for v, dynamics in enumerate(counted(variants)):
        for n, block in enumerate(counted(dynamics.blocks(len(dynamics) if pooled else 1))):
            found = itinerary.run(block, pricer, [LOG_PRICE, *block.state])
            # `[dates, 1 + states, batches, paths]`, with the log of the martingale first.
            fields = torch.stack([batched(x.float(), True)[:, 0] for x in found.values()], 1)
            size, twins = max(1, _BLOCK_VALUES // fields[0, 0].numel()), known[v, :, n].flatten().float()
            parts = [
                _estimate(
                    fields, dates.searchsorted(strip.dates), strip.dates, lines.to(fields), twins[places]
                )
                for strip in counted(strips)
                for places, lines in zip(strip.places.split(size), strip.lines.split(size), strict=True)
            ]
            rows.append(torch.cat(parts, 1)[:, torch.cat([x.places for x in strips]).argsort()])
    full = torch.stack(rows, 1).unflatten(1, (len(variants), -1)).unflatten(-1, (-1, count)).transpose(2, 3)
    full = full * strikes + european - european[0]
    at_once = contracts.signs * (moved.spot[:, contracts.which] - contracts.strikes)
    floor = european[0].maximum(at_once[:, None].to(device))
    return full + (floor - full[0]).clamp(min=0)


class _Strip(NamedTuple):
    """Options with the same `dates` on the model's clock, by their `places` in `[scenarios, options]`.

    `lines` is `[options, 2, dates]`: exercise pays `slope * martingale + offset`, discounted and in strikes.
    """

    places: Tensor
    dates: np.ndarray
    lines: Tensor


def _strips(form: RiskNeutral, moved: Expiries, contracts: Contracts) -> Iterator[_Strip]:
    """Exercise is at regular dates, and on either side of each ex-dividend date."""
    unit = 1 / form.model.periods_per_year if form.time == "discrete" else _CLOSEST
    terms, which = moved[:, contracts.which].mapped(torch.flatten), contracts.which.repeat(len(moved))
    strikes, signs = (x.repeat(len(moved))[:, None] for x in (contracts.strikes, contracts.signs))
    groups = torch.stack([which, terms.clock], 1).unique(dim=0, return_inverse=True)[1]
    for places in groups.argsort(stable=True).split(groups.bincount().tolist()):
        one, today = terms[places[0]], float(moved.clock[0, which[places[0]]])
        clock, years = float(one.clock), float(one.years)
        # A power of two, so that a long option's dates are among those of a short one.
        spacing = unit * 2 ** max(math.ceil(math.log2(min(today / _FEWEST_DATES, _WIDEST) / unit)) - 1, 0)
        regular = spacing * np.arange(1, math.ceil(clock / spacing - 1e-6)) * (years / clock)
        drops = [when - float(one.passed) - before for when, _ in one.cash for before in (0, _EVE)]
        times = torch.tensor(np.union1d(regular, [*(x for x in drops if 0 < x < years), years]))
        each = terms[places, None]
        levels, escrow = each.underlying(times)
        scale = signs[places] * torch.exp(-each.rate * times) / strikes[places]
        lines = torch.stack([scale * levels, scale * (escrow - strikes[places])], 1)
        yield _Strip(places, (times.numpy() * (clock / years)).round(13), lines)


def _estimate(
    kept: Tensor, positions: np.ndarray, dates: np.ndarray, lines: Tensor, european: Tensor
) -> Tensor:
    """Replicates `[R, options]`, in strikes."""
    fields = [kept[position].flatten(1) for position in positions]
    (slopes, offsets), gains = lines[..., None].unbind(1), -lines.diff()[..., None]
    later = fields[-1][0].exp()
    at_expiry = torch.addcmul(offsets[:, -1], slopes[:, -1], later).clamp(min=0)
    # What the option pays from a date on, less what its hedge earns: with early exercise, and without.
    exercised, held = at_expiry.clone(), at_expiry.clone()
    for date in reversed(range(len(dates) - 1)):
        martingale = fields[date][0].exp()
        payoff = torch.addcmul(offsets[:, date], slopes[:, date], martingale)
        remaining_sd = (fields[-1][0] - fields[date][0]).clamp(-7, 7).nan_to_num(0.0).std() + 1e-6
        earned = (payoff * (_HEDGE_STEEPNESS / remaining_sd)).sigmoid_().mul_(slopes[:, date])
        earned.mul_(later - martingale)
        exercised, held, later = exercised.sub_(earned), held.sub_(earned), martingale
        # Exercise can be right only in the money, and only if it gains on exercise at the next date.
        gain = torch.addcmul(gains[:, 1, date], gains[:, 0, date], martingale)
        live = payoff.minimum(gain).sign_().clamp_(min=0)
        if live.max() > 0:
            stop = _regressed(payoff - exercised, live, _basis(fields[date])).sign_().clamp_(min=0)
            between = _BETWEEN_DATES * (dates[date + 1] - dates[date] > 4 * _EVE)
            exercised.lerp_(payoff.add_(gain, alpha=between), stop.mul_(live))
    every = [exercised, held - european[:, None], at_expiry - european[:, None], (later - 1).expand_as(held)]
    means = torch.stack([x.unflatten(1, kept.shape[2:]).mean(-1, dtype=torch.float64) for x in every], -1)
    return controlled(means[..., :1], means[..., 1:])[..., 0]


def _basis(fields: Tensor) -> Tensor:
    """`[functions, paths]`. Each variable is standardised and squashed, so that no outlier has leverage."""
    fields = fields.clamp(min=-70)
    centred = fields - fields.mean(1, keepdim=True)
    sds = centred.square().mean(1, keepdim=True).sqrt()
    x, *states = torch.tanh(centred / (3 * sds + 1e-5 * fields[:, :1].abs() + 1e-30))
    powers = [torch.ones_like(x), x]
    for _ in range(4):
        powers.append(powers[-1] * x)
    mixed = [state * power for state in states for power in powers[:4]]
    squares = [a * b * power for a, b in combinations_with_replacement(states, 2) for power in powers[:2]]
    return torch.stack(powers + mixed + squares)


def _regressed(targets: Tensor, live: Tensor, basis: Tensor) -> Tensor:
    """`[options, paths]`: the least-squares fit of each option's targets, over its live paths."""
    stride = max(1, basis.shape[1] // _REGRESSED_PATHS)
    used = stride * live[:, ::stride].amax(0).nonzero()[:, 0]
    functions, weights = basis[:, used].double(), live[:, used].double()
    if len(live) < len(basis):  # whichever product is the smaller
        gram = (weights[:, None] * functions) @ functions.T
    else:
        gram = (weights @ (functions[:, None] * functions).flatten(0, 1).T).unflatten(1, (len(basis), -1))
    ridge = 1e-4 * torch.eye(len(basis), dtype=gram.dtype, device=gram.device)
    coefficients = torch.linalg.solve(gram + ridge, (weights * targets[:, used]) @ functions.T)
    return coefficients.float() @ basis
