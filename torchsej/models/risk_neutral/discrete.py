"""The per-period models under Q: each return keeps its variance, and its mean makes it a fair bet.

For GARCH this is Duan's (1995) locally risk-neutral measure. A maturity that falls within a period gets
the share of that period's variance that has passed.
"""

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.form import ConditionallyNormal, Step


class _NormalReturns(ConditionallyNormal):
    time = "discrete"

    def before_shock(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor, Tensor]:
        if step.opens:
            state = self._open(p, state, noise)
        law = self.model.observation(p, state)
        assert isinstance(law, Normal)
        return state, law.scale.new_zeros(()), law.scale * (step.end - step.start) ** 0.5

    def after_shock(self, p: Params, state: State, step: Step, x: Tensor, noise: Noise) -> State:
        state = state.replace(so_far=x + step.carry + (0 if step.opens else state.so_far))
        return self.model.feedback(p, state, state.so_far, noise) if step.closes else state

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

    def before_shock(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor, Tensor]:
        state, _, sd = super().before_shock(p, state, step, noise)
        jump = torch.where((step.start <= state.arrival) & (state.arrival < step.end), state.jump, 0.0)
        k = p.jump_prob * normal_jumps.mean_price_jump(p)
        return state, jump - torch.log((1 + step.end * k) / (1 + step.start * k)), sd

    def _open(self, p: Params, state: State, noise: Noise) -> State:
        return super()._open(p, state, noise).replace(arrival=noise.uniform())
