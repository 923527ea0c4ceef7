"""A proposal for any model: choose the normal draw that moves its volatility, given readings of the result.

The model's step is run several times on the same draws but for that one, which shows how it moves the state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, TransformedDistribution

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise, TorchNoise, unvalidated_distributions
from torchsej.seeds import make_generator

#: A reading that is this many sds from what was expected is likelier a wild error than a huge shock.
_WILD = 5.5
#: `x (1 + _BEND x**2)` of a normal has about the tails of a t with five degrees of freedom.
_BEND = 0.08


@dataclass(frozen=True)
class ShockReading:
    """`miss` is `slope` times the shock, plus a Student t whose squared scale is `spread`."""

    miss: Tensor
    slope: Tensor
    spread: Tensor


#: From a normal draw, the readings and their degrees of freedom, to a shock and the log of its weight.
ShockProposal = Callable[[Tensor, Sequence[ShockReading], float], tuple[Tensor, Tensor | float]]


def blind_shock(draw: Tensor, readings: Sequence[ShockReading], degrees: float) -> tuple[Tensor, float]:
    return draw, 0.0


def informed_shock(draw: Tensor, readings: Sequence[ShockReading], degrees: float) -> tuple[Tensor, Tensor]:
    """From a normal `draw`, a shock from near its law given the `readings`; and log(normal / that law).

    A t is a normal of unknown variance. Each reading takes the variance that the size of its error suggests.
    The more the readings narrow the law, the more it has their tails, which keeps the weights bounded.
    """
    precision, pull = torch.ones_like(draw), torch.zeros_like(draw)
    for x in readings:
        inverse, squared = 1 / (x.spread + x.slope**2), x.miss**2
        ordinary = (squared * x.spread * inverse + x.slope**2) * inverse * x.spread
        error = torch.where(squared * inverse > _WILD**2, squared, ordinary)  # its expected square
        gain = x.slope * (degrees + 1) / (degrees * x.spread + error)
        precision, pull = precision + gain * x.slope, pull + gain * x.miss
    sd = torch.rsqrt(precision)
    bend = _BEND * (1 - sd * sd) * draw * draw
    shock = sd * (sd * pull + draw * (1 + bend))
    return shock, (draw * draw - shock * shock) / 2 + torch.log(sd * (1 + 3 * bend))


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


class Trial:
    """One step of a model from some draws of its prior, to see how its volatility comes about."""

    def __init__(self, model: Model, rows: int = 16) -> None:
        self.model, self.shape = model, (rows, 1)
        self.like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float64))
        p = model.bind(model.sample_prior(rows, seed=0), self.like.device)
        self.p = Params({name: x.to(self.like) if x.is_floating_point() else x for name, x in p.items()})

    def shock_to_volatility(self, method: str) -> int | None:
        """The number of the last normal draw that moves the volatility in this kind of step, if any does."""
        step = partial(self._step, getattr(self.model, method))
        for k in reversed(range(step(-1, 0.0)[1])):
            if not torch.allclose(step(k, 0.0)[0], step(k, 1.0)[0], equal_nan=True):
                return k
        return None

    @torch.no_grad()
    def _step(
        self, step: Callable[..., tuple[State, Tensor]], steered: int, value: float
    ) -> tuple[Tensor, int]:
        """The volatility after the step, and how many normal draws it made."""
        model, device, shock = self.model, self.like.device, self.like.new_full(self.shape, value)
        noise = TorchNoise(self.shape, make_generator(0, device=device), self.like.dtype, device)
        p = Params(self.p | dict.fromkeys(model.covariates, shock * 0))
        passing = SteeredNoise(noise, [], steered, shock)
        with unvalidated_distributions():
            state = model.initial(p, noise).broadcast(self.shape)
            after = step(p, state, self.like.new_tensor(-0.01), passing)[0]
            derived = model.derived(self.p, State({name: after[name] for name in state}))
        if "volatility" not in derived:
            raise ValueError(
                f"A measure of volatility needs the model's own, so {model.name}.derived must give "
                "'volatility', per year and in decimals."
            )
        return derived["volatility"], passing.normals
