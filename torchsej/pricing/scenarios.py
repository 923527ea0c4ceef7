"""Options revalued under changes in the market.

The scenarios of one volatility share a transform or one set of paths, and all share their random numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing.black_scholes import intrinsic
from torchsej.pricing.curves import Curve, Expiry
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.european import Accuracy, Grid
from torchsej.pricing.simulation import american
from torchsej.progress import counted


@dataclass(frozen=True)
class Scenario:
    """A change in the market: to the `spot` as a share of it, to today's `volatility`, and to the `rate`.

    The spot also moves by `sds` of the log price at each expiry, and the share `elapsed` of the time to the
    expiry or the next cash dividend passes.
    """

    spot: float = 0.0
    volatility: float = 0.0
    rate: float = 0.0
    sds: float = 0.0
    elapsed: float = 0.0

    def applied(self, expiry: Expiry, sd: float) -> Expiry:
        moved = expiry.later(self.elapsed * _horizon(expiry))
        return replace(
            moved, spot=expiry.spot * (1 + self.spot + self.sds * sd), rate=expiry.rate + self.rate
        )


def _horizon(expiry: Expiry) -> float:
    return expiry.cash[0][0] if expiry.cash else expiry.years


@dataclass(frozen=True)
class Revaluer:
    """Options that are all European, or all worth exercising `early`. `which` indexes the expiries."""

    curve: Curve
    expiries: list[Expiry]
    sds: np.ndarray
    which: np.ndarray
    strikes: np.ndarray
    signs: np.ndarray
    early: bool

    def revalued(
        self, dynamics: Dynamics, scenarios: Sequence[Scenario], accuracy: Accuracy
    ) -> dict[Scenario, tuple[np.ndarray, np.ndarray]]:
        """By scenario, the European and the full prices `[draws, options]`."""
        shifts = list(dict.fromkeys(scenario.volatility for scenario in scenarios))
        moved = {x: list(map(x.applied, self.expiries, self.sds.tolist())) for x in scenarios}
        # Paths depend on the dates at which they stop, so all batches stop at the same ones. These include
        # the curve's own, which brings back the paths of a calibration.
        stops = [*self.curve.years, *(row[i].years for row in moved.values() for i in np.unique(self.which))]
        stops = [] if isinstance(dynamics.form, Affine) else stops
        batches = [
            _Batch(self, {x: row for x, row in moved.items() if x.volatility == shift}, dynamics, stops)
            for shift in shifts
        ]
        sum((batch.cost(accuracy) for batch in batches), Cost(0, 0)).require(
            f"Valuing {len(self.which):,} options with {len(dynamics):,} draws in {len(scenarios)} scenarios",
            "Use fewer draws, paths or shocks.",
            dynamics.device,
        )
        strips = [strip for batch in batches for strip in batch.strips]
        dates = american.exercise_dates(strips) if strips else np.empty(0)
        return {x: found for batch in counted(batches) for x, found in batch.prices(dates, accuracy).items()}

    def greeks(self, means: dict[Scenario, np.ndarray], steps: Scenario) -> list[np.ndarray]:
        def ends(name: str) -> list[np.ndarray]:
            return [means[Scenario(**{name: side * getattr(steps, name)})] for side in (-1, 1)]

        def slope(name: str) -> np.ndarray:
            return np.diff(ends(name), axis=0)[0] / (2 * getattr(steps, name))

        unit = self.curve.spot * self.sds[self.which]
        gamma = (sum(ends("sds")) - 2 * means[Scenario()]) / (steps.sds * unit) ** 2
        horizons = np.array([_horizon(expiry) for expiry in self.expiries])[self.which]
        return [slope("sds") / unit, gamma, slope("volatility"), slope("elapsed") / horizons, slope("rate")]


class _Batch:
    """The scenarios of one volatility."""

    def __init__(
        self, book: Revaluer, moved: dict[Scenario, list[Expiry]], dynamics: Dynamics, stops: list[float]
    ) -> None:
        self.book, self.scenarios, self.unshifted = book, list(moved), dynamics
        terms = np.array([[(x.years, x.forward, x.discount) for x in row] for row in moved.values()])
        years, self.forwards, self.discounts = terms[:, book.which].transpose(2, 0, 1)
        self.k = np.log(book.strikes / self.forwards)
        listed = np.append(years, stops), np.append(self.k, np.zeros_like(stops))
        self.grid = Grid.of(book.curve, *listed, dynamics.device)
        self.members = [np.flatnonzero(book.which == i) for i in np.unique(book.which)] if book.early else []
        self.strips = [
            replace(
                american.Strip.of(book.expiries[i], book.strikes[rows], book.signs[rows], dynamics.form),
                expiry=row[i],
            )
            for row in moved.values()
            for rows in self.members
            for i in book.which[rows[:1]]
        ]

    def cost(self, accuracy: Accuracy) -> Cost:
        draws = len(self.unshifted)
        cost = self.grid.cost(self.unshifted.form, 1, draws, accuracy)
        if self.strips:
            cost += american.cost(self.unshifted, self.strips, accuracy.sampling(draws), draws)
        return cost

    def prices(self, dates: np.ndarray, accuracy: Accuracy) -> dict[Scenario, tuple[np.ndarray, np.ndarray]]:
        shift = self.scenarios[0].volatility
        if (dynamics := self.unshifted.shifted(shift) if shift else self.unshifted) is None:
            unknown = np.full((len(self.unshifted), self.k.shape[1]), math.nan)
            return dict.fromkeys(self.scenarios, (unknown, unknown))
        time_values = self.grid.time_values([dynamics], accuracy)[0, :, : self.k.size].cpu()
        floors = intrinsic(torch.tensor(self.k), torch.tensor(self.book.signs))
        european = (time_values.unflatten(1, self.k.shape) + floors) * torch.tensor(
            self.forwards * self.discounts
        )
        full = self._with_early_exercise(dynamics, european, dates, accuracy) if self.strips else european
        return {x: (european[:, i].numpy(), full[:, i].numpy()) for i, x in enumerate(self.scenarios)}

    def _with_early_exercise(
        self, dynamics: Dynamics, european: Tensor, dates: np.ndarray, accuracy: Accuracy
    ) -> Tensor:
        """One premium serves all draws. Their spread shrinks where it would pass the intrinsic value."""
        order, mean = torch.tensor(np.concatenate(self.members)), european.mean(0)
        sampling = accuracy.sampling(len(dynamics))
        paths = american.ExercisePaths(dynamics, self.book.curve, dates, sampling, accuracy.seed)
        full, floors = torch.empty_like(mean), torch.empty_like(mean)
        found = paths.values(self.strips, mean[:, order].flatten().to(dynamics.device))[0]
        full[:, order] = found.cpu().view_as(mean)
        floors[:, order] = torch.tensor(np.concatenate([x.intrinsic for x in self.strips])).view_as(mean)
        room = (full - floors) / (mean - european.amin(0)).clamp(min=1e-300)
        return full + (european - mean) * room.clamp(max=1)
