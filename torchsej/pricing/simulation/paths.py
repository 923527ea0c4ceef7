"""One path simulator for every model's risk-neutral form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.messages import InputError, Option
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.models.risk_neutral.form import RiskNeutral, Step
from torchsej.pricing import costs
from torchsej.pricing.contracts import Market
from torchsej.pricing.dynamics import Dynamics, Values
from torchsej.progress import counted, progress
from torchsej.seeds import make_generator, resolve_seed

PATHS = 2**16
_FEWEST_PATHS, _FEWEST_STEPS, _STEPS_PER_YEAR = 64, 16, 504


@dataclass(frozen=True)
class Paths:
    """Risk-neutral prices of the underlying, each float64 `[N, maturities, paths]`.

    Attributes:
        terminal: the price at each maturity.
        average, minimum, maximum: over the model's period closes before a maturity, and the maturity
            itself. The extremes also count today's spot. None unless the paths were monitored.
        maturities, forward, discount: `[maturities]`.
        antithetic: whether paths 0 and 1, 2 and 3, ... are pairs.
    """

    terminal: Tensor
    maturities: Tensor
    forward: Tensor
    discount: Tensor
    antithetic: bool
    average: Tensor | None = None
    minimum: Tensor | None = None
    maximum: Tensor | None = None


@dataclass(frozen=True)
class Sampling:
    """How to simulate, as in `simulate_paths`."""

    paths: int = PATHS
    steps_per_year: float | None = None
    antithetic: bool = True
    monitor: bool = False
    #: Whether paths are compared between parameter values, and so need `CommonNoise`.
    common: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.paths, int | np.integer) or self.paths < _FEWEST_PATHS or self.paths % 2:
            raise InputError(
                Option("paths"), f" must be an even number of at least {_FEWEST_PATHS}, not {self.paths!r}."
            )
        steps = self.steps_per_year
        if steps is not None and not (isinstance(steps, int | float) and 0 < steps < math.inf):
            raise ValueError(f"steps_per_year must be a positive number, not {steps!r}.")

    def rate(self, form: RiskNeutral) -> float:
        """The steps in a year."""
        if form.time != "continuous":
            return form.model.periods_per_year if form.time == "discrete" or self.monitor else 1
        return self.steps_per_year or max(_STEPS_PER_YEAR, 2 * form.model.periods_per_year)

    def cost(self, dynamics: Dynamics, maturities: Tensor, held: int = 1) -> Cost:
        """Of the simulation, if the paths of `held` parameter sets are kept at once."""
        steps = self.rate(dynamics.form) * float(maturities.detach().max()) + len(maturities)
        return costs.of_paths(len(dynamics), int(self.paths), steps, len(maturities), held)


@progress("Simulating paths")
def simulate_paths(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    spot: Any,
    maturities: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    premia: Values | None = None,
    paths: int = PATHS,
    steps_per_year: float | None = None,
    antithetic: bool = True,
    monitor: bool = True,
    seed: int | None = None,
) -> Paths:
    """Simulate under Q, for `price_paths`. The first arguments are those of `price`.

    Only the values at the maturities are kept, so memory does not grow with the number of steps.

    Gamma and Poisson draws are exact, a square-root variance takes Andersen's quadratic-exponential step, and
    each step is a martingale. A price's `stderr` leaves out the bias of the steps. A warning says if the
    paths' mean misses the forward by six standard errors, as it does where the intensity explodes.

    Args:
        steps_per_year: for a continuous model. By default 504, or two a period if that is more, and
            always at least 16 up to any maturity.
        monitor: also keep the average and the extremes, for Asian and barrier options.
    """
    dynamics = Dynamics.of(model, params, state, premia)
    market = Market.of(spot, maturities, rate, dividend, dynamics.device)
    sampling = Sampling(paths, steps_per_year, antithetic, monitor)
    costs.require(sampling.cost(dynamics, market.maturities, len(dynamics)), dynamics, market, paths=paths)
    blocks = list(path_blocks(dynamics, market, sampling, seed))
    if len(blocks) == 1:
        return blocks[0]
    names = ("terminal", "average", "minimum", "maximum") if monitor else ("terminal",)
    joined: dict[str, Any] = {name: torch.cat([getattr(block, name) for block in blocks]) for name in names}
    return replace(blocks[0], **joined)


def chunk_size(device: torch.device) -> int:
    """How many paths are in step at once: on a CPU they then stay in the cache."""
    return 2**14 if device.type == "cpu" else 2**22


def path_blocks(dynamics: Dynamics, market: Market, sampling: Sampling, seed: int | None) -> Iterator[Paths]:
    """The paths of a few parameter sets at a time."""
    device, chunk = dynamics.device, chunk_size(dynamics.device)
    generator = make_generator(resolve_seed(seed), "paths", device=device)
    schedule = make_schedule(dynamics.form, market, sampling)
    source = CommonNoise if sampling.common else AntitheticNoise if sampling.antithetic else TorchNoise
    terms = [x.detach().to(device) for x in (market.maturities, market.forward, market.discount)]
    for block in counted(dynamics.blocks(max(1, chunk // sampling.paths))):
        shape = (4 if sampling.monitor else 1, len(block), len(market.maturities), sampling.paths)
        kept = torch.empty(shape, dtype=torch.float64, device=device)
        for part in counted(kept.split(chunk, -1)):
            noise = source((len(block), part.shape[-1]), generator, torch.float64, device)
            with torch.no_grad(), unvalidated_distributions():
                _walk(block, schedule, noise, part)
        kept *= float(market.spot.detach())
        yield Paths(kept[0], terms[0], terms[1], terms[2], sampling.antithetic, *kept[1:])


@dataclass(frozen=True)
class Leg:
    """Equal steps up to a period's close, or to the maturities at the positions `expiring`, or both."""

    step: Step
    count: int
    closes: bool
    expiring: list[int]


