"""The hidden Markov chain of Hainaut and Moraux (2018), whose equation numbers these are."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, StudentT, constraints

from torchsej.limits import require_count
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import Scaling, VolatilityScaled
from torchsej.models.priors.ordering import IncreasingPrior
from torchsej.models.threshold_parts import ThresholdParts
from torchsej.seeds import make_generator

# Without a floor on a period's sd, a constant series would drive the likelihood to infinity.
SD_FLOOR = 6e-6
# These have 4,032 switching rates, and a few more would underflow the chance that their sigmas are in order.
_MOST_REGIMES = 64


def brownian_priors() -> dict[str, Distribution]:
    """The default priors of a yearly drift and volatility."""
    return {"mu": StudentT(4, 0.05, 0.3), "sigma": LogNormal(-1.6, 1.2)}


def brownian_return(mu: Tensor, sigma: Tensor, dt: float) -> Normal:
    """The log return of a geometric Brownian motion over `dt` years."""
    return Normal((mu - sigma**2 / 2) * dt, (sigma * math.sqrt(dt)).clamp(min=SD_FLOOR))


def pick(values: Sequence[Tensor], regime: Tensor) -> Tensor:
    """The value that belongs to each particle's regime, 1, 2, ..."""
    chosen = values[0]
    for i, value in enumerate(values[1:], 2):
        chosen = torch.where(regime == i, value, chosen)
    return chosen


