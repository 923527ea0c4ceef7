"""The per-period models under Q: each return keeps its variance, and its mean makes it a fair bet.

For GARCH this is Duan's (1995) locally risk-neutral measure. A maturity that falls within a period gets
the share of that period's variance that has passed.
"""

from typing import cast

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.form import RiskNeutral, Step


class _NormalReturns(RiskNeutral):
    time = "discrete"

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        if step.opens:
            state = self._open(p, state, noise)
        sd = cast(Normal, self.model.observation(p, state)).scale * (step.end - step.start) ** 0.5
        x = self._jump(p, state, step) + sd * (noise.normal() - sd / 2)
        state = state.replace(so_far=x + step.carry + (0 if step.opens else state.so_far))
        return self.model.feedback(p, state, state.so_far, noise) if step.closes else state, x

    def _jump(self, p: Params, state: State, step: Step) -> Tensor | float:
        return 0.0

    def _open(self, p: Params, state: State, noise: Noise) -> State:
        return self.model.transition(p, state, noise)


class GarchForm(_NormalReturns):
    """The variance still responds to the return less the physical `mu`."""

    def states(self) -> dict[str, constraints.Constraint]:
        return {"variance": constraints.nonnegative}


class LogVarianceForm(_NormalReturns):
    """The log-variance keeps its law."""

    def states(self) -> dict[str, constraints.Constraint]:
        return {"log_variance": constraints.real}

    def unused(self) -> list[str]:
        return ["mu"]


class LogVarianceJumpsForm(LogVarianceForm):
    """A period's jump keeps its law, and arrives at a uniform time within it."""

    def _jump(self, p: Params, state: State, step: Step) -> Tensor:
        jump = torch.where((step.start <= state.arrival) & (state.arrival < step.end), state.jump, 0.0)
        k = p.jump_prob * normal_jumps.mean_price_jump(p)
        return jump - torch.log((1 + step.end * k) / (1 + step.start * k))

    def _open(self, p: Params, state: State, noise: Noise) -> State:
        return super()._open(p, state, noise).replace(arrival=noise.uniform())
