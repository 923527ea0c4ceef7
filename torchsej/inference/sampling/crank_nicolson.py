"""A Metropolis-Hastings proposal for a posterior that one multivariate t roughly describes."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import StudentT, distinct, weighted_moments
from torchsej.inference.sampling.target import Target

#: Of the t. A chain sticks where the t is too thin, and with an exact likelihood a wasted proposal is cheap.
_FREEDOM, _EXACT_FREEDOM = 12, 5


@dataclass(frozen=True, eq=False)
class CrankNicolson:
    """Proposes from `law` itself, or in a `local_share` of the steps only part of the way to such a draw.

    A random walk's step must shrink as the dimension grows. This one need only shrink as the fit worsens.
    """

    coordinates: Coordinates
    law: StudentT
    local_share: float

    @classmethod
    def fit(cls, target: Target, theta: Tensor, weights: Tensor, local_share: float) -> Self:
        theta, weights = distinct(theta, weights)
        coordinates = Coordinates.fit(target.bounds, theta, weights)
        law = StudentT(
            *weighted_moments(coordinates.forward(theta), weights),
            _EXACT_FREEDOM if target.exact else _FREEDOM,
        )
        return cls(coordinates, law, local_share)

    def propose(self, theta: Tensor, generator: torch.Generator, local_scale: float) -> Tensor:
        """`[K, N, D]`: a local proposal for each row, and then as many independent ones as are due.

        The independent ones can be drawn before it is known where the rows will be. `local_scale` is the
        longest local step, from 0 to 1.
        """
        chance, *shares = torch.rand(1 + len(theta), generator=generator, dtype=theta.dtype).tolist()
        steps = theta.new_ones(int(1 / self.local_share + chance), len(theta), 1)
        # Where `law` is too thin, a step that suits the rest can fail a thousand times. A short one gets out.
        steps[0, :, 0] = local_scale * (0.1 + 0.9 * theta.new_tensor(shares))
        z = self.coordinates.forward(theta).repeat(len(steps), 1)
        proposed = self.coordinates.inverse(self.law.refresh(z, steps.flatten(0, 1), generator))
        return proposed.unflatten(0, steps.shape[:2])

    def log_density(self, theta: Tensor) -> Tensor:
        """Of `law` as a density of theta, under which both kinds of proposal are reversible."""
        z = self.coordinates.forward(theta)
        return self.law.log_density(z) - self.coordinates.log_jacobian(z)
