"""A model's posterior as the samplers' `Target`: its prior, and a particle filter for each parameter row."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.engine import SORTED_THRESHOLD, Settings
from torchsej.filters.engines.periods import Periods
from torchsej.filters.filtering import Filtering
from torchsej.filters.look_ahead import LookAhead
from torchsej.filters.picking import draws_by_date
from torchsej.filters.results import FilterState
from torchsej.inference.execution.filters import Filters
from torchsej.inference.execution.memory import chunk_rows
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.joint_draws import STATE_DRAWS, JointDraws, spans_of
from torchsej.inference.sampling.target import Estimator, Points
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.priors.prior import bounds
from torchsej.seeds import derive_seed
from torchsej.tracing.graph import UntraceableError

_REMEMBERED = 8  # look-ahead tables and grids: an exchange uses two of each, and each mode has its own
#: In runs of the filter. With fewer parameters than this, central differences cost less than twice as much,
#: and spare the backward pass's compilation.
_GRADIENT_COST = 5
_UNDERFLOW, _MOST_UNDERFLOWING = 1e-30, 0.05


class FilterTarget:
    """Filters the `periods`, which may be replaced by a longer series at any time.

    A filter's random numbers are keyed by the seed, its row and the time. On the fused engine a result
    therefore does not depend on the chunks, the threads or the ranks.

    Attributes:
        particle_steps: state particles times observations, over every filter so far, on all ranks. The
            look-ahead tables are not counted, nor is `foresee`, whose work depends on where stretches end.
    """

    def __init__(self, model: Model, engine: str, device: torch.device, ranks: Ranks) -> None:
        self.model, self.names, self.ranks = model, list(model.free_priors), ranks
        like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float32))
        self.filtering = Filtering(
            model, Settings(ess_threshold=SORTED_THRESHOLD), engine, device, like.dtype
        )
        self.bounds = torch.tensor(
            [bounds(x.support) for x in model.free_priors.values()], dtype=torch.float64
        )
        self.exact, self.particle_steps = self.filtering.exact, 0
        self._look_aheads: dict[Any, LookAhead | None] = {}
        self._bound: tuple[Tensor, Params] | None = None

    @property
    def returns(self) -> Tensor:
        return self.periods.values

    @property
    def periods(self) -> Periods:
        """The returns, with the kind of each period."""
        return self._periods

    @periods.setter
    def periods(self, periods: Periods) -> None:
        self._periods, self.filtering = periods, self.filtering.for_series(periods)
        self.exact = self.filtering.exact

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Every parameter by name, the fixed ones too, each `[N]`."""
        free = dict(zip(self.names, theta.unbind(1), strict=True))
        return {
            name: theta.new_full((len(theta),), prior) if isinstance(prior, float) else free[name]
            for name, prior in self.model.priors.items()
        }

    def rows(self, params: dict[str, Tensor]) -> Tensor:
        return torch.stack([params[name] for name in self.names], 1)

    def bind(self, theta: Tensor) -> Params:
        """The rows as the model reads them. The last ones are remembered for the next stretch."""
        if self._bound is None or self._bound[0] is not theta:
            self._bound = theta, self._checked_at_once(theta) or self.filtering.bind(self.params(theta))
        return self._bound[1]

    def _checked_at_once(self, theta: Tensor) -> Params | None:
        """`bind` for rows strictly inside their bounds, which spares the slower check of each parameter."""
        if not self.names or not ((self.bounds[:, 0] < theta) & (theta < self.bounds[:, 1])).all():
            return None
        columns = self.params(theta.double().to(self.filtering.device))
        return self.filtering.flagged(self.model.prepare(Params({k: x[:, None] for k, x in columns.items()})))

    def particles(self, estimator: Estimator) -> int:
        """M. An exact filter has as many as it needs."""
        return self.filtering.settings.particles if self.exact else estimator.particles

    def sample_prior(self, size: int, seed: int) -> Tensor:
        theta = self.rows(self.model.sample_prior(size, seed))
        for name, draws in zip(self.names, theta.T, strict=True):
            if not draws.isfinite().all() or (draws.abs() < _UNDERFLOW).double().mean() > _MOST_UNDERFLOWING:
                raise ValueError(
                    f"The prior of {name} is so wide that its draws overflow or underflow. Narrow it."
                )
        return theta

    def log_prior(self, theta: Tensor) -> Tensor:
        density = self.model.log_prior(self.params(theta))
        return torch.where(density < math.inf, density, -math.inf)

    def evaluate(self, theta: Tensor, time: int, estimator: Estimator, seed: int) -> tuple[Tensor, Filters]:
        """See `Target.evaluate`."""
        owners, ahead = self.ranks.owners(len(theta)), self._look_ahead(estimator, self.filtering.look_ahead)
        self.particle_steps += len(theta) * self.particles(estimator) * time
        totals, state = self._run(theta, owners, None, time, estimator, ahead, seed)
        return totals[:, 0], Filters(self.ranks, owners, state)

    def extend(
        self, theta: Tensor, memory: Any, time: int, estimator: Estimator, seed: int
    ) -> tuple[Tensor, Filters]:
        """See `Target.extend`."""
        filters, ahead = self._to_extend(memory, estimator)
        self.particle_steps += len(theta) * filters.particles * (time - filters.own.time)
        increments, state = self._run(theta, filters.owners, filters.own, time, estimator, ahead, seed)
        return increments, replace(filters, own=state)

    def foresee(self, points: Points, time: int, estimator: Estimator, seed: int) -> Tensor:
        """The increments `[N, days]` that `extend` would give. `joint_draws` then takes the filters there."""
        filters, ahead = self._to_extend(points.memory, estimator)
        return self._run(points.theta, filters.owners, filters.own, time, estimator, ahead, seed)[0]

    @torch.no_grad()
    def joint_draws(
        self, points: Points, weights: np.ndarray, estimator: Estimator, seed: int, size: int = STATE_DRAWS
    ) -> tuple[JointDraws, Filters]:
        """Extend the filters as `extend` does, over T dates on which they have `weights` `[T, N]`.

        The engine writes `size` draws for each date as it goes, so only the last date's clouds are kept.
        """
        filters, ahead = self._to_extend(points.memory, estimator)
        p, particles, time = self.bind(points.theta), filters.particles, points.time + len(weights)
        returns = self.periods[points.time : time].to(self.filtering.device)
        spans, rows = spans_of(weights, size, seed, points.time)
        self.particle_steps += len(points) * particles * len(returns)
        drawn = {
            name: torch.zeros(*rows.shape, *x.shape[2:], dtype=torch.float64, device="cpu")
            for name, x in filters.own.values.items()
        }
        states = []
        for own, before, keys in self._chunks(p, filters.owners, filters.own, particles, len(returns)):
            assert before is not None
            part, state = draws_by_date(
                self.filtering,
                own,
                returns,
                before,
                derive_seed(seed, "filters"),
                spans[keys],
                size,
                particles=particles,
                keys=keys,
                look_ahead=ahead,
            )
            states.append(state)
            for name, total in drawn.items():
                total += part[name]
        values = State({name: self.ranks.summed(x) for name, x in drawn.items()})
        after = _joined(states) if states else replace(filters.own, time=time)
        return JointDraws(p, weights, rows, values, after.carried), replace(filters, own=after)

    def differentiable(self, theta: Tensor, estimator: Estimator, seed: int) -> Tensor:
        """The log-likelihood `[N]` of all the returns, with its gradient, in this process alone."""
        ahead, particles = self._look_ahead(estimator, self.filtering.look_ahead), self.particles(estimator)
        p, returns = self.filtering.bind(self.params(theta)), self.periods.to(self.filtering.device)
        self.particle_steps += len(theta) * particles * len(returns)
        result = self.filtering.advance(p, returns, None, seed, particles=particles, look_ahead=ahead)
        return result.log_likelihood.cpu()

    @property
    def smooth(self) -> bool:
        """See `Target.smooth`. Only the CPU's kernel has a fast backward pass."""
        if self.exact or len(self.names) < _GRADIENT_COST:
            return False
        return self.filtering.runs_fused(self.filtering.bind(self.model.sample_prior(1, 0)), self.periods[:1])

    @torch.enable_grad()
    def gradient(self, theta: Tensor, time: int, estimator: Estimator, seed: int) -> tuple[Tensor, Tensor]:
        """See `Target.gradient`."""
        returns, particles = self.periods[:time], self.particles(estimator)
        owners, ahead = self.ranks.owners(len(theta)), self._look_ahead(estimator, self.filtering.look_ahead)
        self.particle_steps += _GRADIENT_COST * len(theta) * particles * time
        found = theta.new_full((len(theta), 1 + len(self.names)), math.nan)
        with suppress(RuntimeError, UntraceableError):  # such as a `prepare` that goes through numpy
            p = self.filtering.bind(self.params(theta := theta.clone().requires_grad_()))
            for own, _, keys in self._chunks(p, owners, None, particles, time):
                increments = self.filtering.advance(
                    own, returns, None, seed, particles=particles, keys=keys, look_ahead=ahead
                ).increments
                totals = increments.cumsum(1)[:, -1]  # in order, as in `_run`
                (slopes,) = torch.autograd.grad(totals.sum(), theta, retain_graph=True)
                found[keys] = torch.column_stack([totals.detach(), slopes[keys]])
        found = self.ranks.merged(found[owners == self.ranks.rank], owners)
        return found[:, 0], found[:, 1:]

    @torch.no_grad()
    def _run(
        self,
        theta: Tensor,
        owners: Tensor,
        before: FilterState | None,
        time: int,
        estimator: Estimator,
        ahead: LookAhead | None,
        seed: int,
    ) -> tuple[Tensor, FilterState]:
        """This rank's rows, a chunk at a time. Gives every row's increments, or from the start their sum."""
        device, particles, p = self.filtering.device, self.particles(estimator), self.bind(theta)
        returns = self.periods[0 if before is None else before.time : time].to(device)
        parts, states, seed = [], [], derive_seed(seed, "filters")
        for own, state, keys in self._chunks(p, owners, before, particles, len(returns)):
            result = self.filtering.advance(
                own,
                returns,
                state,
                seed,
                particles=particles,
                keys=keys,
                look_ahead=ahead,
                summed=before is None,
            )
            increments = result.increments.cpu().numpy()
            # Summed in order, so that the chunk's shape cannot change the rounding.
            parts.append(increments if before is not None else increments.cumsum(1)[:, -1:])
            states.append(result.state)
        if not states:  # an idle rank still needs the fields of a state, and has its part in the merge
            one = Params({name: x[:1] for name, x in p.items()})
            state = self.filtering.advance(one, returns[:1], None, 0, particles=particles).state
            parts.append(np.empty((0, 1 if before is None else len(returns))))
            states.append(replace(state.select(owners[:0]), time=time))
        return self.ranks.merged(torch.from_numpy(np.concatenate(parts)), owners), _joined(states)

    def _chunks(
        self, p: Params, owners: Tensor, before: FilterState | None, particles: int, days: int
    ) -> Iterator[tuple[Params, FilterState | None, np.ndarray]]:
        """This rank's parameters, filters and row numbers, in pieces that fit in memory."""
        device, rows = self.filtering.device, (owners == self.ranks.rank).nonzero()[:, 0]
        size = chunk_rows(device, particles, days)
        for start in range(0, len(rows), size):
            chunk, part = rows[start : start + size], slice(start, start + size)
            own = p if len(chunk) == len(owners) else Params({k: x[chunk.to(device)] for k, x in p.items()})
            yield own, before and before.mapped(lambda x, part=part: x[part].to(device)), chunk.numpy()

    def _to_extend(self, memory: Any, estimator: Estimator) -> tuple[Filters, LookAhead | None]:
        """The filters at the estimator's M, and the grid by which they sort their particles."""
        return memory.with_particles(self.particles(estimator)), self._look_ahead(
            estimator, self.filtering.sorting
        )

    def _look_ahead(
        self, estimator: Estimator, make: Callable[[Params, Periods], LookAhead | None]
    ) -> LookAhead | None:
        if estimator.centre is None or self.exact:
            return None
        key = make.__name__, tuple(estimator.centre.tolist()), estimator.horizon
        if key not in self._look_aheads:
            p, returns = (
                self.filtering.bind(self.params(estimator.centre[None])),
                self.periods[: estimator.horizon],
            )
            self._look_aheads[key] = make(p, returns.to(self.filtering.device))
            if len(self._look_aheads) > _REMEMBERED:
                del self._look_aheads[next(iter(self._look_aheads))]
        return self._look_aheads[key]


def _joined(states: list[FilterState]) -> FilterState:
    return states[0].joined(*states[1:]) if len(states) > 1 else states[0]
