"""Stochastic variational inference, with a multivariate normal guide.

The guide lives in the coordinates that make the posterior most nearly normal, and is cut off where the prior
ends or the likelihood collapses. The ELBO's gradient is that of log p - log q along the draws' own paths
(Roeder, Wu and Duvenaud, 2017), which has no noise of its own where the guide fits. Without the filter's
gradient, the loss is the variance of log p - log q over the draws, whose gradient is the ELBO's too.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.normal_fit import GRADIENT_COST, NormalFit
from torchsej.inference.methods.quadratic_fit import plausible
from torchsej.inference.options import SVIOptions
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling.proposals import normals
from torchsej.messages import InputError, Message, Option
from torchsej.seeds import make_generator

_NOISE = 0.7  # the sd of the log-likelihood to aim for; the ELBO is low by half its square
_LAST_RATE = 0.05  # as a share of the first
_FEWEST_DRAWS = 8  # among which an implausible one can still be told
_CLIP, _MEMORIES = 10.0, (0.9, 0.999)  # of Adam: the largest entry of a gradient, and its moments' decay


class Variational(NormalFit):
    """The guide's parameters are in units of the pilot's spread, so that one learning rate suits them all."""

    options: SVIOptions

    def steps(self, check: bool) -> Iterator[Progress]:
        self._set_up()
        self.origin, self.unit = yield from self._start()
        self._choose_particles(self.origin, _NOISE)
        self.draws = self.options.draws
        if self.by_gradient:
            self.draws = max(self.draws // GRADIENT_COST, _FEWEST_DRAWS)
        iterations, size = self.options.iterations, len(self.origin)
        self.history: list[tuple[float, float]] = []  # the ELBO, and the variance of log p - log q
        # Adam (Kingma and Ba, 2015) is written out, since torch's own takes seconds to load its compiler.
        guide, first, second = self.origin.new_zeros(3, 1 + size, size)
        for done in range(1, iterations + 1):
            gradient = self._gradient(guide).clamp(-_CLIP, _CLIP)
            first, second = gradient.lerp(first, _MEMORIES[0]), gradient.square().lerp(second, _MEMORIES[1])
            rate = self.options.learning_rate * _LAST_RATE ** (done / iterations)
            rate *= math.sqrt(1 - _MEMORIES[1] ** done) / (1 - _MEMORIES[0] ** done)
            guide = guide - rate * first / (second.sqrt() + 1e-8)
            centre, root = self._normal(guide)
            yield Progress("optimising", done, iterations, self._scalars(centre, elbo=self.history[-1][0]))

        results = yield from self._results(centre, root)
        fifth = iterations // 5
        before, last = torch.tensor(self.history[-2 * fifth :], dtype=torch.float64).split(fifth)
        misfit = math.sqrt(max(float(last[:, 1].median()) - self.noise**2, 0))
        verdict = verdicts.on_variational_fit(before[:, 0].numpy(), last[:, 0].numpy(), misfit)
        figures = {"elbo": float(last[:, 0].mean()), "misfit": misfit, **self._figures()}
        self._result = PosteriorData(method="svi", diagnostics=figures, **verdict.as_fields(), **results)

    def _normal(self, guide: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the lower root of the covariance, from `[1 + D, D]`: a shift, and then a shape."""
        shift, shape = guide[0], guide[1:]
        return self.origin + self.unit @ shift, self.unit @ (shape.tril(-1) + shape.diagonal().exp().diag())

    def _log_joint(self, z: Tensor) -> Tensor:
        """Of the rows that are allowed, with the filter's gradient if that is used. The others get -inf."""
        log_prior = self._log_prior(self.coordinates.inverse(z.detach()))
        if not (allowed := log_prior.isfinite()).any():
            return log_prior
        z = z[allowed]
        if self.by_gradient:
            values, gradients = self._differentiate(z)
            values = values + (gradients.nan_to_num(0.0, 0.0, 0.0) * (z - z.detach())).sum(1)
            values = values + self.target.log_prior(self.coordinates.inverse(z))
        else:
            values = self._log_likelihood(z) + log_prior[allowed]
        return log_prior.masked_scatter(allowed, values + self.coordinates.log_jacobian(z))

    @torch.enable_grad()
    def _gradient(self, guide: Tensor) -> Tensor:
        """Of the loss. It flows through the draws or through the guide's density, and never through both."""
        centre, root = self._normal(guide := guide.detach().requires_grad_())
        z = centre + normals(self.draws, len(centre), make_generator(next(self.seeds))) @ root.T
        if self.by_gradient:
            centre, root = centre.detach(), root.detach()
        else:
            z = z.detach()
        white = torch.linalg.solve_triangular(root, (z - centre).T, upper=False)
        log_guide = -(white.square() + math.log(2 * math.pi)).sum(0) / 2 - root.diagonal().log().sum()
        ratios = self._log_joint(z) - log_guide
        if len(kept := ratios[plausible(ratios.detach())]) < 2:
            raise InputError(
                "Nearly all of the guide's draws have zero posterior density. ",
                Message("Raise ", Option("draws"), ", lower ", Option("learning_rate"), ", "),
                Message("or use ", Option("method", "resample-move"), "."),
            )
        # A guide that is cut off is denser in what is left, by the share that is left.
        plain = kept.detach()
        self.history.append((float(plain.mean()) + math.log(len(kept) / len(ratios)), float(plain.var())))
        return torch.autograd.grad(-kept.mean() if self.by_gradient else kept.var() / 2, guide)[0]
