"""`Posterior.smooth`: the states on each date given all the returns, with the parameters' uncertainty."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.particle_filter import ParticleFilter, filtering_of, look_ahead_of
from torchsej.filters.state_paths import state_paths
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.tables import SummaryTable, summarise
from torchsej.limits import PATH_STEP_SECONDS, Cost, require_count
from torchsej.models.fields import Params, State
from torchsej.progress import progress
from torchsej.seeds import resolve_seed

#: A filter has the particles that the sampler found it needed, within these bounds.
_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 2048
_KERNEL_STEP_SECONDS, _VALUE_BYTES = 1e-8, 200  # of a particle's step, and of a path's states on one date
_JUMPS = ("jump", "jump_up", "jump_down")


class Smoothed(pd.DataFrame):
    """By date, the columns of `Posterior.states`, given all the returns.

    Attributes:
        paths: name -> float64 `[paths, dates, ...]`, equally weighted draws of whole paths.
        params: name -> `[paths]`, the parameters of each.
        jump_probability: by date, the chance of a jump, or None for a model that has none. Where every period
            has jumps, as in `se-m1`, it is the chance that their sum exceeds the period's diffusion sd.
    """

    _metadata = ["paths", "params", "jump_probability"]  # noqa: RUF012


def smoothed(posterior: PosteriorData, paths: int, particles: int | None, seed: int | None) -> Smoothed:
    """See `Posterior.smooth`."""
    require_count("paths", paths)
    if particles is None:
        particles = min(max(posterior.state.log_weights.shape[1], _FEWEST_PARTICLES), _MOST_PARTICLES)
    values = paths * len(posterior.returns)
    request, cure = f"Smoothing {paths:,} paths", "Use fewer paths."
    Cost(0, values * _VALUE_BYTES).require(request, cure)
    smoother = Smoother(posterior, paths, particles, resolve_seed(seed))
    each = _KERNEL_STEP_SECONDS if smoother.fused else 2 * PATH_STEP_SECONDS
    Cost(values * smoother.filtering.settings.particles * each, 0).require(request, cure)
    with progress("Smoothing"):
        return smoother.run()


class Smoother:
    """A twisted filter for each of some posterior draws, over the posterior's returns or the given `returns`.

    Attributes:
        fused: whether the kernel will run them.
    """

    @torch.no_grad()
    def __init__(
        self,
        posterior: PosteriorData,
        paths: int,
        particles: int,
        seed: int,
        engine: str = "auto",
        returns: pd.Series | None = None,
    ) -> None:
        returns = posterior.returns if returns is None else returns
        self._posterior, self._seed, self._params = posterior, seed, posterior.sample(paths, seed)[0]
        proposal = "bootstrap" if posterior.model.finite_states else "model"  # Hamilton's has no ancestry
        self._pf = ParticleFilter(posterior.model, particles, engine, proposal=proposal, twisted=True)
        self._returns = torch.tensor(returns.to_numpy(), device=self._pf.device)
        self._index = returns.index
        self.filtering = filtering_of(self._pf).for_series(self._returns)
        p = self.filtering.bind({name: x.to(self._pf.device) for name, x in self._params.items()})
        self._p = Params({name: x.expand(paths, *x.shape[1:]) for name, x in p.items()})
        self.fused = self.filtering.runs_fused(self._p, self._returns)

    @torch.no_grad()
    def run(self) -> Smoothed:
        model, index = in_double(self._posterior.model), self._index
        ahead = look_ahead_of(self._pf, self._p, self._returns)
        drawn = state_paths(self.filtering, self._p, self._returns, ahead, self._seed)
        kept = torch.ones(len(next(iter(self._p.values()))), dtype=torch.bool)
        if drawn:
            kept = ~torch.stack([x.flatten(1).isnan().all(1) for x in drawn.values()]).all(0)
        if not kept.any():
            raise ValueError("Every filter lost all its particles on the way. Smooth with more particles.")
        params = {name: x.cpu()[kept] for name, x in self._params.items()}
        values = State({name: x[kept].double() for name, x in drawn.items()})
        values |= model.derived(model.prepare(Params(as_columns(params))), values)
        values = values.broadcast((int(kept.sum()), len(index)))

        rows = {name: summarise(x.T.contiguous().numpy()) for name, x in values.components().items()}
        table = Smoothed(SummaryTable(rows).to_frame(index))
        table.paths, table.params = dict(values), params
        chance = _jump_probability(values, model.dt)
        table.jump_probability = None if chance is None else pd.Series(chance, index, name="jump_probability")
        return table


def _jump_probability(paths: State, dt: float) -> np.ndarray | None:
    if "jump_probability" in paths:
        return paths.jump_probability.mean(0).numpy()
    jumps: list[Tensor] = [paths[name] for name in _JUMPS if name in paths]
    if not jumps or "diffusion_volatility" not in paths:
        return None
    # A date's state is that at its close, which its own jump has already raised.
    before = torch.cat([paths.diffusion_volatility[:, :1], paths.diffusion_volatility[:, :-1]], 1)
    return (torch.stack(jumps).sum(0).abs() > before * math.sqrt(dt)).double().mean(0).numpy()
