"""The random numbers of simulated paths."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsej.models.noise import Noise, TorchNoise
from torchsej.seeds import derive_seed, make_generator


@dataclass(frozen=True)
class Streams:
    """Each of N rows has so many `paths`, which draw from the stream that its entry in `numbers` names."""

    seed: int
    numbers: Tensor
    paths: int
    antithetic: bool

    def keys(self, steps: int, draws: int) -> Tensor:
        """int32 `[steps, draws, 2]`, with which a kernel hashes the `counters` into each draw's bits."""
        words = np.random.PCG64(derive_seed(self.seed, "paths")).random_raw(steps * draws)
        return torch.from_numpy(words.view(np.int32).reshape(steps, draws, 2)).to(self.numbers.device)

    def counters(self, rows: Tensor, paths: Tensor) -> Tensor:
        """int32 `[2, size]`: each path's number, and a mask by which to flip its random bits."""
        flipped = paths & int(self.antithetic)
        return torch.stack([self.numbers[rows] * self.paths + paths - flipped, -flipped]).int()


class PathNoise(TorchNoise):
    """`Streams` from a torch generator. These are other numbers than a kernel's.

    It takes the same ones at any parameters, so that prices at two nearby values differ smoothly. A rejection
    sampler would shift all the draws after it, so it gets a generator of its own.
    """

    def __init__(self, streams: Streams, like: Tensor) -> None:
        generator = make_generator(streams.seed, "paths", device=like.device)
        super().__init__((len(streams.numbers), streams.paths), generator, like.dtype, like.device)
        self._streams, self._asides = streams, 0
        self._rows = None if like.is_meta else streams.numbers.unique(return_inverse=True)[1]

    def normal(self) -> Tensor:
        return self._shared(TorchNoise.normal, 0)

    def uniform(self) -> Tensor:
        return self._shared(lambda noise: noise.uniform().clamp_(min=torch.finfo(self.dtype).eps), 1)

    def gamma(self, shape: Tensor) -> Tensor:
        """One try of Marsaglia and Tsang (2000) at `shape + 1`. The few that fail are drawn afresh."""
        if torch.as_tensor(shape).requires_grad:  # only torch's own sampler has the right gradient
            return self._aside().gamma(shape)
        d, x = self._spread(shape + 2 / 3), self.normal()
        v = (1 + x / (3 * d.sqrt())) ** 3
        accepted = torch.log(self.uniform()) < x * x / 2 + d * (1 - v + torch.log(v))
        boosted = torch.where(accepted, d * v, self._aside().gamma(d + 1 / 3))
        return boosted * torch.exp((-self.exponential() / shape).clamp(min=-80))

    def poisson(self, mean: Tensor) -> Tensor:
        return self._aside().poisson(mean)

    def _normals(self, trailing: tuple[int, ...]) -> Tensor:
        return Noise._normals(self, trailing)

    def _shared(self, draw: Callable[[TorchNoise], Tensor], reflected: float) -> Tensor:
        """A draw for each stream and each pair of paths. A path's twin gets `reflected` less the draw."""
        (rows, paths), paired = self.shape, self._streams.antithetic
        x = draw(
            TorchNoise((rows, (paths + 1) // 2 if paired else paths), self.generator, self.dtype, self.device)
        )
        x = torch.stack([x, reflected - x], -1).flatten(1)[:, :paths] if paired else x
        return x if self._rows is None else x[self._rows]

    def _aside(self) -> TorchNoise:
        self._asides += 1
        generator = make_generator(self._streams.seed, "aside", self._asides, device=self.device)
        return TorchNoise(self.shape, generator, self.dtype, self.device)
