"""Where a model gets its randomness, so that the engine owns the generator."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution

from torchsej.models.laws.skewed_t import SkewedT, signed_width
from torchsej.seeds import derive_seed, global_stream


class Noise(ABC):
    """Each call gives a fresh `[N, M]` draw, one per particle."""

    #: The shape of a draw, or one that broadcasts to it.
    shape: tuple[int, ...] = (1, 1)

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
        draw = self.uniform() < probability
        if self._needs_score(probability):
            self.chosen(torch.where(draw, probability, 1 - probability))
        return draw

    def categorical(self, probabilities: Sequence[Tensor]) -> Tensor:
        """A float 0, 1, ... that is `i` with probability `probabilities[i]`; they must sum to one."""
        left = self.uniform()
        index = torch.zeros_like(left)
        for probability in probabilities[:-1]:
            left = left - probability
            index = index + (left >= 0)
        if self._needs_score(*probabilities):
            self.chosen(_selected(index, probabilities))
        return index

    def chosen(self, probability: Tensor) -> None:  # noqa: B027
        """Declare the probability of a discrete choice that was made by hand, as by comparing a uniform.

        A gradient needs it for the choice's score term. The discrete draws of this class declare their own.
        """

    def sample(self, distribution: Distribution) -> Tensor:
        """A draw, as floats, from a distribution of batch shape `[N, M]` or one that broadcasts to it.

        Its event shape, and batch dimensions past `[N, M]`, trail the draw's shape. The kernels take the laws
        that are named below, and any with a simple `icdf`.
        """
        trailing = (*distribution.batch_shape[len(self.shape) :], *distribution.event_shape)
        return self._drawn(distribution, trailing)

    def _drawn(self, law: Distribution, trailing: tuple[int, ...]) -> Tensor:
        def each(draw: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            return self._elementwise(draw, arguments, trailing)

        match law:
            case laws.Independent():
                return self._drawn(law.base_dist, trailing)
            case laws.Normal():
                return law.loc + law.scale * self._normals(trailing)
            case laws.MultivariateNormal():
                return law.loc + (law.scale_tril * self._normals(trailing)[..., None, :]).sum(-1)
            case laws.StudentT():
                half = law.df / 2
                return law.loc + law.scale * self._normals(trailing) * (half / each(self.gamma, half)).sqrt()
            case SkewedT():
                size = self._drawn(laws.StudentT(law.df, validate_args=False), trailing).abs()
                return law.loc + law.scale * size * signed_width(law.skew, each(self.uniform))
            case laws.Gamma():
                return each(self.gamma, law.concentration) / law.rate
            case laws.Beta():
                first, second = each(self.gamma, law.concentration1), each(self.gamma, law.concentration0)
                return first / (first + second)
            case laws.Poisson():
                return each(self.poisson, law.rate)
            case laws.Bernoulli():
                return each(self.bernoulli, law.probs).to(law.probs.dtype)
            case laws.Categorical():
                return each(lambda *chances: self.categorical(chances), *law.probs.unbind(-1))
            case laws.MixtureSameFamily() if not law.event_shape:
                index = self._drawn(law.mixture_distribution, trailing)
                components = law.component_distribution
                return _selected(
                    index, self._drawn(components, (*trailing, components.batch_shape[-1])).unbind(-1)
                )
            case laws.TransformedDistribution():
                value = (
                    self.sample(law.base_dist) if law.event_shape else self._drawn(law.base_dist, trailing)
                )
                for transform in law.transforms:
                    value = transform(value)
                return value
        if type(law).icdf is Distribution.icdf:
            return self._sample_any(law, (*self.shape, *trailing))
        return law.icdf(each(self.uniform))

    def _elementwise(
        self, draw: Callable[..., Tensor], arguments: Sequence[Tensor], trailing: tuple[int, ...]
    ) -> Tensor:
        """`[N, M, *trailing]`, by one `draw` for each element of a vector, from its own `arguments`."""
        if not trailing:
            return draw(*arguments)
        flat = [(x + x.new_zeros(trailing)).flatten(-len(trailing)) for x in arguments]
        draws = [draw(*(x[..., k] for x in flat)) for k in range(math.prod(trailing))]
        return torch.stack(draws, -1).unflatten(-1, trailing)

    def _normals(self, trailing: tuple[int, ...]) -> Tensor:
        return self._elementwise(self.normal, (), trailing)

    def _sample_any(self, law: Distribution, shape: tuple[int, ...]) -> Tensor:
        """A draw of this whole `shape`, from a law that has no rule above."""
        raise NotImplementedError(f"{type(self).__name__} cannot draw from {type(law).__name__}.")

    def _needs_score(self, *arguments: Tensor | float) -> bool:
        """Whether to declare the probability of a discrete draw that has these arguments."""
        return False


def _selected(index: Tensor, options: Sequence[Tensor]) -> Tensor:
    return sum((torch.where(index == i, x, 0.0) for i, x in enumerate(options)), 0 * index)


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
        boosted = torch._standard_gamma(self._spread(shape + 1), self.generator)
        return boosted * torch.exp((-self.exponential() / shape).clamp(min=-80))

    def poisson(self, mean: Tensor) -> Tensor:
        return torch.poisson(self._spread(mean), self.generator)

    def _spread(self, argument: Tensor | float) -> Tensor:
        """On the device of the draws, even if it is a number or a tensor of no dimensions on the CPU."""
        return (torch.zeros((), dtype=self.dtype, device=self.device) + argument).expand(self.shape)

    def _normals(self, trailing: tuple[int, ...]) -> Tensor:
        if not trailing:
            return self.normal()
        return TorchNoise((*self.shape, *trailing), self.generator, self.dtype, self.device).normal()

    def _sample_any(self, law: Distribution, shape: tuple[int, ...]) -> Tensor:
        generator, law = self.generator, law.expand(shape[: len(shape) - len(law.event_shape)])
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        # To read that number from a GPU would make the host wait. The generator's offset is on the host.
        key = int(seed) if seed.is_cpu else derive_seed(generator.initial_seed(), generator.get_offset())
        with global_stream(key, self.device):
            draw = law.rsample() if law.has_rsample else law.sample()
        return draw.to(self.device, self.dtype)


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

    def poisson(self, mean: Tensor) -> Tensor:
        count = super().poisson(mean.detach())
        if self._needs_score(mean):
            self._add(count * mean.clamp(min=1e-30).log() - mean)
        return count

    def _sample_any(self, law: Distribution, shape: tuple[int, ...]) -> Tensor:
        draw = super()._sample_any(law, shape)
        if not law.has_rsample and self._needs_score(log_probability := law.log_prob(draw)):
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
