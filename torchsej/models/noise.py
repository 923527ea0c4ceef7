"""Where a model gets its randomness, so that the engine owns the generator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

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

    def sample(self, distribution: Distribution) -> Tensor:
        """A draw from a distribution that is normal or has an inverse distribution function."""
        if isinstance(distribution, Normal):
            return distribution.loc + distribution.scale * self.normal()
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
        try:
            return super().sample(distribution)
        except NotImplementedError:
            seed = torch.randint(2**62, (), generator=self.generator, device=self.generator.device)
            distribution = distribution.expand(self.shape)
            with global_stream(int(seed), self.device):
                return distribution.rsample() if distribution.has_rsample else distribution.sample()


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """Turn off the argument checks of `torch.distributions`: they synchronise, and cannot be traced."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
