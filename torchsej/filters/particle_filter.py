"""`ParticleFilter`: checks the inputs, picks an engine, and runs N filters at once."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchsej.filters.engine import ADMISSIBLE, Engine, Settings
from torchsej.filters.hamilton import HamiltonEngine
from torchsej.filters.inputs import as_returns
from torchsej.filters.results import FilterResult, FilterState, weighted_mean, weighted_quantiles
from torchsej.filters.torch_engine import TorchEngine
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.models.regimes import HiddenMarkov
from torchsej.seeds import resolve_seed
from torchsej.spelling import require_known


class ParticleFilter(nn.Module):
    """One particle filter for each of N parameter sets. It computes on its own device, in its own dtype.

    Args:
        particles: M, the state particles of each filter.
        engine: "fused" is the compiled CPU kernel, "torch" runs anywhere and has gradients, and "auto"
            takes the kernel whenever it applies.
        resampling: "systematic", "stratified", or on the torch engine "residual" or "multinomial".
        ess_threshold: resample when the effective sample size falls below this share of M.
        proposal: "model" for the model's own step, or "bootstrap".
        auxiliary: resample by the model's `lookahead` at the new return, then propagate.
    """

    _anchor: Tensor

    def __init__(
        self,
        model: Model,
        particles: int = 1024,
        engine: str = "auto",
        *,
        resampling: str = "systematic",
        ess_threshold: float = 0.7,
        proposal: str = "model",
        auxiliary: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise ValueError(f"model must be a Model, such as get_model('sv'), not {model!r}.")
        require_known("engine", engine, ("auto", "fused", "torch"))
        self.model, self.engine = model, engine
        self._settings = Settings(particles, resampling, ess_threshold, proposal, auxiliary)
        if self.exact:
            needed = model.regimes if isinstance(model, HiddenMarkov) else 1
            self._settings = replace(self._settings, particles=needed)
        self._kernel: Engine | str | None = None  # once tried: the kernel, or why there is none
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.float32), persistent=False)

    @property
    def particles(self) -> int:
        """M. An exact filter has as many as it needs, whatever was asked for."""
        return self._settings.particles

    @property
    def exact(self) -> bool:
        """Whether the likelihood comes with no sampling noise."""
        solvable = self.model.deterministic or isinstance(self.model, HiddenMarkov)
        return solvable and self._settings.proposal == "model"

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def forward(
        self,
        returns: Any,
        params: Mapping[str, Any],
        *,
        seed: int | None = None,
        state: FilterState | None = None,
        quantiles: Sequence[float] = (),
    ) -> FilterResult:
        """Filter a series.

        Args:
            returns: decimal log returns `[T]`, as a Series, array or tensor.
            params: name -> a number or `[N]`.
            state: an earlier result's `state`, to go on from. With the same seed, the pieces of a series
                give exactly what the whole does.
            quantiles: levels, such as (0.05, 0.5, 0.95), at which to record filtered quantiles. The
                model's derived quantities are then reported too. This sorts every cloud, and is slow.
        """
        if not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, not {quantiles!r}.")
        values, index = as_returns(returns, self.model.periods_per_year)
        values, p, seed = values.to(self.device), self._bind(params), resolve_seed(seed)
        if state is not None and len(state.log_weights) != len(p[ADMISSIBLE]):
            raise ValueError(
                f"state holds {len(state.log_weights)} filters, but params {len(p[ADMISSIBLE])}."
            )
        if quantiles:
            result = self._with_quantiles(p, values, state, seed, tuple(quantiles))
        else:
            result = self._advance(p, values, state, seed, means=True)
        return replace(result, index=index)

    # The rest is for this package's algorithms, which check their inputs once and then call many times.

    def _bind(self, params: Mapping[str, Any]) -> Params:
        p = self.model.bind(params, self.device)
        everywhere = torch.ones_like(next(iter(p.values())), dtype=torch.bool)
        return p.replace(
            **{ADMISSIBLE: reduce(torch.logical_and, self.model.admissible(p).values(), everywhere)}
        )

    def _advance(
        self,
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        *,
        means: bool = False,
        particles: int | None = None,
        keys: Sequence[int] | None = None,
    ) -> FilterResult:
        settings = replace(
            self._settings,
            particles=self.particles if particles is None or self.exact else particles,
            keys=None if keys is None else tuple(keys),
        )
        return self._engine_for(p, returns).advance(settings, p, returns, state, seed, means)

    def _days(
        self, p: Params, returns: Tensor, state: FilterState | None, seed: int
    ) -> Iterator[FilterResult]:
        """One result per observation, each with that day's clouds."""
        for y in returns.split(1):
            day = self._advance(p, y, state, seed)
            state = day.state
            yield day

    def _with_quantiles(
        self, p: Params, returns: Tensor, state: FilterState | None, seed: int, levels: tuple[float, ...]
    ) -> FilterResult:
        records = []
        for day in self._days(p, returns, state, seed):
            reported = day.state.values.replace(**self.model.derived(p, day.state.values))
            weights = day.state.weights
            columns = [value.to(weights.dtype).expand_as(weights) for value in reported.values()]
            values = torch.stack(columns) if columns else weights.new_empty(0, *weights.shape)
            summaries = weighted_mean(values, weights), weighted_quantiles(values, weights, levels)
            records.append((day.increments[:, 0], day.ess[:, 0], *(x.movedim(0, -1) for x in summaries)))
        increments, ess, *stacked = (torch.stack(column, 1) for column in zip(*records, strict=True))
        means, quantiles = (dict(zip(reported, x.unbind(-1), strict=True)) for x in stacked)
        return FilterResult(increments, ess, means, day.state, quantiles, levels)

    def _engine_for(self, p: Params, returns: Tensor) -> Engine:
        obstacle = "be used" if self.engine == "torch" else self._obstacle_to_fusing(p, returns)
        if obstacle and self.engine == "fused":
            raise ValueError(f"The fused engine cannot {obstacle}. Use engine='torch' or 'auto'.")
        if self.exact and isinstance(self.model, HiddenMarkov):
            return HamiltonEngine(self.model, compiled=not obstacle)
        if not obstacle and not isinstance(kernel := self._compiled(p), str):
            return kernel
        return TorchEngine(self.model, self._anchor.dtype)

    def _obstacle_to_fusing(self, p: Params, returns: Tensor) -> str | None:
        if self.device.type != "cpu" or self._anchor.dtype != torch.float32:
            return f"run on {self.device} in {self._anchor.dtype}, only on the CPU in float32"
        if self._settings.resampling not in ("systematic", "stratified"):
            return f"do {self._settings.resampling} resampling"
        if torch.is_grad_enabled() and any(
            x.requires_grad for x in (returns, *p.values(), *self.parameters())
        ):
            return "give gradients"
        return None

    def _compiled(self, p: Params) -> Engine | str:
        if self._kernel is None:
            from torchsej.filters.fused.engine import FusedEngine  # loads numba
            from torchsej.filters.fused.tracing import UntraceableError

            try:
                self._kernel = FusedEngine(self.model, self._settings, list(p))
            except UntraceableError as error:
                self._kernel = f"The fused engine cannot compile {error} in {self.model.name}"
                warnings.warn(f"{self._kernel}; using the slower torch engine.", stacklevel=2)
        return self._kernel

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kernel": None}  # machine code is neither copied nor saved
