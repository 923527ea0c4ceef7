"""American options by the least-squares Monte Carlo of Longstaff and Schwartz (2001).

Going back through the exercise dates, what holding an option went on to pay is regressed on polynomials in
the price and the model's state, and it is exercised where that pays more than the regression. The payments
are taken net of a rough delta hedge, which earns nothing on average and takes out most of their noise.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.noise import unvalidated_distributions
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.pricing import costs
from torchsej.pricing.curves import Curve, Expiry
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.european import without_cash
from torchsej.pricing.simulation.paths import CommonNoise, Sampling, chunk_size, make_schedule
from torchsej.progress import counted
from torchsej.seeds import make_generator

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


@dataclass(frozen=True)
class Strip:
    """Options of one expiry: `signs` is 1 for a call and -1 for a put.

    They may be exercised every `spacing` years, and on either side of each ex-dividend date.
    """

    expiry: Expiry
    strikes: np.ndarray
    signs: np.ndarray
    spacing: float

    @classmethod
    def of(cls, expiry: Expiry, strikes: np.ndarray, signs: np.ndarray, form: RiskNeutral) -> Self:
        """The spacing is a power of two, so that a long option's dates are among those of a short one."""
        unit = 1 / form.model.periods_per_year if form.time == "discrete" else _CLOSEST
        doublings = math.ceil(math.log2(min(expiry.years / _FEWEST_DATES, _WIDEST) / unit)) - 1
        return cls(expiry, strikes, signs, unit * 2 ** max(doublings, 0))

    @property
    def dates(self) -> np.ndarray:
        years = self.expiry.years
        regular = self.spacing * np.arange(1, math.ceil(years / self.spacing - 1e-6))
        drops = [when - before for when, _ in self.expiry.cash for before in (0, _EVE) if when > before]
        return np.union1d(regular, [*drops, years])

    @property
    def lines(self) -> np.ndarray:
        """`[options, 2, dates]`: exercise pays `slope * martingale + offset`, discounted and in strikes."""
        dates, strikes = self.dates, self.strikes[:, None]
        levels, escrow = self.expiry.underlying(dates)
        scale = self.signs[:, None] * np.exp(-self.expiry.rate * dates) / strikes
        return np.stack([scale * levels, scale * (escrow - strikes)], 1)

    @property
    def intrinsic(self) -> np.ndarray:
        return np.maximum(self.signs * (self.expiry.spot - self.strikes), 0)


def may_pay_early(expiry: Expiry, signs: np.ndarray) -> np.ndarray:
    """False for a call that forgoes no dividend, and for a put that forgoes no interest."""
    calls = bool(expiry.cash) or expiry.dividend > 1e-9 or expiry.rate < 0
    return np.where(signs > 0, calls, expiry.rate > 0 or expiry.dividend < -1e-9)


def exercise_dates(strips: Sequence[Strip]) -> np.ndarray:
    return np.unique(np.concatenate([strip.dates for strip in strips]))


def cost(dynamics: Dynamics, strips: Sequence[Strip], sampling: Sampling, rows: int = 1) -> Cost:
    """Of `ExercisePaths` for so many `rows`, and its `values`."""
    dates, paths = exercise_dates(strips), rows * int(sampling.paths)
    steps = sampling.rate(dynamics.form) * dates[-1] + len(dates)
    work = paths * sum(len(strip.strikes) * len(strip.dates) for strip in strips) * _OPTION_STEP_SECONDS
    held = 4 * paths * len(dates) * (1 + len(dynamics.state))
    return costs.of_paths(1, paths, steps, 1) + Cost(work, held)


