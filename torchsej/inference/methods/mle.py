"""Maximum likelihood by Newton's method, with standard errors from the observed information.

An exact likelihood is differenced. A noisy one gets a surface, fitted to the filter's gradients or values.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.methods import verdicts
from torchsej.inference.methods.exact_peak import PeakSearch
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.newton import Region
from torchsej.inference.methods.normal_fit import GRADIENT_COST, NormalFit, prior_spread
from torchsej.inference.methods.quadratic_fit import Surface, terms
from torchsej.inference.options import MLEOptions
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.tables import LEVELS
from torchsej.models.columns import observed_columns

# The sd of the log-likelihood to aim for: by values, and by gradients on the way and at the peak.
_NOISE, _CLIMBING_NOISE, _LAST_NOISE = 0.2, 1.2, 0.7
_TUNING_ROUNDS = 12  # in which M and the look-ahead table follow the climb
_STALLED_ROUNDS, _LEAST_GAIN = 4, 0.5  # after those, a noisy climb ends when so many rounds gain less
_WIDENING_ROUNDS = 4  # in which a guess at the standard errors can grow to their size
_LONGEST_STEP = 4.0  # in standard errors
_FRACTIONS = (2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 0)  # of a step
_MARGIN = 1e-6  # from the ends of the supports, which are open, in the prior's sds
_FLATTEST = 2e-3  # the least curvature that sets a unit, in the prior's sds
_STALLED_NEAR = 0.3  # standard errors from the peak, within which a climb that can gain no more has settled


@dataclass(frozen=True)
class _Peak:
    """What a climb has found at `centre`. `verdicts.on_maximum_likelihood` describes the rest."""

    log_likelihood: float
    covariance: Tensor
    held: Tensor
    rounds: int
    settled: bool
    remaining: float
    contradicted: bool = False


class MaximumLikelihood(NormalFit):
    """The priors give only the starting point and, by their supports, the parameters' bounds."""

    options: MLEOptions

    @classmethod
    def largest_batch(cls, options: MLEOptions) -> tuple[int, int]:  # type: ignore[override]
        filters, particles = super().largest_batch(options)
        return max(filters, 4 * options.draws), particles

    def steps(self, check: bool) -> Iterator[Progress]:
        self._set_up()
        draws = self._prior_draws()
        peak = yield from self._exact_peak(draws) if self._is_smooth(draws[:1]) else self._noisy_peak()
        log_likelihood, covariance, held = peak.log_likelihood, peak.covariance, peak.held
        values, vectors = torch.linalg.eigh(covariance / self.spread / self.spread[:, None])
        draws_root = self.spread[:, None] * vectors * values.clamp(min=0).sqrt()
        results = yield from self._results(self.centre, draws_root)
        errors = torch.where(held, math.nan, covariance.diagonal().sqrt())
        results["parameters"].iloc[-1] = self._table(errors).flatten().numpy()

        size = len(self.centre)
        values = self.target.returns.reshape(len(self.returns), -1)
        seen = ~values[:, : len(observed_columns(self.model))].isnan()
        observed = max(int(seen.any(1).sum()), 1)
        aic, bic = 2 * size - 2 * log_likelihood, size * math.log(observed) - 2 * log_likelihood
        figures = {
            "log_likelihood": log_likelihood,
            "aic": aic,
            "bic": bic,
            "rounds": peak.rounds,
            **self._figures(),
        }
        names = [name for name, stuck in zip(self.target.names, held, strict=True) if stuck]
        verdict = verdicts.on_maximum_likelihood(
            figures,
            settled=peak.settled,
            remaining=peak.remaining,
            held=names,
            contradicted=peak.contradicted,
        )
        self._result = PosteriorData(
            method="mle", diagnostics=figures, asymptotic=True, **verdict.as_fields(), **results
        )

    def _set_limits(self, draws: Tensor) -> None:
        self.spread = prior_spread(draws)
        ends = self.coordinates.forward(self.target.bounds.T).sort(0).values
        margin = _MARGIN * self.spread
        self.low, self.high = ends[0] + margin, ends[1] - margin

    def _is_smooth(self, z: Tensor) -> bool:
        """Whether the filter is exact and runs in float64. Rounding in float32 would swamp a difference."""
        if not self.target.exact:
            return False
        filters = self.target.evaluate(self.coordinates.inverse(z), 1, self.estimator, 0)[1]
        return filters.own.log_weights.dtype == torch.float64

    def _exact_peak(self, draws: Tensor) -> Generator[Progress, None, _Peak]:
        self._set_limits(draws)

        def likelihood(z: np.ndarray) -> np.ndarray:
            theta, (low, high) = self.coordinates.inverse(torch.from_numpy(z)), self.target.bounds.T
            return self._log_likelihood_where(((low < theta) & (theta < high)).all(1), theta)

        def allowed(z: np.ndarray) -> np.ndarray:
            theta = self.coordinates.inverse(torch.from_numpy(z))
            return self._log_likelihood_where(self.target.log_prior(theta).isfinite(), theta)

        box, given = Region(self.low.numpy(), self.high.numpy(), self.spread.numpy()), self.options.initial
        search = PeakSearch(likelihood, allowed, box, self.options.iterations)
        if given is None:
            climbs = search.from_prior(draws.numpy(), mixture=bool(self.model.finite_states))
        else:
            climbs = search.from_point(self._given_start(given)[0].numpy())
        for done, top in enumerate(climbs, 1):
            self.centre = torch.from_numpy(search.basis @ top.point)
            scalars = self._scalars(self.centre, log_likelihood=top.height)
            yield Progress("climbing", done, max(done, self.options.iterations), scalars)

        # In units of its own standard errors the curvature is one, unless the peak is flat.
        basis, curvature = torch.from_numpy(search.basis), torch.from_numpy(top.curvature)
        values, vectors = torch.linalg.eigh(curvature * self.spread * self.spread[:, None])
        root = self.spread[:, None] * vectors * values.abs().clamp(min=_FLATTEST).rsqrt()
        at_edge = torch.from_numpy((top.point <= search.box.low) | (top.point >= search.box.high))
        covariance, held = self._covariance(root.T @ curvature @ root, 0.0, root, at_edge)
        settled = top.settled or (top.ended and top.remaining < _STALLED_NEAR)
        return _Peak(top.height, basis @ covariance @ basis.T, held, top.rounds, settled, top.remaining)

    def _log_likelihood_where(self, kept: Tensor, theta: Tensor) -> np.ndarray:
        values = np.full(len(theta), -np.inf)
        if kept.any():
            values[kept.numpy()] = self.target.evaluate(theta[kept], len(self.returns), self.estimator, 0)[0]
        return values

    def _noisy_peak(self) -> Generator[Progress, None, _Peak]:
        # `root` times a standard normal has the covariance that the curvature implies, as far as it is known.
        self.centre, self.root = yield from self._start(self.options.initial)
        self._set_limits(self._prior_draws())
        rounds, settled = yield from self._climb()
        surface = self._last_survey()
        # One disagreement of gradient and values may be chance, but two are not.
        if contradicted := surface.contradicted and (surface := self._last_survey()).contradicted:
            self.by_gradient = False
            more, settled = yield from self._climb()
            rounds, surface = rounds + more, self._last_survey()
        root = self.root
        self._reshape(surface)
        remaining = self._move(surface, root)[0]
        at_edge = torch.minimum(self.centre - self.low, self.high - self.centre) < _MARGIN * self.spread
        covariance, held = self._covariance(surface.curvature, surface.curvature_error, root, at_edge)
        repeats = self._log_likelihood(self.centre.expand(64, -1))
        log_likelihood = float(repeats.logsumexp(0)) - math.log(len(repeats))
        return _Peak(log_likelihood, covariance, held, rounds, settled, remaining, contradicted)

    def _climb(self) -> Generator[Progress, None, tuple[int, bool]]:
        """The rounds taken, and whether the last steps were as small as the noise would make them."""
        fewest = 2 if self.options.initial is None else _WIDENING_ROUNDS
        levels: list[float] = []
        for done in range(1, self.options.iterations + 1):
            if done % 4 == 1 and done < _TUNING_ROUNDS:
                self._choose_particles(self.centre, _CLIMBING_NOISE if self.by_gradient else _NOISE)
            surface, root = self._survey(self._draws()), self.root
            self._reshape(surface)
            length, moved = self._move(surface, root)
            scalars = self._scalars(self.centre, log_likelihood=surface.level)
            yield Progress("climbing", done, self.options.iterations, scalars)
            noise = min(2 * math.sqrt(len(self.centre)) * surface.slope_error, 1.0)
            if done >= fewest and length < max(noise, self._radius / 2 if moved else 0.3):
                return done, True
            levels.append(surface.level)
            earlier, latest = levels[:-_STALLED_ROUNDS], levels[-_STALLED_ROUNDS:]
            if self.noise and done > _TUNING_ROUNDS and max(latest) < max(earlier) + _LEAST_GAIN:
                return done, True
        return self.options.iterations, False

    @property
    def _radius(self) -> float:
        """How far out to look, in standard errors: just far enough for the curvature to show in the noise."""
        return min(max(0.8 * math.sqrt(self.noise), 0.03), 1.0)

    def _draws(self) -> int:
        if self.by_gradient:
            return max(self.options.draws // GRADIENT_COST, 4 * (len(self.centre) + 1))
        return max(self.options.draws, 4 * terms(len(self.centre), 2))

    def _last_survey(self) -> Surface:
        """A closer look at the peak, for the last step and the standard errors."""
        if not self.by_gradient:
            return self._survey(4 * self._draws())
        self._choose_particles(self.centre, _LAST_NOISE, 2 * self.estimator.particles)
        return self._survey(2 * self._draws())

    def _survey(self, draws: int) -> Surface:
        """The log-likelihood at `centre + root u`, as a function of u."""
        z = self._normal_draws(self.centre, self._radius * self.root, draws)
        if self.by_gradient:
            z[: draws // 4] = self.centre
        u = torch.linalg.solve(self.root, (z - self.centre).T).T
        if not self.by_gradient:
            return Surface.fit(u, self._log_likelihood(z))
        values, gradients = self._differentiate(z)
        return Surface.from_gradients(u, values, gradients @ self.root)

    def _reshape(self, surface: Surface) -> None:
        """Fit `root` to the curvature. It at most doubles, and a survey is never wider than the prior."""
        values, vectors = torch.linalg.eigh(surface.curvature)
        root = self.root @ vectors * values.abs().clamp(0.25, 1e4).rsqrt()
        axes, widths, _ = torch.linalg.svd(root / self.spread[:, None])
        self.root = self.spread[:, None] * axes * widths.clamp(max=0.7 / self._radius)

    def _move(self, surface: Surface, surveyed_root: Tensor) -> tuple[float, bool]:
        """Take as much of Newton's step as helps. Gives its length in standard errors, and if any did."""
        from scipy.optimize import lsq_linear  # slow to load, and an exact likelihood does without it

        pull = self.root.T @ torch.linalg.solve(surveyed_root.T, surface.slope)
        whitening = torch.linalg.inv(self.root / self.spread[:, None])
        room = [((end - self.centre) / self.spread).clamp(-1, 1).numpy() for end in (self.low, self.high)]
        scaled = torch.from_numpy(lsq_linear(whitening.numpy(), pull.numpy(), room, method="bvls").x)
        length = float((whitening @ scaled).norm())
        step = self.spread * scaled * min(1, _LONGEST_STEP / max(length, 1e-300))

        z = (self.centre + torch.tensor(_FRACTIONS).double()[:, None] * step).clamp(self.low, self.high)
        if length < 1:  # the noise could not tell if twice is better
            z = z[1:]
        z, repeats = z[self._allowed(z)], 4
        levels = self._log_likelihood(z.repeat(repeats, 1)).reshape(repeats, -1).mean(0)
        chosen = int((levels >= levels.max() - 3 * self.noise / math.sqrt(repeats)).int().argmax())
        self.centre = z[chosen]
        return length, chosen < len(z) - 1

    def _covariance(
        self, curvature: Tensor, error: float, root: Tensor, held: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The inverse of the observed information, and which coordinates are held because they have none.

        `curvature`, whose entries have this standard `error`, is along the columns of `root`.
        """
        whitening, size = torch.linalg.inv(root), len(self.centre)
        least = max(2 * math.sqrt(size) * error, 1e-3)
        logged = torch.tensor([name in ("log", "logit") for name in self.coordinates.maps])
        covariance = torch.zeros_like(root)
        while not held.all():
            free = (~held).nonzero()[:, 0]
            basis, triangle = torch.linalg.qr(whitening[:, free])
            values, vectors = torch.linalg.eigh(basis.T @ curvature @ basis)
            factor = torch.linalg.solve(triangle, vectors) * values.clamp(min=least).rsqrt()
            variances = factor.square().sum(1)
            # On a log scale, a peak at the edge lies infinitely far off, and looks ever flatter on the way.
            vanishing = torch.where(logged[free], variances / 9, 0.0)
            if vanishing.max() > 1:
                held[free[vanishing.argmax()]] = True
            elif values[0] < least:
                held[free[(factor[:, 0] / self.spread[free]).abs().argmax()]] = True
            else:
                covariance[free[:, None], free] = factor @ factor.T
                break
        return covariance, held

    def _table(self, errors: Tensor) -> Tensor:
        """`STATISTICS` for every parameter, from standard errors of the coordinates."""
        scores = torch.tensor([NormalDist().inv_cdf(level) for level in LEVELS], dtype=torch.float64)
        ends = self.coordinates.inverse((self.centre + scores[:, None] * errors).clamp(self.low, self.high))
        centre = self.centre[None]
        estimate, sds = self.coordinates.inverse(centre), self.coordinates.slopes(centre).abs() * errors
        rows = torch.cat([estimate, sds, ends.amin(0)[None], estimate, ends.amax(0)[None]])
        table = torch.stack(list(self.target.params(rows).values()))
        table[[name not in self.target.names for name in self.model.priors], 1] = 0
        return table
