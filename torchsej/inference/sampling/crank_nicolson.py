"""A Metropolis-Hastings proposal for a posterior that one multivariate t roughly describes."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import StudentT, distinct, weighted_moments

_FREEDOM = 12


@dataclass(frozen=True, eq=False)
class CrankNicolson:
    """Proposes from `law` itself, or with probability `local_share` only part of the way to such a draw.

    A random walk's step must shrink as the dimension grows. This one need only shrink as the fit worsens.
    """

    coordinates: Coordinates
    law: StudentT
    local_share: float

    @classmethod
    def fit(cls, bounds: Tensor, theta: Tensor, weights: Tensor, local_share: float) -> Self:
        theta, weights = distinct(theta, weights)
        coordinates = Coordinates.fit(bounds, theta, weights)
        law = StudentT(*weighted_moments(coordinates.forward(theta), weights), _FREEDOM)
        return cls(coordinates, law, local_share)

    def propose(
        self, theta: Tensor, generator: torch.Generator, local_scale: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `MoveKernel.propose`. `local_scale` is the longest local step, from 0 to 1."""
        z = self.coordinates.forward(theta)
        local = torch.rand(len(z), generator=generator, dtype=z.dtype) < self.local_share
        # Where `law` is too thin, a step that suits the rest can fail a thousand times. A short one gets out.
        shares = 0.1 + 0.9 * torch.rand(len(z), generator=generator, dtype=z.dtype)
        steps = torch.where(local, local_scale * shares, 1.0)[:, None]
        proposed = self.law.refresh(z, steps, generator)
        return self.coordinates.inverse(proposed), self._log_density(z) - self._log_density(proposed), local

    def _log_density(self, z: Tensor) -> Tensor:
        """Of theta."""
        return self.law.log_density(z) - self.coordinates.log_jacobian(z)
