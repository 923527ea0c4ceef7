"""Run a model's step several times on the same draws, but for one normal draw, whose value is given.

A proposal can then see how that draw moves the state, and choose it, whatever the model is.
"""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor
from torch.distributions import Distribution, Normal, TransformedDistribution

from torchsej.models.noise import Noise


class SteeredNoise(Noise):
    """One pass over a step, in which normal draw number `steered`, from 0, is `value`.

    The draws before it cannot depend on it, so the first pass keeps them in `kept` and the others reuse them.
    Later draws are made afresh.

    Attributes:
        normals: how many normal draws the pass has asked for.
    """

    def __init__(self, noise: Noise, kept: list[Tensor | None], steered: int, value: Tensor) -> None:
        self.noise, self.kept, self.steered, self.value = noise, kept, steered, value
        self.normals = self._position = 0

    def normal(self) -> Tensor:
        draw = self.value if self.normals == self.steered else self._draw(self.noise.normal)
        self.normals += 1
        return draw

    def uniform(self) -> Tensor:
        return self._draw(self.noise.uniform)

    def exponential(self) -> Tensor:
        return self._draw(self.noise.exponential)

    def gamma(self, shape: Tensor) -> Tensor:
        return self._draw(partial(self.noise.gamma, shape))

    def poisson(self, mean: Tensor) -> Tensor:
        return self._draw(partial(self.noise.poisson, mean))

    def bernoulli(self, probability: Tensor) -> Tensor:
        return self._draw(partial(self.noise.bernoulli, probability))

    def categorical(self, probabilities: Sequence[Tensor]) -> Tensor:
        return self._draw(partial(self.noise.categorical, probabilities))

    def chosen(self, probability: Tensor) -> None:
        self._draw(partial(self.noise.chosen, probability))  # so that a gradient counts the choice once

    def sample(self, distribution: Distribution) -> Tensor:
        law = distribution.base_dist if isinstance(distribution, TransformedDistribution) else distribution
        if isinstance(law, Normal) and len(law.batch_shape) <= len(self.shape):
            return super().sample(distribution)
        return self._draw(partial(self.noise.sample, distribution))

    def _draw(self, make: Callable[[], Tensor | None]) -> Tensor:
        if self.normals > self.steered:
            return make()  # type: ignore[return-value]
        if self._position == len(self.kept):
            self.kept.append(make())
        self._position += 1
        return self.kept[self._position - 1]  # type: ignore[return-value]
