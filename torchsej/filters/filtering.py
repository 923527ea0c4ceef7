"""Runs a model's filters on the engine that suits them, for inputs that have been checked.

`ParticleFilter` is the public face of this. The package's own algorithms check their inputs once and then
filter many times, so they call it directly. They pass a whole series as a tensor, and a later piece of one as
`Periods`.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.engine import ADMISSIBLE, Engine, ParticleEngine, Settings
from torchsej.filters.engines.exact.hamilton import FiniteChain, HamiltonEngine
from torchsej.filters.engines.gpu import availability
from torchsej.filters.engines.periods import Periods, has_feedback
from torchsej.filters.engines.torch.engine import TorchEngine, WidenedEngine, needs_gradient
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.engines.traces import traces_of
from torchsej.filters.look_ahead import (
    TABLE_POWER,
    TRIAL_DATES,
    TRIAL_PARTICLES,
    Axis,
    LookAhead,
    axes_for,
    grid_states,
    helpful_share,
)
from torchsej.filters.precision import Precision, needed_precision
from torchsej.filters.results import FilterResult, FilterState
from torchsej.messages import InputError, Message, Option
from torchsej.models.columns import table_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.observations.kinds import COMPLETE
from torchsej.tracing.graph import UntraceableError

# The plain filter that shows what range the state covers: its particles, and the clouds that it keeps.
_PILOT_PARTICLES, _PILOT_CLOUDS = 128, 8
_SHORT_PILOT = 1024  # dates, up to which one call that keeps every cloud is quicker than a call for each
# The filters that show what precision a series needs, and their particles.
_TRIAL_ROWS, _TRIAL_PARTICLES = 8, 32

_TORCH = Option("engine", "torch")
_WARNED: WeakKeyDictionary[Model, set[str]] = WeakKeyDictionary()


class SlowerEngineWarning(UserWarning):
    """A kernel has given way to the torch engine, for this `cause`."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(Message(cause, ", so the slower torch engine is used. ", advice))
        self.cause, self.advice = cause, advice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.cause, self.advice)


def exact_particles(model: Model, settings: Settings) -> int | None:
    """The particles with which the likelihood is exact, or None if it is always an estimate."""
    if settings.proposal != "model":
        return None
    if model.finite_states:
        return None if table_columns(model) else model.finite_states
    return 1 if model.deterministic else None


