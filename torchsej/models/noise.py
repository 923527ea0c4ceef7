"""Where a model gets its randomness, so that the engine owns the generator."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
)

from torchsej.seeds import global_stream


class Noise(ABC):
    """Each call gives a fresh `[N, M]` draw, one per particle.

    `gamma` and `poisson` use rejection sampling, which the fused engine cannot compile.
    """

    @abstractmethod
    def uniform(self) -> Tensor:
        """Uniform on (0, 1), ends excluded."""

    @abstractmethod
    def normal(self) -> Tensor:
        """Standard normal."""

    @abstractmethod
    def gamma(self, shape: Tensor) -> Tensor:
        """Gamma with unit scale, exact for any positive shape."""

    @abstractmethod
    def poisson(self, mean: Tensor) -> Tensor:
        """A Poisson count, as a float."""

    def exponential(self) -> Tensor:
        """Exponential with unit mean."""
        return -torch.log(self.uniform())

    def bernoulli(self, probability: Tensor) -> Tensor:
        """True with the given probability."""
        return self.uniform() < probability

    def categorical(self, probabilities: Sequence[Tensor]) -> Tensor:
        """A float 0, 1, ... that is `i` with probability `probabilities[i]`; they must sum to one."""
        left = self.uniform()
        index = torch.zeros_like(left)
        for probability in probabilities[:-1]:
            left = left - probability
            index = index + (left >= 0)
        return index

    def chosen(self, probability: Tensor) -> None:  # noqa: B027
        """Declare the probability of a discrete choice that was made by hand, as by comparing a uniform.

        A gradient needs it for the choice's score term. The discrete draws of this class declare their own.
        """

    def sample(self, distribution: Distribution) -> Tensor:
        """A draw, as floats, from a distribution of batch shape `[N, M]` or one that broadcasts to it.

        The fused engine takes a normal, Bernoulli or transformed one, or one with a simple `icdf`.
        """
        if isinstance(distribution, Normal):
            return distribution.loc + distribution.scale * self.normal()
        if isinstance(distribution, Bernoulli):
            return self.bernoulli(distribution.probs).to(distribution.probs.dtype)
        if isinstance(distribution, Categorical):
            return self.categorical(distribution.probs.unbind(-1))
        if isinstance(distribution, TransformedDistribution):
            value = self.sample(distribution.base_dist)
            for transform in distribution.transforms:
                value = transform(value)
            return value
        return distribution.icdf(self.uniform())


class TorchNoise(Noise):
    """Draws of the given shape from a torch generator."""

    def __init__(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype, device: torch.device | str
    ) -> None:
        self.shape, self.generator, self.dtype, self.device = tuple(shape), generator, dtype, device

    def uniform(self) -> Tensor:
        draw = torch.rand(self.shape, generator=self.generator, dtype=self.dtype, device=self.device)
        return draw.clamp_(min=torch.finfo(self.dtype).eps / 4)

    def normal(self) -> Tensor:
        return torch.randn(self.shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def gamma(self, shape: Tensor) -> Tensor:
        # Gamma(a) = Gamma(a + 1) U**(1/a). At a daily shape of 0.006, torch's own sampler underflows to
        # its floor on most draws, where its gradient is not finite.
        boosted = torch._standard_gamma((shape + 1).expand(self.shape), self.generator)
        return boosted * torch.exp((-self.exponential() / shape).clamp(min=-80))

    def poisson(self, mean: Tensor) -> Tensor:
        return torch.poisson(mean.expand(self.shape), self.generator)

    def sample(self, distribution: Distribution) -> Tensor:
        """Any distribution. Its event shape, and batch dimensions past `[N, M]`, trail the draw's shape."""
        batch = (*self.shape, *distribution.batch_shape[len(self.shape) :])
        if batch != self.shape or distribution.event_shape:
            return self._sample_vectors(distribution, batch)
        try:
            return super().sample(distribution)
        except NotImplementedError:
            return self._sample_any(distribution.expand(batch))

    def _sample_vectors(self, distribution: Distribution, batch: tuple[int, ...]) -> Tensor:
        law = distribution.base_dist if isinstance(distribution, Independent) else distribution
        if not isinstance(law, Normal | MultivariateNormal):
            return self._sample_any(distribution.expand(batch))
        z = TorchNoise((*batch, *distribution.event_shape), self.generator, self.dtype, self.device).normal()
        return law.loc + (
            law.scale * z if isinstance(law, Normal) else (law.scale_tril * z[..., None, :]).sum(-1)
        )

    def _sample_any(self, distribution: Distribution) -> Tensor:
        seed = torch.randint(2**62, (), generator=self.generator, device=self.generator.device)
        with global_stream(int(seed), self.device):
            draw = distribution.rsample() if distribution.has_rsample else distribution.sample()
        return draw.to(self.dtype)


class ScoredNoise(TorchNoise):
    """Keeps the log probability of the draws through which no gradient passes, for `scored` to add.

    Attributes:
        discrete: whether there has been such a draw.
    """

    discrete = False
    _log_probability: Tensor | None = None

    def scored(self, log_weight: Tensor) -> Tensor:
        """`log_weight`, equal in value, with the score of the draws since the last call in its gradient."""
        total, self._log_probability = self._log_probability, None
        return log_weight if total is None else log_weight + (total - total.detach()).nan_to_num(0.0)

    def chosen(self, probability: Tensor) -> None:
        if self._needs_score(probability):
            self._add(probability.clamp(min=1e-30).log())

    def bernoulli(self, probability: Tensor) -> Tensor:
        draw = super().bernoulli(probability)
        if self._needs_score(probability):
            self.chosen(torch.where(draw, probability, 1 - probability))
        return draw

    def categorical(self, probabilities: Sequence[Tensor]) -> Tensor:
        index = super().categorical(probabilities)
        if self._needs_score(*probabilities):
            self.chosen(
                sum((torch.where(index == i, x, 0.0) for i, x in enumerate(probabilities)), 0 * index)
            )
        return index

    def poisson(self, mean: Tensor) -> Tensor:
        count = super().poisson(mean.detach())
        if self._needs_score(mean):
            self._add(count * mean.clamp(min=1e-30).log() - mean)
        return count

    def _sample_any(self, distribution: Distribution) -> Tensor:
        draw = super()._sample_any(distribution)
        if not distribution.has_rsample and self._needs_score(log_probability := distribution.log_prob(draw)):
            self._add(log_probability.reshape(*self.shape, -1).sum(-1))
        return draw

    def _needs_score(self, *arguments: Tensor | float) -> bool:
        self.discrete = True
        return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in arguments)

    def _add(self, term: Tensor) -> None:
        self._log_probability = term if self._log_probability is None else self._log_probability + term


_VALIDATION_LOCK = threading.Lock()
#: For each block of `unvalidated_distributions` that is open in any thread, the setting that it found.
_validation_before: list[bool] = []


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """Turn off the argument checks of `torch.distributions`: they synchronise, and cannot be traced."""
    with _VALIDATION_LOCK:
        _validation_before.append(Distribution._validate_args)
        Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        with _VALIDATION_LOCK:
            Distribution.set_default_validate_args(_validation_before.pop())
