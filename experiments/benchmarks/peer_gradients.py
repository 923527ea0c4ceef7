"""Forward plus backward on SV in `pydpf`. `gradients` runs this file in that library's own environment.

It reads the task as JSON from standard input, and prints the seconds, log-likelihoods and gradients.
"""

import json
import math
import sys
import time
from importlib.metadata import version
from typing import Any

import pydpf
import torch
from torch import Tensor


class Part(pydpf.Module):
    """Parameters are `[N, 1, 1]`, and states `[N, M, 1]`."""

    def __init__(self, p: dict[str, Tensor]) -> None:
        super().__init__()
        self.p = p


class Start(Part):
    def sample(self, batch_size: int, n_particles: int, **_: Any) -> Tensor:
        level, spread = (
            self.p["alpha"] / (1 - self.p["beta"]),
            self.p["sigma"] / (1 - self.p["beta"] ** 2).sqrt(),
        )
        return level + spread * torch.randn(batch_size, n_particles, 1)


class Move(Part):
    def sample(self, prev_state: Tensor, **_: Any) -> Tensor:
        return self.p["alpha"] + self.p["beta"] * prev_state + self.p["sigma"] * torch.randn_like(prev_state)


class See(Part):
    def fitness(self, state: Tensor, observation: Tensor, **_: Any) -> Tensor:
        squares = (observation[:, None] - self.p["mu"]) ** 2
        return -0.5 * (math.log(2 * math.pi) + state + squares * torch.exp(-state))[..., 0]


def main() -> None:
    returns, params, filters, particles, repeats = json.load(sys.stdin)
    p = {name: torch.full((filters, 1, 1), value, requires_grad=True) for name, value in params.items()}
    model = pydpf.FilteringModel(dynamic_model=Move(p), observation_model=See(p), prior_model=Start(p))
    observations = torch.tensor(returns)[:, None, None].expand(-1, filters, 1)
    torch.manual_seed(0)
    pf, seconds = pydpf.StopGradientDPF(model, torch.Generator().manual_seed(0)), []
    for _ in range(repeats):
        started = time.perf_counter()
        factors = pf(particles, len(returns) - 1, pydpf.LogLikelihoodFactors(), observations)
        gradients = torch.autograd.grad(factors.sum(), list(p.values()))
        seconds.append(time.perf_counter() - started)
    by_name = {name: x.flatten().tolist() for name, x in zip(p, gradients, strict=True)}
    label = f"pydpf {version('pydpf')}, every day"
    print(json.dumps([label, min(seconds), factors.sum(0).flatten().tolist(), by_name]))


if __name__ == "__main__":
    main()