@dataclass
class Filtering:
    """A model's filter, with the `engine` that was asked for: "auto", "fused", "triton" or "torch"."""

    model: Model
    settings: Settings
    engine: str = "auto"
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.float32
    #: True to use particles even where a series without gaps would need none.
    sampled: bool = False
    precision: Precision = Precision.SINGLE

    def __post_init__(self) -> None:
        needed = None if self.sampled else exact_particles(self.model, self.settings)
        #: Whether the likelihood comes with no sampling noise; but see `for_series`.
        self.exact = needed is not None
        self._for_gaps = None
        if self.exact and not self.model.finite_states and has_feedback(self.model):
            self._for_gaps = replace(self, sampled=True)
        self.settings = replace(self.settings, particles=needed or self.settings.particles)
        self._traces = traces_of(self.model)
        self._traces.refresh()
        self._tried: tuple[int | None, Precision] = None, self.precision
        self._finer: dict[Precision, Filtering] = {}

    def for_series(
        self, returns: Tensor | Periods, state: FilterState | None = None, p: Params | None = None
    ) -> "Filtering":
        """The filter to use on a whole series: `for_gaps`, in the precision that these data need.

        That is found by a short run at some rows of `p`, or else at draws from the prior. Plain returns are
        near zero and their densities are moderate, so they need no such run. Any change to the model is
        noticed here, and not in each `advance`.
        """
        returns = Periods.of(self.model, returns)
        own = self.for_gaps(returns, state)
        own._traces.refresh()
        if self.model.plain_returns or self.dtype != torch.float32 or self.device.type == "meta":
            return own
        p = p or own.bind(self.model.sample_prior(_TRIAL_ROWS, seed=0))
        # The answer is kept until the data change, or the order of magnitude of a parameter does.
        sizes = torch.stack([x.detach().double().abs().amax() for x in p.values()]).log10().floor()
        key = hash((returns.values.detach().cpu().numpy().tobytes(), sizes.cpu().numpy().tobytes()))
        if key != own._tried[0]:
            own._tried = key, own._needed_precision(p, returns.to(self.device), state)
        if (precision := own._tried[1]) <= own.precision:
            return own
        if precision not in own._finer:
            own._finer[precision] = replace(own, precision=precision)
        return own._finer[precision]

    def for_gaps(self, returns: Periods, state: FilterState | None) -> "Filtering":
        """This, or its twin with particles if a gap makes a deterministic state random, as in GARCH."""
        if self._for_gaps is None:
            return self
        scattered = state is not None and state.log_weights.shape[1] > 1
        return self._for_gaps if scattered or returns.gaps.any() else self

    @torch.no_grad()
    def _needed_precision(self, p: Params, returns: Periods, state: FilterState | None) -> Precision:
        some = torch.linspace(0, len(p[ADMISSIBLE]) - 1, min(len(p[ADMISSIBLE]), _TRIAL_ROWS)).long()
        p, state = Params({name: x[some] for name, x in p.items()}), state and state.select(some)
        particles = None if state else min(self.settings.particles, _TRIAL_PARTICLES)
        pilot = self.advance(p, returns, state, 0, means=True, particles=particles)
        return needed_precision(self.model, self.settings.step_of(self.model), p, returns, pilot)

    def bind(self, params: Mapping[str, Any]) -> Params:
        """`Model.bind` on the filter's device, with a flag for the rows that are admissible."""
        return self.flagged(self.model.bind(params, self.device))

    def flagged(self, p: Params) -> Params:
        """Prepared parameters, with the flag for the rows that are admissible."""
        everywhere = torch.ones(
            max((x.shape[0] for x in p.values()), default=1), 1, dtype=torch.bool, device=self.device
        )
        return p.replace(
            **{ADMISSIBLE: reduce(torch.logical_and, self.model.admissible(p).values(), everywhere)}
        )

    def advance(
        self,
        p: Params,
        returns: Tensor | Periods,
        state: FilterState | None,
        seed: int,
        *,
        means: bool = False,
        particles: int | None = None,
        **choices: Any,
    ) -> FilterResult:
        """See `Engine.advance`. `choices` are this call's `Settings`, such as its `keys` and `look_ahead`.

        An exact filter keeps its own number of `particles`.
        """
        returns = Periods.of(self.model, returns)
        own = self.for_gaps(returns, state)
        size = own.settings.particles if particles is None or own.exact else particles
        if own.sampled and state is not None and state.log_weights.shape[1] == 1:
            state = state.repeated(size)
        settings = replace(own.settings, particles=size, **choices)
        if settings.look_ahead and not settings.look_ahead.whole:  # resampling then adds noise as if unsorted
            settings = replace(settings, ess_threshold=min(settings.ess_threshold, Settings.ess_threshold))
        return own.engine_for(p, returns, state, settings).advance(settings, p, returns, state, seed, means)

    def days(
        self,
        p: Params,
        returns: Tensor | Periods,
        state: FilterState | None,
        seed: int,
        look_ahead: LookAhead | None = None,
    ) -> Iterator[FilterResult]:
        """One result per observation, each with that day's clouds."""
        for y in Periods.of(self.model, returns).split(1):
            day = self.advance(p, y, state, seed, look_ahead=look_ahead)
            state = day.state
            yield day

    @torch.no_grad()
    def look_ahead(self, p: Params, returns: Tensor | Periods, start: int = 0) -> LookAhead | None:
        """The grid and table for `returns`, which have `start` others before them, at one row of `p`.

        None if there is nothing to gain, as for an exact filter. A state of more than two scalars would
        need too large a grid, so its particles are only sorted.
        """
        returns = Periods.of(self.model, returns)
        axes, pilot = self._pilot_run(p, returns)
        if not 1 <= len(axes) <= 2:
            return LookAhead(axes[:2], start=start, whole=False) if axes else None
        last = pilot[-1].state
        nodes = grid_states(axes, State({name: last.values[name] for name in last.carried}))
        twisted = replace(self.settings, particles=_PILOT_PARTICLES, look_ahead=LookAhead(axes))
        engine = self._particle_engine(p, returns, None, twisted)
        table = engine.look_ahead_table(self.settings, p, returns, axes, nodes)
        ahead = LookAhead(axes, table).scaled(TABLE_POWER)
        return replace(ahead.scaled(self._helpful_share(p, returns, ahead, pilot)), start=start)

    def _helpful_share(
        self, p: Params, returns: Periods, ahead: LookAhead, pilot: list[FilterResult]
    ) -> float:
        """By filters of the last few returns, which start from the pilot's particles."""
        first = max(len(returns) - TRIAL_DATES, 0)
        state = next((x.state for x in reversed(pilot) if x.state.time <= first), None)
        if (reached := state.time if state else 0) < first:
            state = self.advance(p, returns[reached:first], state, 0, particles=_PILOT_PARTICLES).state
        state = state and state.mapped(lambda x: torch.cat([x] * (TRIAL_PARTICLES // _PILOT_PARTICLES), 1))

        def estimates(share: float, filters: int) -> Tensor:
            rows = torch.zeros(filters, dtype=torch.long, device=self.device)
            copies, start = Params({name: x[rows] for name, x in p.items()}), state and state.select(rows)
            choices: dict[str, Any] = {"particles": TRIAL_PARTICLES, "look_ahead": ahead.scaled(share)}
            return self.advance(copies, returns[first:], start, 0, **choices).log_likelihood

        return helpful_share(estimates)

    def sorting(self, p: Params, returns: Tensor | Periods) -> LookAhead | None:
        """The grid of `look_ahead` without its table, for the dates after `returns`."""
        axes = self._pilot_run(p, Periods.of(self.model, returns))[0]
        return LookAhead(axes[:2], whole=len(axes) <= 2) if axes else None

    @torch.no_grad()
    def _pilot_run(self, p: Params, returns: Periods) -> tuple[tuple[Axis, ...], list[FilterResult]]:
        """Axes over the range that a plain filter covers, and that filter's run in pieces."""
        if self.exact:
            return (), []
        length, pilot = math.ceil(len(returns) / _PILOT_CLOUDS), list[FilterResult]()
        run = partial(self.advance, seed=0, means=True, particles=_PILOT_PARTICLES)
        if len(returns) <= _SHORT_PILOT and self.runs_fused(p, returns):
            pilot = self.traced(p, returns, self._step_bits).pieces(
                run(p, returns, None, history=True), length
            )
        else:
            for piece in returns.split(length):
                pilot.append(run(p, piece, pilot[-1].state if pilot else None))
        return axes_for(pilot, self.model.residuals), pilot

    def engine_for(
        self,
        p: Params,
        returns: Tensor | Periods,
        state: FilterState | None = None,
        settings: Settings | None = None,
    ) -> Engine:
        returns = Periods.of(self.model, returns)
        settings = settings or self.settings
        if not self._hamilton:
            return self._exact_kernel(p, returns, state, settings) or self._particle_engine(
                p, returns, state, settings
            )
        if self.engine in ("fused", "triton") and (obstacle := self._obstacle(p, returns, state, settings)):
            self._fall_back(obstacle)
        return HamiltonEngine(cast(FiniteChain, self.model), self._exact_kernel(p, returns, state, settings))

    def runs_fused(self, p: Params, returns: Tensor | Periods) -> bool:
        """Whether the CPU kernel runs the model, which can hand over every date's particles from one call."""
        on_cpu = self.kernel_name == "fused" and self.device.type == "cpu"
        return on_cpu and not isinstance(self.engine_for(p, returns), TorchEngine)

    @property
    def _step_bits(self) -> int:
        return 64 if self.precision else 32

    @property
    def _hamilton(self) -> bool:
        return self.exact and bool(self.model.finite_states)

    def _exact_kernel(
        self, p: Params, returns: Periods, state: FilterState | None, settings: Settings
    ) -> Engine | None:
        """The CPU's kernel for exact filters, where it applies. It has no backward pass, and no history."""
        if not self.exact or self.engine == "torch" or self.kernel_name != "fused" or settings.history:
            return None
        if self._obstacle(p, returns, state, settings) or needs_gradient(self.model, p, returns, state):
            return None
        from torchsej.filters.engines.cpu.lanes import LaneEngine  # loads LLVM

        try:
            traced = self.traced(p, returns, 64)
        except UntraceableError as error:
            self._fall_back(f"compile {error} in {self.model.name}")
            return None
        return LaneEngine(traced) if traced.deterministic else None

    def traced(self, p: Params, returns: Tensor | Periods, bits: int = 32) -> TracedModel:
        """The model's graphs for the kinds of date in `returns`. Raises `UntraceableError`."""
        dates = Periods.of(self.model, returns).kinds
        kinds = {COMPLETE, *(np.unique(dates).tolist() if dates.any() else ())}
        return self._traces.get(None if self._hamilton else self.settings, p, kinds, bits)

    @property
    def kernel_name(self) -> str:
        """The kernel that was asked for, or else the device's own."""
        own = "triton" if self.device.type == "cuda" else "fused"
        return self.engine if self.engine in ("fused", "triton") else own

    def _particle_engine(
        self, p: Params, returns: Periods, state: FilterState | None, settings: Settings
    ) -> ParticleEngine:
        if self.engine != "torch":
            try:
                obstacle = self._obstacle(p, returns, state, settings)
                if self.precision > (
                    Precision.ARITHMETIC if self.kernel_name == "fused" else Precision.SINGLE
                ):
                    obstacle = "hold these data in float32"
                if not obstacle:
                    return self._kernel(p, returns, state, settings)
            except UntraceableError as error:
                obstacle = f"compile {error} in {self.model.name}"
            self._fall_back(obstacle)
        return (
            WidenedEngine(self.model, torch.float64)
            if self.precision
            else TorchEngine(self.model, self.dtype)
        )

    def _kernel(
        self, p: Params, returns: Periods, state: FilterState | None, settings: Settings
    ) -> ParticleEngine:
        """The GPU's kernel gives way to the torch engine if it fails its check, even if it was asked for."""
        traced = self.traced(p, returns, self._step_bits)
        if self.kernel_name == "triton":
            from torchsej.filters.engines.gpu.checking import checked_engine  # loads Triton

            if not isinstance(found := checked_engine(traced, settings, p, returns), str):
                return found
            self._warn(
                f"run {self.model.name} here, since {found}", "Please report `torchsej doctor`'s output."
            )
            return TorchEngine(self.model, self.dtype)
        if needs_gradient(self.model, p, returns, state):
            from torchsej.filters.engines.cpu.gradient_engine import GradientEngine  # loads numba

            return GradientEngine(traced, self._step_bits)
        from torchsej.filters.engines.cpu.engine import FusedEngine  # loads numba

        return FusedEngine(traced, self._step_bits)

    def _obstacle(
        self, p: Params, returns: Periods, state: FilterState | None, settings: Settings
    ) -> str | None:
        """What the kernel cannot do for this call, whatever the model."""
        if self.kernel_name == "fused" and (self.device.type != "cpu" or self.dtype != torch.float32):
            return f"run on {self.device} in {self.dtype}, only on the CPU in float32"
        if self.dtype != torch.float32:
            return f"run in {self.dtype}, only in float32"
        if settings.resampling not in ("systematic", "stratified"):
            return f"do {settings.resampling} resampling"
        forward_only = self.kernel_name == "triton" or self._hamilton
        if forward_only and needs_gradient(self.model, p, returns, state):
            return "give gradients"
        return (
            availability.obstacle(self.device, settings.particles) if self.kernel_name == "triton" else None
        )

    def _fall_back(self, obstacle: str) -> None:
        """Raise if a kernel was asked for by name, and otherwise warn."""
        if self.engine != "auto":
            raise InputError(f"The {self.engine} engine cannot {obstacle}. Use ", _TORCH, " or 'auto'.")
        self._warn(obstacle, Message("Pass ", _TORCH, " to choose it without this warning."))

    def _warn(self, obstacle: str, advice: str) -> None:
        """Once for each model and cause."""
        if obstacle not in (warned := _WARNED.setdefault(self.model, set())) and self.device.type != "meta":
            warned.add(obstacle)
            cause = f"The {self.kernel_name} engine cannot {obstacle}"
            warnings.warn(SlowerEngineWarning(cause, advice), stacklevel=3)
