"""The per-period models with t errors under Q.

The exponential of a t has no mean, so no constant drift makes such a return a fair bet. But a t is a normal
times a random scale. Each period draws that scale first, and has the drift that is fair given the scale.
"""

from typing import Protocol, cast

import torch
from torch import Tensor
from torch.distributions import StudentT, constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws.skewed_t import SkewedT, signed_width
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.form import RiskNeutral, Step

# A period's scale is cut off here, where the price is lost for good, so that no path overflows.
_LARGEST_SCALE = 1e3


class _Leveraged(Protocol):
    def moved(self, p: Params, state: State, z: Tensor, noise: Noise) -> State: ...


class LeverageForm(RiskNeutral):
    """The log-variance keeps its law, and its correlation with the normal part of the return."""

    time = "discrete"

    def states(self) -> dict[str, constraints.Constraint]:
        return {"log_variance": constraints.real}

    def unused(self) -> list[str]:
        return ["mu"]

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        if step.opens:
            state = _opened(state, p.nu, cast(StudentT, self.model.observation(p, state)).scale, noise)
        sd = state.scale * (step.end - step.start) ** 0.5
        x = sd * (noise.normal() - sd / 2)
        state = state.replace(so_far=state.so_far + x)
        if step.closes:
            state = cast(_Leveraged, self.model).moved(
                p, state, state.so_far / state.scale + state.scale / 2, noise
            )
        return state, x


class SkewedGarchForm(RiskNeutral):
    """The variance still responds to the return less the physical `mu`.

    Given its scale, an error is two halves of a normal, whose exponential has a mean in closed form. The
    parts into which a maturity splits a period share the scale, and have errors of their own.
    """

    time = "discrete"

    def states(self) -> dict[str, constraints.Constraint]:
        return {"variance": constraints.nonnegative}

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        if step.opens:
            state = _opened(state, p.nu, cast(SkewedT, self.model.observation(p, state)).scale, noise)
        scale = state.scale * (step.end - step.start) ** 0.5
        below, above = (
            torch.log(width.abs()) + (scale * width) ** 2 / 2 + torch.special.log_ndtr(scale * width)
            for width in (p.skew - 1, p.skew + 1)
        )
        x = scale * signed_width(p.skew, noise.uniform()) * noise.normal().abs() - torch.logaddexp(
            below, above
        )
        state = state.replace(so_far=state.so_far + x + step.carry)
        return self.model.feedback(p, state, state.so_far, noise) if step.closes else state, x


def _opened(state: State, df: Tensor, scale: Tensor, noise: Noise) -> State:
    """`state` at the start of a period, with the sd of the normal that stands for a t of this `scale`."""
    drawn = (scale * torch.sqrt(df / 2 / noise.gamma(df / 2))).clamp(max=_LARGEST_SCALE)
    return state.replace(scale=drawn, so_far=torch.zeros_like(drawn))
