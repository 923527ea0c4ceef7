"""Stochastic variational inference on Pyro, with a multivariate normal guide.

The guide lives in the coordinates that make the posterior most nearly normal, and is cut off where the prior
ends or the likelihood collapses. The ELBO's gradient is that of log p - log q along the draws' own paths
(Roeder, Wu and Duvenaud, 2017), which has no noise of its own where the guide fits. Without the filter's
gradient, the loss is the variance of log p - log q over the draws, whose gradient is the ELBO's too.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import pyro
import torch
from pyro import distributions, poutine
from pyro.infer import SVI
from pyro.optim import ClippedAdam
from torch import Tensor

from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.normal_fit import GRADIENT_COST, NormalFit
from torchsej.inference.methods.quadratic_fit import plausible
from torchsej.inference.options import SVIOptions
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Message, Option
from torchsej.seeds import global_stream

_NOISE = 0.7  # the sd of the log-likelihood to aim for; the ELBO is low by half its square
_LAST_RATE = 0.05  # as a share of the first
_FEWEST_DRAWS = 8  # among which an implausible one can still be told


class Variational(NormalFit):
    """The guide's parameters are in units of the pilot's spread, so that one learning rate suits them all."""

    options: SVIOptions

    def steps(self, check: bool) -> Iterator[Progress]:
        self.origin, self.unit = yield from self._start()
        self._choose_particles(self.origin, _NOISE)
        self.draws = self.options.draws
        if self.by_gradient:
            self.draws = max(self.draws // GRADIENT_COST, _FEWEST_DRAWS)
        iterations, store, saved = self.options.iterations, pyro.get_param_store(), None
        optimiser = ClippedAdam({"lr": self.options.learning_rate, "lrd": _LAST_RATE ** (1 / iterations)})
        svi = SVI(self._model, self._guide, optimiser, self._loss)
        self.history: list[tuple[float, float]] = []  # the ELBO, and the variance of log p - log q
        for done in range(1, iterations + 1):
            # The user's own Pyro parameters and generator are left as they are.
            with store.scope(saved) as saved, global_stream(next(self.seeds)), torch.enable_grad():
                svi.step()
                centre, root = (x.detach() for x in self._normal())
            yield Progress("optimising", done, iterations, self._scalars(centre, elbo=self.history[-1][0]))

        results = yield from self._results(centre, root)
        fifth = iterations // 5
        before, last = torch.tensor(self.history[-2 * fifth :], dtype=torch.float64).split(fifth)
        misfit = math.sqrt(max(float(last[:, 1].median()) - self.noise**2, 0))
        verdict = verdicts.on_variational_fit(before[:, 0].numpy(), last[:, 0].numpy(), misfit)
        figures = {"elbo": float(last[:, 0].mean()), "misfit": misfit, **self._figures()}
        self._result = PosteriorData(method="svi", diagnostics=figures, **verdict.as_fields(), **results)

    def _normal(self) -> tuple[Tensor, Tensor]:
        """The guide's mean and the lower root of its covariance."""
        shift = pyro.param("shift", lambda: torch.zeros_like(self.origin))
        shape = pyro.param("shape", lambda: torch.zeros_like(self.unit))
        return self.origin + self.unit @ shift, self.unit @ (shape.tril(-1) + shape.diagonal().exp().diag())

    def _guide(self) -> None:
        centre, root = self._normal()
        law = distributions.MultivariateNormal(centre, scale_tril=root).has_rsample_(self.by_gradient)
        with pyro.plate("draws", self.draws):
            pyro.sample("z", law)

    def _model(self) -> None:
        flat = distributions.ImproperUniform(distributions.constraints.real_vector, (), self.origin.shape)
        with pyro.plate("draws", self.draws):
            z = pyro.sample("z", flat)
            allowed, log_joint = self._allowed(z.detach()), z.new_full((len(z),), -math.inf)
            if allowed.any():
                log_joint[allowed] = self._log_joint(z[allowed])
            pyro.factor("joint", log_joint)

    def _log_joint(self, z: Tensor) -> Tensor:
        if not self.by_gradient:
            return self._evaluate(z).log_target() + self.coordinates.log_jacobian(z)
        log_prior = self.target.log_prior(self.coordinates.inverse(z)) + self.coordinates.log_jacobian(z)
        values, gradients = self._differentiate(z)
        return log_prior + values + (gradients.nan_to_num(0.0, 0.0, 0.0) * (z - z.detach())).sum(1)

    def _loss(self, model: Callable[[], None], guide: Callable[[], None]) -> Tensor:
        drawn = poutine.trace(guide).get_trace()
        replayed = poutine.trace(poutine.replay(model, drawn)).get_trace()
        joint, z = cast(Any, (replayed.nodes["joint"], drawn.nodes["z"]))
        law = z["fn"]
        if self.by_gradient:
            law = distributions.MultivariateNormal(law.loc.detach(), scale_tril=law.scale_tril.detach())
        ratios = joint["fn"].log_prob(joint["value"]) - law.log_prob(z["value"])
        if len(kept := ratios[plausible(ratios.detach())]) < 2:
            raise InputError(
                "Nearly all of the guide's draws have zero posterior density. ",
                Message("Raise ", Option("draws"), ", lower ", Option("learning_rate"), ", "),
                Message("or use ", Option("method", "resample-move"), "."),
            )
        # A guide that is cut off is denser in what is left, by the share that is left.
        plain = kept.detach()
        self.history.append((float(plain.mean()) + math.log(len(kept) / len(ratios)), float(plain.var())))
        return -kept.mean() if self.by_gradient else kept.var() / 2