class ExercisePaths:
    """The model's martingale and its state at each of the `dates`. The rows of `dynamics` are pooled."""

    def __init__(
        self, dynamics: Dynamics, curve: Curve, dates: np.ndarray, sampling: Sampling, seed: int
    ) -> None:
        form, device, names = dynamics.form, dynamics.device, list(dynamics.state)
        kept = torch.empty(len(dates), 1 + len(names), len(dynamics), sampling.paths, device=device)
        schedule = make_schedule(form, without_cash(curve, dates, device), sampling)
        parts = kept.split(2 * max(1, chunk_size(device) // len(dynamics) // 2), -1)
        for chunk, part in enumerate(counted(parts)):
            state, x = dynamics.state, torch.zeros_like(part[0, 0], dtype=torch.float64)
            generator = make_generator(seed, "american", chunk, device=device)
            noise = CommonNoise(x.shape, generator, torch.float64, device)
            for leg in counted(schedule):
                with torch.no_grad(), unvalidated_distributions():
                    for _ in range(leg.count):
                        state, change = form.advance(dynamics.p, state, leg.step, noise)
                        x = x + change
                for position in leg.expiring:
                    part[position] = torch.stack([x.exp(), *(state[name].expand_as(x) for name in names)])
        #: `kept` is `[dates, 1 + states, paths]`, with the martingale first.
        self.dates, self.kept = dates, kept.flatten(2)

    def values(self, strips: Sequence[Strip], european: Tensor) -> tuple[Tensor, Tensor]:
        """The price and its standard error for each option of each strip in turn, given the European prices.

        No price is under the European one, or under the intrinsic value.
        """
        strikes = european.new_tensor(np.concatenate([strip.strikes for strip in strips]))
        options = torch.arange(len(strikes), device=strikes.device).split([len(x.strikes) for x in strips])
        alike: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for i, strip in enumerate(strips):
            alike[tuple(strip.dates)].append(i)
        found, size = european.new_zeros(2, len(strikes)), max(1, _BLOCK_VALUES // self.kept.shape[-1])
        for dates, members in counted(alike.items()):
            lines = self.kept.new_tensor(np.concatenate([strips[i].lines for i in members]))
            blocks = zip(torch.cat([options[i] for i in members]).split(size), lines.split(size), strict=True)
            for rows, block in counted(blocks):
                found[:, rows] = self._estimate(np.array(dates), block, (european / strikes)[rows].float())
        intrinsic = european.new_tensor(np.concatenate([strip.intrinsic for strip in strips]))
        return (found[0] * strikes).maximum(european).maximum(intrinsic), found[1] * strikes

    def _estimate(self, dates: np.ndarray, lines: Tensor, european: Tensor) -> Tensor:
        """`[2, options]`: the mean and its error, in strikes. `lines` are those of `Strip`."""
        fields = [self.kept[position] for position in self.dates.searchsorted(dates)]
        (slopes, offsets), gains = lines[..., None].unbind(1), -lines.diff()[..., None]
        final = fields[-1][0]
        at_expiry = torch.addcmul(offsets[:, -1], slopes[:, -1], final).clamp(min=0)
        # What the option pays from a date on, less what its hedge earns: with early exercise, and without.
        exercised, held = at_expiry.clone(), at_expiry.clone()
        for date in reversed(range(len(dates) - 1)):
            martingale = fields[date][0]
            payoff = torch.addcmul(offsets[:, date], slopes[:, date], martingale)
            remaining_sd = (final / martingale).clamp(1e-3, 1e3).log().nan_to_num(0.0).std() + 1e-6
            earned = (payoff * (_HEDGE_STEEPNESS / remaining_sd)).sigmoid_().mul_(slopes[:, date])
            earned.mul_(fields[date + 1][0] - martingale)
            exercised, held = exercised.sub_(earned), held.sub_(earned)
            # Exercise can be right only in the money, and only if it gains on exercise at the next date.
            gain = torch.addcmul(gains[:, 1, date], gains[:, 0, date], martingale)
            live = payoff.minimum(gain).sign_().clamp_(min=0)
            if live.max() > 0:
                stop = _regressed(payoff - exercised, live, _basis(fields[date])).sign_().clamp_(min=0)
                between = _BETWEEN_DATES * (dates[date + 1] - dates[date] > 2 * _EVE)
                exercised.lerp_(payoff.add_(gain, alpha=between), stop.mul_(live))
        controls = [
            held - european[:, None],
            at_expiry - european[:, None],
            (fields[0][0] - 1).expand_as(held),
        ]
        return _controlled_mean(exercised, torch.stack(controls, -1))


def _basis(fields: Tensor) -> Tensor:
    """`[functions, paths]`. Each variable is standardised and squashed, so that no outlier has leverage."""
    fields = torch.cat([fields[:1].clamp(min=1e-30).log(), fields[1:]])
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


def _controlled_mean(paid: Tensor, controls: Tensor) -> Tensor:
    """The mean of `paid` `[options, paths]` and its error, given `controls` whose means are zero."""
    paid, controls = (x.double().unflatten(1, (-1, 2)).mean(2) for x in (paid[..., None], controls))
    mean, miss = paid.mean(1, keepdim=True), controls.mean(1, keepdim=True)
    centred = controls - miss
    slopes = torch.linalg.pinv(centred.mT @ centred, rtol=1e-9, hermitian=True) @ (centred.mT @ (paid - mean))
    error = (paid - centred @ slopes).std(1) / math.sqrt(paid.shape[1])
    return torch.stack([(mean - miss @ slopes)[:, 0, 0], error[:, 0]])
