"""What particle learning needs of a model: sufficient statistics, and the conjugate laws they give.

Given the jumps and the variance path, the likelihood depends on the past through a few running sums. As a
function of one parameter it then has, or nearly has, the shape of a normal, gamma or inverse-gamma density.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Gamma, Normal

from torchsej.models.fields import Params, State
from torchsej.models.laws.normal_jumps import JumpMixture
from torchsej.models.model import Model
from torchsej.models.noise import Noise

#: Poisson terms that the predictive sums; one more is drawn for the rest.
PREDICTIVE_TERMS = 3

# A conjugate stand-in for a prior is given this many times its variance, so as to cover its tails.
_WIDENING = 2.0


@dataclass(frozen=True)
class ConjugateKernel(ABC):
    """A function of one parameter `x`, in a conjugate family. A product adds the fields, each `[N, 1]`."""

    weight: Tensor
    total: Tensor

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.weight + other.weight, self.total + other.total)

    @classmethod
    @abstractmethod
    def resembling(cls, draws: Tensor) -> Self:
        """The member of the family that is centred on `draws`, and somewhat wider."""

    @abstractmethod
    def draw(self, noise: Noise) -> Tensor:
        """From the kernel, normalised."""

    @abstractmethod
    def log_density(self, x: Tensor) -> Tensor:
        """Of the kernel, normalised."""


class Location(ConjugateKernel):
    """Normal: `exp(total x - weight x**2 / 2)`."""

    @classmethod
    def resembling(cls, draws: Tensor) -> Self:
        centre, variance = _centre_and_variance(draws)
        return cls(1 / variance, centre / variance)

    def draw(self, noise: Noise) -> Tensor:
        return self.total / self.weight + noise.normal() * self.weight.rsqrt()

    def log_density(self, x: Tensor) -> Tensor:
        return Normal(self.total / self.weight, self.weight.rsqrt()).log_prob(x)


class Rate(ConjugateKernel):
    """Gamma: `x**total exp(-weight x)`, for `total` events in a time of `weight`, against dx / x."""

    @classmethod
    def resembling(cls, draws: Tensor) -> Self:
        centre, variance = _centre_and_variance(draws.clamp(min=1e-100).log())
        shape = (1 + torch.sqrt(1 + 2 * variance)) / (2 * variance)  # nearly solves trigamma = variance
        return cls(torch.exp(torch.digamma(shape) - centre), shape)

    def draw(self, noise: Noise) -> Tensor:
        return noise.gamma(self.total) / self.weight

    def log_density(self, x: Tensor) -> Tensor:
        return Gamma(self.total, self.weight).log_prob(x)


class Scale(ConjugateKernel):
    """Inverse gamma in `x**2`: `x**-weight exp(-total / (2 x**2))`, for `weight` squared residuals."""

    @classmethod
    def resembling(cls, draws: Tensor) -> Self:
        precision = Rate.resembling(draws**-2)
        return cls(2 * precision.total, 2 * precision.weight)

    def draw(self, noise: Noise) -> Tensor:
        return Rate(self.total / 2, self.weight / 2).draw(noise).rsqrt()

    def log_density(self, x: Tensor) -> Tensor:
        return Rate(self.total / 2, self.weight / 2).log_density(x**-2) + math.log(2) - 3 * torch.log(x)

    def log_likelihood(self, variance: Tensor) -> Tensor:
        """Of the residuals, up to a constant, if they are normal with this variance."""
        return -(self.weight * torch.log(variance) + self.total / variance) / 2


def _centre_and_variance(draws: Tensor) -> tuple[Tensor, Tensor]:
    """From quantiles, since a prior need have no moments."""
    low, centre, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]))
    return centre, (_WIDENING * ((high - low) / 2) ** 2).clamp(min=1e-24)


class ConjugateJumps(Model, ABC):
    """A model with Poisson normal jumps that particle learning fits. Everything has shape `[N, 1]`.

    This class keeps the statistics of the jumps, and a model adds those of its diffusion.
    """

    @abstractmethod
    def predictive(self, p: Params, state: State, y: Tensor, noise: Noise) -> JumpMixture:
        """The law of the coming return, at `y`."""

    @abstractmethod
    def propagate(self, p: Params, state: State, diffusive: Tensor, noise: Noise) -> tuple[State, State]:
        """From the return less its jumps: the next state, and what to add to the diffusion's statistics."""

    def start(self, p: Params, noise: Noise) -> tuple[State, State]:
        """The initial state, and any statistics that its law needs."""
        return self.initial(p, noise), State()

    def jump_statistics(self, count: Tensor, jump: Tensor) -> State:
        """What to add to the statistics after a period with `count` jumps that sum to `jump`."""
        return State(
            periods=torch.ones_like(count),
            jump_periods=count.clamp(max=1),
            jumps=count,
            jump_sum=jump,
            jump_squares=jump**2 / count.clamp(min=1),
        )

    def kernels(self, p: Params, s: State) -> dict[str, ConjugateKernel]:
        """By parameter, the likelihood given the statistics `s` and the other parameters.

        These guide proposals, so they may leave out a weak term, such as the drift's compensator.
        """
        return {
            "jump_rate": Rate(s.periods * self.dt, s.jumps),
            "jump_mean": Location(s.jumps / p.jump_sd**2, s.jump_sum / p.jump_sd**2),
            "jump_sd": _jump_residuals(p, s),
        }

    def complete_log_likelihood(self, p: Params, s: State) -> Tensor:
        """Of the returns and all that was drawn to explain them: exact, up to a term free of `p`."""
        counts = torch.xlogy(s.jumps, p.jump_rate) - p.jump_rate * s.periods * self.dt
        return counts + _jump_residuals(p, s).log_likelihood(p.jump_sd**2)


def _jump_residuals(p: Params, s: State) -> Scale:
    """The sum of `n` jumps is normal, with `n` times the mean and the variance of one."""
    return Scale(s.jump_periods, s.jump_squares - p.jump_mean * (2 * s.jump_sum - p.jump_mean * s.jumps))
