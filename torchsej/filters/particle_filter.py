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
from torchsej.filters.inputs import as_batch, as_table, require_device
from torchsej.filters.results import (
    FilterResult,
    FilterState,
    aligned,
    in_sequence,
    side_by_side,
    weighted_mean,
    weighted_quantiles,
)
from torchsej.filters.torch_engine import TorchEngine, needs_gradient
from torchsej.filters.torch_step import shaped
from torchsej.filters.zero_returns import recent_zeros
from torchsej.models.columns import table_columns
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.models.regimes import HiddenMarkov
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.spelling import require_known


class ParticleFilter(nn.Module):
    """One particle filter for each of N parameter sets. It computes on its own device, in its own dtype.

    Args:
        particles: M, the state particles of each filter.
        engine: "fused" is the compiled CPU kernel, "torch" runs anywhere and has gradients, and "auto"
            takes the kernel whenever it applies.
        resampling: "systematic", "stratified", or on the torch engine "residual" or "multinomial". Their
            gradient estimates the score. "soft", "optimal-transport" and "detached" give biased ones.
        ess_threshold: resample when the effective sample size falls below this share of M.
        proposal: "model" for the model's own step, or "bootstrap".
        auxiliary: resample by the model's `lookahead` at the new return, then propagate.
        softness: the uniform share of soft resampling, or the weight of entropy in optimal transport.
        checkpoint: hold the graph of this many periods at a time, and compute it again in the backward pass.
            The gradient is the same. By default long series are checkpointed; 0 is never.
        truncate: cut the gradient after every so many periods, which trades its noise for a bias.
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
        softness: float = 0.3,
        checkpoint: int | None = None,
        truncate: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise ValueError(f"model must be a Model, such as get_model('sv'), not {model!r}.")
        require_known("engine", engine, ("auto", "fused", "torch"))
        self.model, self.engine = model, engine
        self._settings = Settings(
            particles,
            resampling,
            ess_threshold,
            proposal,
            auxiliary,
            softness=softness,
            checkpoint=checkpoint,
            truncate=truncate,
        )
        if self.exact:
            needed = model.regimes if isinstance(model, HiddenMarkov) else 1
            self._settings = replace(self._settings, particles=needed)
        self._kernel: Engine | str | None = None  # once tried: the kernel, or why there is none
        like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float32))
        self.register_buffer("_anchor", like.new_empty(0), persistent=False)

    @property
    def particles(self) -> int:
        """M. An exact filter has as many as it needs, whatever was asked for."""
        return self._settings.particles

    @property
    def exact(self) -> bool:
        """Whether the likelihood comes with no sampling noise."""
        markov = isinstance(self.model, HiddenMarkov)
        solvable = not table_columns(self.model) if markov else self.model.deterministic
        return solvable and self._settings.proposal == "model"

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def forward(
        self,
        returns: Any,
        params: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        state: FilterState | None = None,
        quantiles: Sequence[float] = (),
    ) -> FilterResult:
        """Filter a series, or a batch of N series.

        Args:
            returns: decimal log returns `[T]`, as a Series, array or tensor. For a model with covariates or
                several observed columns, a DataFrame or `[T, K]`. A batch is a list of these, of any lengths,
                or has a leading dimension more and is padded with NaN.
            params: name -> a number or `[N]`.
            state: an earlier result's `state`, to go on from. With the same seed, the pieces of a series
                give exactly what the whole does.
            quantiles: levels, such as (0.05, 0.5, 0.95), at which to record filtered quantiles. The
                model's derived quantities are then reported too. This sorts every cloud, and is slow.
        """
        if not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, not {quantiles!r}.")
        params, levels = {} if params is None else params, tuple(quantiles)
        self._check_placement(params, state)
        earlier = (lambda row: ()) if state is None else state.zeros_of
        if (batch := as_batch(returns, self.model, self.device, earlier)) is None:
            values, index = as_table(returns, self.model, self.device, earlier(0))
            p = _for_rows(self._bind(params), None, state)
            result = replace(self._whole(p, values, state, resolve_seed(seed), levels), index=index)
            series: Sequence[Tensor] = [values]
        else:
            series, indexes = zip(*batch, strict=True)
            p = _for_rows(self._bind(params), len(series), state)
            result = replace(self._batch(p, series, state, resolve_seed(seed), levels), series=indexes)
        zeros = tuple(recent_zeros(x, self.model, earlier(row)) for row, x in enumerate(series))
        return replace(result, state=replace(result.state, zeros=zeros))

    # The rest is for this package's algorithms, which check their inputs once and then call many times.

    def _bind(self, params: Mapping[str, Any]) -> Params:
        p = self.model.bind(params, self.device)
        everywhere = torch.ones(max(map(len, p.values()), default=1), 1, dtype=torch.bool, device=self.device)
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
        return self._engine_for(p, returns, state).advance(settings, p, returns, state, seed, means)

    def _days(
        self, p: Params, returns: Tensor, state: FilterState | None, seed: int
    ) -> Iterator[FilterResult]:
        """One result per observation, each with that day's clouds."""
        for y in returns.split(1):
            day = self._advance(p, y, state, seed)
            state = day.state
            yield day

    def _whole(
        self, p: Params, returns: Tensor, state: FilterState | None, seed: int, levels: tuple[float, ...]
    ) -> FilterResult:
        if not levels:
            return self._advance(p, returns, state, seed, means=True)
        records: list[FilterResult] = []
        for day in self._days(p, returns, state, seed):
            weights, values = day.state.weights, day.state.values
            means, quantiles = {}, {}
            for name, x in shaped(values.replace(**self.model.derived(p, values)), weights).items():
                cloud = x.movedim(1, -1)[:, None], aligned(weights, x).movedim(1, -1)[:, None]
                means[name], quantiles[name] = weighted_mean(*cloud), weighted_quantiles(*cloud, levels)
            first = records[0].state if records else day.state  # so that the other days' clouds are freed
            records.append(FilterResult(day.increments, day.ess, means, first, quantiles, levels))
        return replace(in_sequence(records), state=day.state)

    def _batch(
        self,
        p: Params,
        series: Sequence[Tensor],
        state: FilterState | None,
        seed: int,
        levels: tuple[float, ...],
    ) -> FilterResult:
        """The torch engine takes all the series at once. For the others a call for each costs little."""
        engine = self._engine_for(p, torch.cat(list(series)), state)
        if isinstance(engine, TorchEngine) and not levels:
            lengths = tuple(map(len, series))
            padded = [torch.cat([x, x[-1:].expand(max(lengths) - len(x), *x.shape[1:])]) for x in series]
            return replace(engine, lengths=lengths).advance(
                self._settings, p, torch.stack(padded, 1), state, seed, True
            )
        parts = []
        for row, returns in enumerate(series):
            own = Params({name: value[row : row + 1] for name, value in p.items()})
            before = state and state.select(torch.tensor([row]))
            parts.append(self._whole(own, returns, before, derive_seed(seed, "series", row), levels))
        return side_by_side(parts)

    def _check_placement(self, params: Mapping[str, Any], state: FilterState | None) -> None:
        dtype = self._anchor.dtype
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"The filter's dtype must be float32 or float64, not {dtype}. Call .float().")
        for name, x in self.model.own_tensors().items():
            if (x.device, x.dtype) != (self.device, dtype):
                raise ValueError(
                    f"model.{name} is {x.dtype} on {x.device}, but the filter is {dtype} on {self.device}. "
                    "Call .to() on the filter, which moves the model with it."
                )
        if not hasattr(params, "items"):
            raise ValueError(
                f"params must map names to values, as a dict does, not be a {type(params).__name__}."
            )
        for name, value in params.items():
            require_device(f"Parameter {name}", value, self.device)
        if state is not None and not isinstance(state, FilterState):
            raise ValueError(f"state must be the `state` of an earlier result, not a {type(state).__name__}.")
        if state is not None and state.log_weights.device != self.device:
            raise ValueError(f"state is on {state.log_weights.device}, but the filter is on {self.device}.")

    def _engine_for(self, p: Params, returns: Tensor, state: FilterState | None = None) -> Engine:
        obstacle = "be used" if self.engine == "torch" else self._obstacle_to_fusing(p, returns, state)
        if obstacle and self.engine == "fused":
            raise ValueError(f"The fused engine cannot {obstacle}. Use engine='torch' or 'auto'.")
        if self.exact and isinstance(self.model, HiddenMarkov):
            return HamiltonEngine(self.model, compiled=not obstacle)
        if not obstacle and not isinstance(kernel := self._compiled(p), str):
            return kernel
        return TorchEngine(self.model, self._anchor.dtype)

    def _obstacle_to_fusing(self, p: Params, returns: Tensor, state: FilterState | None) -> str | None:
        if self.device.type != "cpu" or self._anchor.dtype != torch.float32:
            return f"run on {self.device} in {self._anchor.dtype}, only on the CPU in float32"
        if self._settings.resampling not in ("systematic", "stratified"):
            return f"do {self._settings.resampling} resampling"
        if needs_gradient(self.model, p, returns, state):
            return "give gradients"
        if returns.ndim > 1:
            return "take covariates or several observed columns"
        if not self.model.plain_returns and returns.isnan().any():
            return "skip missing observations"
        if not self.model.priors or self.model.own_tensors():
            return "run a model that has torch weights, or no parameters"
        return "run a vector state" if self._kernel is None and self._has_vector_state(p) else None

    def _has_vector_state(self, p: Params) -> bool:
        row = Params({name: value[:1].detach().float() for name, value in p.items()})
        with unvalidated_distributions():
            state = self.model.initial(row, TorchNoise((1, 1), torch.Generator(), torch.float32, "cpu"))
        return any(value.ndim > 2 for value in state.values())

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


def _for_rows(p: Params, series: int | None, state: FilterState | None) -> Params:
    """`p` with a row for each series of a batch, checked against the filters of `state`."""
    size = len(p[ADMISSIBLE])
    if series is not None and size not in (1, series):
        raise ValueError(f"params must be numbers or have length {series}, one for each series, not {size}.")
    if state is not None and len(state.log_weights) != (series or size):
        raise ValueError(f"state holds {len(state.log_weights)} filters, but params {series or size}.")
    return p if series is None else Params({name: x.expand(series, *x.shape[1:]) for name, x in p.items()})
