"""Runs a model's filters on the engine that suits them, for inputs that have been checked.

`ParticleFilter` is the public face of this. The package's own algorithms check their inputs once and then
filter many times, so they call it directly.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engine import ADMISSIBLE, Engine, ParticleEngine, Settings
from torchsej.filters.hamilton import FiniteChain, HamiltonEngine
from torchsej.filters.look_ahead import Axis, LookAhead, axes_for, grid_states
from torchsej.filters.results import FilterResult, FilterState
from torchsej.filters.torch_engine import TorchEngine, needs_gradient
from torchsej.models.columns import table_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions

# The plain filter that shows what range the state covers: its particles, and the clouds that it keeps.
_PILOT_PARTICLES, _PILOT_CLOUDS = 128, 8


def exact_particles(model: Model, settings: Settings) -> int | None:
    """The particles with which the likelihood is exact, or None if it is always an estimate."""
    if settings.proposal != "model":
        return None
    if model.finite_states:
        return None if table_columns(model) else model.finite_states
    return 1 if model.deterministic else None


@dataclass
class Filtering:
    """A model's filter, with the `engine` that was asked for: "auto", "fused" or "torch"."""

    model: Model
    settings: Settings
    engine: str = "auto"
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.float32
    #: Once it has been tried: the compiled kernel, or why there is none.
    kernel: ParticleEngine | str | None = None

    def __post_init__(self) -> None:
        needed = exact_particles(self.model, self.settings)
        #: Whether the likelihood comes with no sampling noise.
        self.exact = needed is not None
        self.settings = replace(self.settings, particles=needed or self.settings.particles)
        self._has_weights = bool(self.model.own_tensors())

    def bind(self, params: Mapping[str, Any]) -> Params:
        """`Model.bind` on the filter's device, with a flag for the rows that are admissible."""
        p = self.model.bind(params, self.device)
        everywhere = torch.ones(max(map(len, p.values()), default=1), 1, dtype=torch.bool, device=self.device)
        return p.replace(
            **{ADMISSIBLE: reduce(torch.logical_and, self.model.admissible(p).values(), everywhere)}
        )

    def advance(
        self,
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        *,
        means: bool = False,
        particles: int | None = None,
        keys: np.ndarray | None = None,
        look_ahead: LookAhead | None = None,
    ) -> FilterResult:
        """See `Engine.advance` and `Settings`. An exact filter keeps its own number of `particles`."""
        size = self.settings.particles if particles is None or self.exact else particles
        settings = replace(self.settings, particles=size, keys=keys, look_ahead=look_ahead)
        return self.engine_for(p, returns, state).advance(settings, p, returns, state, seed, means)

    def days(
        self,
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        look_ahead: LookAhead | None = None,
    ) -> Iterator[FilterResult]:
        """One result per observation, each with that day's clouds."""
        for y in returns.split(1):
            day = self.advance(p, y, state, seed, look_ahead=look_ahead)
            state = day.state
            yield day

    @torch.no_grad()
    def look_ahead(self, p: Params, returns: Tensor, start: int = 0) -> LookAhead | None:
        """The grid and table for `returns`, which have `start` others before them, at one row of `p`.

        None if there is nothing to gain, as for an exact filter. A state of more than two scalars would
        need too large a grid, so its particles are only sorted.
        """
        axes, example = self._pilot_run(p, returns)
        if not 1 <= len(axes) <= 2:
            return LookAhead(axes[:2], start=start) if axes else None
        engine, nodes = self._particle_engine(p, returns), grid_states(axes, example)
        return LookAhead(axes, engine.look_ahead_table(self.settings, p, returns, axes, nodes), start)

    def sorting(self, p: Params, returns: Tensor) -> LookAhead | None:
        """The grid of `look_ahead` without its table, for the dates after `returns`."""
        axes = self._pilot_run(p, returns)[0]
        return LookAhead(axes[:2]) if axes else None

    @torch.no_grad()
    def _pilot_run(self, p: Params, returns: Tensor) -> tuple[tuple[Axis, ...], State]:
        """Axes over the range that a plain filter covers, and its last particles."""
        if self.exact:
            return (), State()
        pilot: list[FilterResult] = []
        for piece in returns.chunk(_PILOT_CLOUDS):
            state = pilot[-1].state if pilot else None
            pilot.append(self.advance(p, piece, state, 0, means=True, particles=_PILOT_PARTICLES))
        last = pilot[-1].state
        return axes_for(pilot), State({name: last.values[name] for name in last.carried})

    def engine_for(self, p: Params, returns: Tensor, state: FilterState | None = None) -> Engine:
        if self.exact and self.model.finite_states:
            return HamiltonEngine(cast(FiniteChain, self.model), compiled=self._may_fuse(p, returns, state))
        return self._particle_engine(p, returns, state)

    def _particle_engine(
        self, p: Params, returns: Tensor, state: FilterState | None = None
    ) -> ParticleEngine:
        if self._may_fuse(p, returns, state) and not isinstance(kernel := self._compiled(p), str):
            return kernel
        return TorchEngine(self.model, self.dtype)

    def _may_fuse(self, p: Params, returns: Tensor, state: FilterState | None) -> bool:
        obstacle = "be used" if self.engine == "torch" else self._obstacle_to_fusing(p, returns, state)
        if obstacle and self.engine == "fused":
            raise ValueError(f"The fused engine cannot {obstacle}. Use engine='torch' or 'auto'.")
        return not obstacle

    def _obstacle_to_fusing(self, p: Params, returns: Tensor, state: FilterState | None) -> str | None:
        if self.device.type != "cpu" or self.dtype != torch.float32:
            return f"run on {self.device} in {self.dtype}, only on the CPU in float32"
        if self.settings.resampling not in ("systematic", "stratified"):
            return f"do {self.settings.resampling} resampling"
        if needs_gradient(self.model, p, returns, state):
            return "give gradients"
        if returns.ndim > 1:
            return "take covariates or several observed columns"
        if not self.model.plain_returns and returns.isnan().any():
            return "skip missing observations"
        if not self.model.priors or self._has_weights:
            return "run a model that has torch weights, or no parameters"
        return "run a vector state" if self.kernel is None and self._has_vector_state(p) else None

    def _has_vector_state(self, p: Params) -> bool:
        row = Params({name: value[:1].detach().float() for name, value in p.items()})
        with unvalidated_distributions():
            state = self.model.initial(row, TorchNoise((1, 1), torch.Generator(), torch.float32, "cpu"))
        return any(value.ndim > 2 for value in state.values())

    def _compiled(self, p: Params) -> ParticleEngine | str:
        if self.kernel is None:
            from torchsej.filters.fused.engine import FusedEngine  # loads numba
            from torchsej.filters.fused.tracing import UntraceableError

            try:
                self.kernel = FusedEngine(self.model, self.settings, list(p))
            except UntraceableError as error:
                self.kernel = f"The fused engine cannot compile {error} in {self.model.name}"
                warnings.warn(f"{self.kernel}; using the slower torch engine.", stacklevel=2)
        return self.kernel
