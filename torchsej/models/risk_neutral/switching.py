"""The switching and Hawkes models under the Esscher measure of Hainaut and Moraux (2018, 5).

The Esscher parameter of regime i is `(r - mu_i) / sigma_i**2`, the opposite of the printed one. It turns
each drift into r, as in (31), and leaves the chain and the jumps alone, so there is no premium to choose.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws.double_exponential import absolute_moment, psi
from torchsej.models.laws.regimes import pick
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral import riccati
from torchsej.models.risk_neutral.complex_functions import exp
from torchsej.models.risk_neutral.form import Affine, PhysicalModel, Step, shifted
from torchsej.models.risk_neutral.variance_swap import VarianceDynamics

_MOST_JUMPS = 1e9  # in a step: an explosive intensity would overflow the Poisson sampler
_SQUARINGS = 12


def _chances(rates: Tensor) -> Tensor:
    """The exponential of a chain's generator, by scaling and squaring, in operations that can be compiled."""
    small = rates / 2**_SQUARINGS
    excess = small + small @ (small / 2 + small @ small / 6)
    for _ in range(_SQUARINGS):
        excess = 2 * excess + excess @ excess
    return excess + torch.eye(rates.shape[-1], dtype=rates.dtype, device=rates.device)


class SwitchingForm(Affine):
    """A Brownian motion whose volatility follows the regime.

    Args:
        names: gives a symbol's name in each regime.
        generator: gives the chain's rates `[N, 1, regimes, regimes]`, if the model has a chain.
    """

    def __init__(
        self,
        model: PhysicalModel,
        names: Callable[[str], list[str]],
        generator: Callable[[Params], Tensor] | None = None,
    ) -> None:
        super().__init__(model)
        self.names, self.regimes, self._rates = names, len(names("sigma")), generator

    def states(self) -> dict[str, constraints.Constraint]:
        return {"regime": constraints.integer_interval(1, self.regimes)} if self._rates else {}

    def unused(self) -> list[str]:
        return self.names("mu")

    def may_vanish(self) -> list[str]:
        return self.names("sigma")

    def factors(self, state: State) -> list[Tensor | float]:
        """The indicator of each regime."""
        if self.regimes == 1:
            return [1.0]
        return [(state.regime == i).to(state.regime.dtype) for i in range(1, self.regimes + 1)]

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        arrivals = [column.unbind(-1) for column in self._generator(p).unbind(-1)]
        return VarianceDynamics(arrivals, [p[name] ** 2 for name in self.names("sigma")])

    def shift_volatility(self, p: Params, state: State, shift: Tensor | float) -> tuple[Params, State]:
        """That of the diffusion, in every regime."""
        return p.replace(**{name: shifted(p[name], shift) for name in self.names("sigma")}), state

    def diffusion_variance(self, p: Params, state: State) -> Tensor:
        return self._over_step([p[name] ** 2 for name in self.names("sigma")], state, state)

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        after = state
        if self.regimes > 1:
            chances = _chances(self._generator(p) * step.years).unbind(-1)
            regime = 1 + noise.categorical([pick(column.unbind(-1), state.regime) for column in chances])
            after = state.replace(regime=regime)
        variance = step.years * self._over_step([p[name] ** 2 for name in self.names("sigma")], state, after)
        return after, torch.sqrt(variance) * noise.normal() - variance / 2

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        """`a[regime]`, where a' = (Q + diag(sigma**2) (z**2 - z) / 2) a, from a = 1."""
        linear, switches = self._chain(p, z)
        weights = 1 / (1 + z.abs())
        a = riccati.solve(
            linear,
            lambda t, a: switches(a),
            torch.ones_like(linear),
            years.tolist(),
            lambda t, a: weights,
            tolerance,
        )
        return self._in_regime(a, state)

    def _generator(self, p: Params) -> Tensor:
        return self._rates(p) if self._rates else torch.zeros_like(p.sigma)[..., None, None]

    def _chain(self, p: Params, z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The diagonal of a's equation, `[regimes, N, U]`, and the product of the rest with a."""
        q = self._generator(p)[:, 0]
        leaving = q.diagonal(dim1=1, dim2=2)
        between = (q - torch.diag_embed(leaving)).permute(2, 1, 0)[..., None].to(z.dtype)
        linear = self._stacked(p, "sigma") ** 2 * z * (z - 1) / 2 + leaving.T[..., None]
        return linear, lambda a: (between * a[:, None]).sum(0)

    def _stacked(self, p: Params, symbol: str) -> Tensor:
        return torch.stack([p[name] for name in self.names(symbol)])

    def _in_regime(self, a: Tensor, state: State) -> Tensor:
        return pick(a.unbind(), state.regime[..., None]) if self.regimes > 1 else a[0]

    def _over_step(self, values: Sequence[Tensor], before: State, after: State) -> Tensor:
        """The mean over a step of a value by regime, with any switch at mid-step."""
        if self.regimes == 1:
            return values[0]
        return (pick(values, before.regime) + pick(values, after.regime)) / 2


class HawkesForm(SwitchingForm):
    """Adds self-exciting jumps in continuous time, (11), of which a step may hold any number."""

    def states(self) -> dict[str, constraints.Constraint]:
        return super().states() | {"intensity": constraints.nonnegative}

    def factors(self, state: State) -> list[Tensor | float]:
        return [*super().factors(state), state.intensity]

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        chain, mean_jump = super().variance_dynamics(p), p.p / p.rho_plus + (1 - p.p) / p.rho_minus
        inflows = [p.alpha * p[name] for name in self.names("theta")]
        drifts = [[*row, 0.0] for row in chain.drifts] + [[*inflows, p.eta * absolute_moment(p, 1) - p.alpha]]
        return VarianceDynamics(drifts, [*chain.rates, 2 * (p.k - mean_jump)])

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        """The jumps fall at mid-step, on a clock that allows for their own excitation."""
        after, x = super().advance(p, state, step, noise)
        h, theta = step.years, self._over_step([p[name] for name in self.names("theta")], state, after)
        decay = torch.exp(-p.alpha * h / 2)
        intensity = theta + (state.intensity - theta) * decay
        clock = (intensity * (h + p.eta * absolute_moment(p, 1) * h**2 / 2)).clamp(max=_MOST_JUMPS)
        up = noise.gamma(noise.poisson(p.p * clock)) / p.rho_plus
        down = noise.gamma(noise.poisson((1 - p.p) * clock)) / p.rho_minus
        intensity = theta + (intensity + p.eta * (up - down) - theta) * decay
        return after.replace(intensity=intensity), x + up + down - p.k * clock

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        """Proposition 2.5: `a[regime] exp(B intensity)`, where a' gains alpha theta B a, and

        B' = psi(z, eta B) - 1 - z k - alpha B, from zero.
        """
        linear, switches = self._chain(p, z)
        inflow, drift = (p.alpha * self._stacked(p, "theta")).to(z.dtype), 1 + z * p.k
        loading = 1 + state.intensity + self._stacked(p, "theta").amax(0)

        def rest(t: float, y: Tensor) -> Tensor:
            a, b = y[:-1], y[-1]
            return torch.cat([switches(a) + inflow * b * a, (psi(p, z, p.eta * b) - drift)[None]])

        def weigh(t: float, y: Tensor) -> Tensor:
            size = y[:-1].abs().amax(0, keepdim=True)
            return torch.cat([torch.ones_like(y[:-1].real), loading * size]) / (1 + z.abs())

        start = torch.cat([torch.ones_like(linear), torch.zeros_like(linear[:1])])
        linear = torch.cat([linear, -p.alpha.expand_as(linear[:1])])
        y = riccati.solve(linear, rest, start, years.tolist(), weigh, tolerance)
        return self._in_regime(y[:-1], state) * exp(y[-1] * state.intensity[..., None])