def make_schedule(form: RiskNeutral, market: Market, sampling: Sampling) -> list[Leg]:
    periods_per_year = form.model.periods_per_year
    years, position = np.unique(market.maturities.detach().cpu().numpy(), return_inverse=True)
    growth = torch.log(market.forward / market.spot).detach().cpu().numpy()
    if np.ptp(growth - (by_year := np.bincount(position, growth) / np.bincount(position))[position]) > 1e-12:
        raise ValueError("One maturity is listed twice with different rates. Give each maturity once.")
    ends = years * periods_per_year
    ends = np.where(np.abs(ends - ends.round()) < 1e-9 * ends, ends.round(), ends)
    closes = np.arange(ends[-1]) if sampling.monitor or form.time == "discrete" else np.zeros(1)
    knots, legs = (np.append(0, ends), np.append(0, by_year)), []
    for start, end in pairwise(np.union1d(closes, ends).tolist()):
        length, next_end = (end - start) / periods_per_year, ends[np.searchsorted(ends, end)]
        needed = max(sampling.rate(form) * length, _FEWEST_STEPS * (end - start) / next_end)
        count = max(1, math.ceil(needed - 1e-6)) if form.time == "continuous" else 1
        carry = float(np.interp(end, *knots) - np.interp(start, *knots))
        step = Step(length / count, carry / count, start % 1, end - math.floor(start))
        legs.append(Leg(step, count, end % 1 == 0, np.flatnonzero(ends[position] == end).tolist()))
    return legs


def _walk(dynamics: Dynamics, schedule: list[Leg], noise: TorchNoise, kept: Tensor) -> None:
    """Fill `kept` `[statistics, N, T, paths]`, for a spot of one."""
    state, log_price, closes = dynamics.state, torch.zeros_like(kept[0, :, 0]), 0
    total, lowest, highest = log_price, log_price + 1, log_price + 1
    for leg in counted(schedule):
        for _ in counted(range(leg.count), leg.count):
            state, x = dynamics.form.advance(dynamics.p, state, leg.step, noise)
            log_price = log_price + x
        log_price = log_price + leg.count * leg.step.carry
        now = [price := torch.exp(log_price)]
        if len(kept) > 1:
            now += [(total + price) / (closes + 1), lowest.minimum(price), highest.maximum(price)]
            if leg.closes:
                total, closes, lowest, highest = total + price, closes + 1, now[2], now[3]
        for position in leg.expiring:
            kept[:, :, position] = torch.stack(now)


class AntitheticNoise(TorchNoise):
    """Neighbouring paths get opposite normal and uniform draws."""

    def normal(self) -> Tensor:
        draw = self._half().normal()
        return torch.stack([draw, -draw], -1).flatten(-2)

    def uniform(self) -> Tensor:
        draw = self._half().uniform().clamp_(min=torch.finfo(self.dtype).eps)
        return torch.stack([draw, 1 - draw], -1).flatten(-2)

    def _half(self) -> TorchNoise:
        return TorchNoise((self.shape[0], self.shape[1] // 2), self.generator, self.dtype, self.device)


class CommonNoise(AntitheticNoise):
    """Takes the same random numbers at any parameters, so that prices at two nearby values differ smoothly.

    A rejection sampler would shift all the draws after it, so it gets a stream of its own.
    """

    def gamma(self, shape: Tensor) -> Tensor:
        """One try of Marsaglia and Tsang (2000) at `shape + 1`. The few that fail are drawn afresh."""
        d, x = (shape + 2 / 3).expand(self.shape), self.normal()
        v = (1 + x / (3 * d.sqrt())) ** 3
        failed = ~(torch.log(self.uniform()) < x * x / 2 + d * (1 - v + torch.log(v)))
        boosted = d * v
        boosted[failed] = self._aside((int(failed.sum()),)).gamma(d[failed] + 1 / 3)
        return boosted * torch.exp((-self.exponential() / shape).clamp(min=-80))

    def poisson(self, mean: Tensor) -> Tensor:
        return self._aside(self.shape).poisson(mean)

    def _aside(self, shape: tuple[int, ...]) -> TorchNoise:
        seed = int(torch.randint(2**62, (), generator=self.generator, device=self.device))
        return TorchNoise(shape, torch.Generator(self.device).manual_seed(seed), self.dtype, self.device)