class RegimeSwitching(Model):
    """A model with a `regime`, 1, 2, ..., that moves from i to j at the yearly rate `q_ij`.

    The regime moves as a period opens, so a date's `regime` is the one that gave its return. The prior
    has `sigma_1 <= sigma_2 <= ...`, so that labels cannot switch.

    Args:
        regimes: how many there are, up to 64. From ten on, the rates are named `q_i_j`.
    """

    def __init__(self, *, regimes: int = 3, **options: Any) -> None:
        require_count("regimes", regimes)
        if regimes > _MOST_REGIMES:
            raise ValueError(
                f"regimes is limited to {_MOST_REGIMES}, and {regimes:,} would have "
                f"{regimes * (regimes - 1):,} switching rates. Returns seldom tell more than four apart."
            )
        self.regimes = regimes
        super().__init__(**options)
        self._order = IncreasingPrior({name: self.priors[name] for name in self.names("sigma")})

    def names(self, symbol: str) -> list[str]:
        """`mu_1`, `mu_2`, ... for `mu`."""
        return [f"{symbol}_{i}" for i in range(1, self.regimes + 1)]

    @property
    def rate_names(self) -> dict[tuple[int, int], str]:
        """(i, j) -> the name of the rate from regime i to regime j."""
        gap = "_" * (self.regimes > 9)
        return {(i, j): f"q_{i}{gap}{j}" for i, j in permutations(range(1, self.regimes + 1), 2)}

    def _switching_priors(self, shared: Mapping[str, Distribution]) -> dict[str, Distribution]:
        """Each of `shared` once per regime, then the rates."""
        priors = {name: prior for symbol, prior in shared.items() for name in self.names(symbol)}
        priors |= {
            name: VolatilityScaled(priors[name]) for name in self._calmest_counterparts() if name in priors
        }
        return priors | dict.fromkeys(self.rate_names.values(), LogNormal(0.7, 1.5))

    def supports(self) -> dict[str, constraints.Constraint]:
        return super().supports() | dict.fromkeys(self.rate_names.values(), constraints.nonnegative)

    def admissible(self, p: Params) -> dict[str, Tensor]:
        condition = "rates q_ij that give the regimes one stationary law"
        return super().admissible(p) | {condition: p.ergodic > 0}

    def prepare(self, p: Params) -> Params:
        """Adds `transition_i_j`, the entries of (2) over one period, and `stationary_i`."""
        q = self.generator(p)
        transition = torch.linalg.matrix_exp(q * self.dt).clamp(min=0)
        # pi Q = 0, with the last of these equations giving way to sum(pi) = 1.
        system = torch.cat([q.mT[..., :-1, :], torch.ones_like(q[..., :1, :])], -2)
        identity = torch.eye(self.regimes, dtype=q.dtype, device=q.device)
        solvable = (torch.linalg.inv_ex(system.detach()).info == 0)[..., None, None]
        stationary = torch.linalg.inv_ex(torch.where(solvable, system, identity)).inverse[..., -1:].mT
        laws = torch.cat([stationary.clamp(min=0), transition], -2)
        laws = laws / laws.sum(-1, keepdim=True)
        ergodic = (solvable & laws.isfinite()).flatten(-2).all(-1)
        laws = torch.where(ergodic[..., None, None], laws, 1 / self.regimes)
        names = [name for row in ("stationary", *self.names("transition")) for name in self.names(row)]
        constants = dict(zip(names, laws.flatten(-2).unbind(-1), strict=True))
        return super().prepare(p.replace(**constants, ergodic=ergodic.to(q.dtype)))

    def initial(self, p: Params, noise: Noise) -> State:
        return State(regime=1 + noise.categorical(self._each(p, "stationary")))

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return self._enter(state, 1 + noise.categorical(self._switching_chances(p, state)))

    def when_stale(self, p: Params, state: State) -> State:
        return self._enter(state, state.regime)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return super().derived(p, state) | self.indicators(state.regime)

    def indicators(self, regime: Tensor) -> dict[str, Tensor]:
        """`regime_1`, `regime_2`, ..., each 0 or 1. Their filtered means are the regimes' probabilities."""
        return {name: (regime == i).to(regime.dtype) for i, name in enumerate(self.names("regime"), 1)}

    def generator(self, p: Params) -> Tensor:
        """Q of (1), per year: `[N, 1, regimes, regimes]`."""
        zero, names, labels = torch.zeros_like(p.sigma_1), self.rate_names, range(1, self.regimes + 1)
        rates = torch.stack([zero if i == j else p[names[i, j]] for i in labels for j in labels], -1)
        rates = rates.unflatten(-1, (self.regimes, self.regimes))
        return rates - torch.diag_embed(rates.sum(-1))

    def transition_matrix(self, p: Params) -> Tensor:
        """`[N, 1, regimes, regimes]`, from the row's regime to the column's in one period."""
        entries = [entry for row in self.names("transition") for entry in self._each(p, row)]
        return torch.stack(entries, -1).unflatten(-1, (self.regimes, self.regimes))

    def stationary_law(self, p: Params) -> Tensor:
        """`[N, 1, regimes]`."""
        return torch.stack(self._each(p, "stationary"), -1)

    def _long_run_volatilities(self, p: Params, state: State) -> dict[str, Tensor]:
        """The variance is averaged over the stationary law of the regime."""
        regimes = torch.arange(1, self.regimes + 1).to(p.sigma_1)
        variances = self.derived(p, state.replace(regime=regimes))["volatility"] ** 2
        mean = (self.stationary_law(p)[:, 0] * variances).sum(1, keepdim=True)
        return {"long_run_volatility": mean.sqrt()}

    def _calmest_counterparts(self) -> dict[str, str]:
        """`mu_1` for each of the other regimes' drifts, and `sigma_1` for each of their volatilities."""
        return {name: f"{symbol}_1" for symbol in ("mu", "sigma") for name in self.names(symbol)[1:]}

    def _scaling(self, p: Params) -> Scaling:
        """On a calm asset the other regimes, which the returns may never visit, lie near the calmest."""
        origins = {name: p[first] for name, first in self._calmest_counterparts().items() if name in p}
        sigmas = self.names("sigma")[1:]
        if not all(isinstance(self.priors[name], VolatilityScaled) for name in sigmas):
            # Scaling only some of the volatilities would break their order.
            origins = {name: x for name, x in origins.items() if name not in sigmas}
        return Scaling(p.sigma_1**2, dict.fromkeys(origins, 1), origins)

    def _sample_as_written(self, size: int, seed: int) -> dict[str, Tensor]:
        return super()._sample_as_written(size, seed) | self._order.sample(
            size, make_generator(seed, "order")
        )

    def _log_prior_as_written(self, params: Mapping[str, Tensor]) -> Tensor:
        return self._order.condition(super()._log_prior_as_written(params), params)

    def _each(self, p: Params, symbol: str) -> list[Tensor]:
        return [p[name] for name in self.names(symbol)]

    def _switching_chances(self, p: Params, state: State) -> list[Tensor]:
        """Each particle's row of the transition matrix."""
        rows = [self._each(p, row) for row in self.names("transition")]
        return [pick(column, state.regime) for column in zip(*rows, strict=True)]

    def _enter(self, state: State, regime: Tensor) -> State:
        return state.replace(regime=regime, **self.indicators(regime))


class HiddenMarkov(RegimeSwitching):
    """A model whose only state is the regime, so that Hamilton's filter is exact for any `observation`."""

    @property
    def finite_states(self) -> int:
        return self.regimes

    def threshold_parts(self) -> ThresholdParts:
        return ThresholdParts(self.names("mu"), self.names("sigma"), list(self.rate_names.values()))
