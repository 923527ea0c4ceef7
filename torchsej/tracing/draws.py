"""The noise that a model is traced with: every draw is made from a fixed number of the graph's leaves."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsej.models.noise import Noise

# A try is accepted 19 times in 20 or more, and the last is taken as it is. The law is then exact but for
# a probability of 2e-7, which is also the rounding of a float32 uniform.
_GAMMA_TRIES = 5
# Up to this mean a count is found by adding up its probabilities, to the last of these counts at most.
_INVERTED_MEAN, _COUNT_STAGES = 16.0, (3, 8, 16, 28, 46)
_POISSON_TRIES = 5
_NEGLIGIBLE = 1e-9  # keeps the rounding of that sum from giving an absurd count


class TracedNoise(Noise):
    """`leaves(law)` gives a tensor with a fresh leaf, and `unknown(cause, shape)` one of no known value.

    Attributes:
        log_weight: the log of the target's density over the proposal's, for draws that are not exact.
        score: the log probability of the draws through which no gradient passes.
    """

    def __init__(
        self,
        like: Tensor,
        leaves: Callable[[str], Tensor],
        unknown: Callable[[str, tuple[int, ...]], Tensor],
    ) -> None:
        self.shape, self._leaves, self._unknown = tuple(like.shape), leaves, unknown
        self.log_weight = self.score = torch.zeros_like(like)

    def uniform(self) -> Tensor:
        return self._leaves("uniform")

    def normal(self) -> Tensor:
        return self._leaves("normal")

    def exponential(self) -> Tensor:
        return self._leaves("exponential")

    def chosen(self, probability: Tensor) -> None:
        self.score = self.score + probability.clamp(min=1e-30).log()

    def gamma(self, shape: Tensor) -> Tensor:
        """Marsaglia and Tsang (2000) at `shape + 1`, with the score of Naesseth et al. (2017)."""
        shape = shape + self.score.new_zeros(())
        d = shape + 2 / 3
        c = torch.rsqrt(9 * d)

        def log_acceptance(t: Tensor) -> Tensor:
            return 3 * d * (torch.log1p(t) - t * (1 - t * (1 / 2 - t / 3)))

        tries = [c * self.normal() for _ in range(_GAMMA_TRIES)]
        t = tries.pop().clamp(min=-0.999)
        for earlier in reversed(tries):
            t = torch.where(self.exponential() > -log_acceptance(earlier), earlier, t)
        log_normaliser = (shape + 0.5) * torch.log(d) - d - torch.lgamma(shape + 1)
        self.score = self.score + log_acceptance(t) + log_normaliser
        return d * (1 + t) ** 3 * torch.exp((-self.exponential() / shape).clamp(min=-80))

    def poisson(self, mean: Tensor) -> Tensor:
        mean = mean + self.score.new_zeros(())
        small, fixed = mean <= _INVERTED_MEAN, mean.detach()
        large, log_ratio = _large_count(fixed, self.normal())
        count = torch.where(small, _small_count(fixed, self.uniform()), large)
        self.log_weight = self.log_weight + torch.where(small, 0.0, log_ratio)
        self.score = self.score + count * mean.clamp(min=1e-30).log() - mean
        return count

    def _needs_score(self, *arguments: Tensor | float) -> bool:
        return True

    def _sample_any(self, law: Distribution, shape: tuple[int, ...]) -> Tensor:
        return self._unknown(f"a draw from {type(law).__name__}", shape)


class ExactNoise(TracedNoise):
    """For paths, which have no weights to make a draw exact, and no gradient."""

    def poisson(self, mean: Tensor) -> Tensor:
        """A large count is by the transformed rejection of Hörmann (1993), which takes four tries in five.

        The approximate count serves where all the tries fail, which leaves an error of about 1e-6 in the law.
        """
        mean = mean + self.score.new_zeros(())
        width = 0.931 + 2.53 * mean.sqrt()
        bend, excess = 0.02483 * width - 0.059, 1.1239 + 1.1328 / (width - 3.4)
        large = _large_count(mean, self.normal())[0]
        for _ in range(_POISSON_TRIES):
            u = self.uniform() - 0.5
            edge = 0.5 - u.abs()
            count = torch.floor((2 * bend / edge + width) * u + mean + 0.43)
            hat = excess / (bend / edge**2 + width) * torch.sqrt(2 * math.pi * count)
            surprise = count * torch.log(count / mean) - (count - mean) + 1 / (12 * count)
            large = torch.where(self.exponential() > surprise + torch.log(hat), count, large)
        return torch.where(mean <= _INVERTED_MEAN, _small_count(mean, self.uniform()), large)


def _small_count(mean: Tensor, uniform: Tensor) -> Tensor:
    """By inversion, in stages, so that a back end can skip those that no particle reaches."""
    term = torch.exp(-mean)
    left, count, stages = uniform - term, torch.zeros_like(uniform), []
    for k in range(1, _COUNT_STAGES[-1] + 1):
        term = term * (mean * (1 / k))
        count = count + ((left > 0) & (term > _NEGLIGIBLE))
        left = left - term
        if k in _COUNT_STAGES[:-1]:
            stages.append((count < k, count))
    for found, early in reversed(stages):
        count = torch.where(found, early, count)
    return count


def _large_count(mean: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """The whole part of a power of a normal that has the Poisson law's skewness, and its log weight."""
    centre = mean + 1 / 3
    base = (1 + 2 / 3 * normal * centre.rsqrt()).clamp(min=1e-3)
    count = torch.floor(centre * base * base.sqrt()).clamp(min=1)
    # Stirling's series, in a form that float32 can bear at any mean.
    deviance = count * torch.log1p((count - mean) / mean) - (count - mean)
    log_ratio = (normal**2 + torch.log(centre * base / count)) / 2 - deviance - 1 / (12 * count)
    return count, torch.where(centre * base * base.sqrt() < 1, -math.inf, log_ratio)
