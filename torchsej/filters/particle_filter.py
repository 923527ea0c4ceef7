"""`ParticleFilter`: checks the inputs, picks an engine, and runs N filters at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsej.filters.engines.engine import ADMISSIBLE, SORTED_THRESHOLD, BatchEngine, Settings
from torchsej.filters.engines.periods import Periods
from torchsej.filters.engines.torch.engine import TorchEngine
from torchsej.filters.engines.torch.step import shaped
from torchsej.filters.filtering import Filtering
from torchsej.filters.inputs import as_batch, as_table, require_device
from torchsej.filters.look_ahead import LookAhead
from torchsej.filters.results import (
    FilterResult,
    FilterState,
    aligned,
    in_sequence,
    side_by_side,
    weighted_mean,
    weighted_quantiles,
)
from torchsej.messages import InputError, Option
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.models.zero_returns import recent_zeros
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.spelling import require_known


class ParticleFilter(nn.Module):
    """One particle filter for each of N parameter sets. It computes on its own device, in its own dtype.

    A row that breaks a joint condition of the model, or cannot produce a return, has a log-likelihood of -inf
    and NaN means from that day on. Changing one row changes no other, but for the noise of a twisted filter,
    and of a torch step that draws from a gamma or Poisson law.

    Args:
        particles: M, the state particles of each filter.
        engine: "fused" is the compiled CPU kernel, with a compiled backward pass. "triton" is the GPU's
            kernel, which gives no gradients. "torch" runs and differentiates any model on any device, and
            "auto" takes the device's kernel whenever it applies.
        resampling: "systematic", "stratified", or on the torch engine "residual" or "multinomial". Their
            gradient estimates the score. "soft", "optimal-transport" and "detached" give biased ones.
        ess_threshold: resample when the effective sample size falls below this share of M. By default 0.7,
            or 1, which is always, in a twisted filter.
        proposal: "model" for the model's own step, or "bootstrap".
        auxiliary: resample by the model's `lookahead` at the new return, then propagate.
        twisted: resample by how well each particle suits all the later returns, which makes the
            log-likelihood far less noisy. One look-ahead table, at the most central row, serves them all.
        softness: the uniform share of soft resampling, or the weight of entropy in optimal transport.
        checkpoint: hold the graph of this many periods at a time, and compute it again in the backward pass.
            The gradient is the same. By default long series are checkpointed; 0 is never.
        truncate: cut the gradient after every so many periods, which trades its noise for a bias.
        project: every few periods of the backward pass, replace the particles' gradients by a polynomial
            that is fitted to them. That makes the score far less noisy, and changes no value.
    """

    _anchor: Tensor
    _filtering: Filtering | None = None

    def __init__(
        self,
        model: Model,
        particles: int = 1024,
        engine: str = "auto",
        *,
        resampling: str = "systematic",
        ess_threshold: float | None = None,
        proposal: str = "model",
        auxiliary: bool = False,
        twisted: bool = False,
        softness: float = 0.3,
        checkpoint: int | None = None,
        truncate: int | None = None,
        project: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise ValueError(f"model must be a Model, such as get_model('sv'), not {model!r}.")
        require_known("engine", engine, ("auto", "fused", "triton", "torch"))
        if twisted and (auxiliary or resampling == "optimal-transport"):
            raise InputError(
                "A twisted filter chooses its particles by all the later returns, so it cannot also use ",
                Option("auxiliary", True),
                " or optimal transport. Leave one of them out.",
            )
        if ess_threshold is None:
            ess_threshold = SORTED_THRESHOLD if twisted else Settings.ess_threshold
        self.model, self.engine, self.twisted = model, engine, twisted
        self._settings = Settings(
            particles,
            resampling,
            ess_threshold,
            proposal,
            auxiliary,
            softness=softness,
            checkpoint=checkpoint,
            truncate=truncate,
            project=project,
        )
        like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float32))
        self.register_buffer("_anchor", like.new_empty(0), persistent=False)

    @property
    def particles(self) -> int:
        """M. An exact filter has as many as it needs, whatever was asked for."""
        return filtering_of(self).settings.particles

    @property
    def exact(self) -> bool:
        """Whether the likelihood comes with no sampling noise."""
        return filtering_of(self).exact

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
            raise InputError(Option("quantiles"), f" must lie strictly between 0 and 1, not {quantiles!r}.")
        params, levels = {} if params is None else params, tuple(quantiles)
        if torch.compiler.is_dynamo_compiling() or torch._C._are_functorch_transforms_active():
            from torchsej.filters.gradients.operators import as_operator  # loads torch's compiler

            return as_operator(self, returns, params, seed, state, levels)
        self._check_placement(params, state)
        filtering, earlier = filtering_of(self), (lambda row: ()) if state is None else state.zeros_of
        if (batch := as_batch(returns, self.model, self.device)) is None:
            values, index = as_table(returns, self.model, self.device)
            series = [Periods.of(self.model, values, earlier(0))]
            p = _for_rows(filtering.bind(params), None, state)
            filtering = filtering.for_series(series[0], state, p)
            result = replace(
                self._whole(filtering, p, series[0], state, resolve_seed(seed), levels), index=index
            )
        else:
            tables, indexes = zip(*batch, strict=True)
            series = [Periods.of(self.model, x, earlier(row)) for row, x in enumerate(tables)]
            p = _for_rows(filtering.bind(params), len(series), state)
            result = replace(self._batch(p, series, state, resolve_seed(seed), levels), series=indexes)
        zeros = tuple(recent_zeros(x.values, self.model, earlier(row)) for row, x in enumerate(series))
        return replace(result, state=replace(result.state, zeros=zeros))

    def _whole(
        self,
        filtering: Filtering,
        p: Params,
        returns: Periods,
        state: FilterState | None,
        seed: int,
        levels: tuple[float, ...],
    ) -> FilterResult:
        ahead = look_ahead_of(self, p, returns, 0 if state is None else state.time)
        if not levels:
            return filtering.advance(p, returns, state, seed, means=True, look_ahead=ahead)
        records: list[FilterResult] = []
        for day in filtering.days(p, returns, state, seed, ahead):
            weights, values = day.state.weights, day.state.values
            means, quantiles = {}, {}
            for name, x in shaped(values.replace(**self.model.derived(p, values)), weights).items():
                cloud = x.movedim(1, -1)[:, None], aligned(weights, x).movedim(1, -1)[:, None]
                means[name], quantiles[name] = weighted_mean(*cloud), weighted_quantiles(*cloud, levels)
            first = records[0].state if records else day.state  # so that the other days' clouds are freed
            records.append(replace(day, means=means, state=first, quantiles=quantiles, levels=levels))
        return replace(in_sequence(records), state=day.state)

    def _batch(
        self,
        p: Params,
        series: Sequence[Periods],
        state: FilterState | None,
        seed: int,
        levels: tuple[float, ...],
    ) -> FilterResult:
        """An engine takes all the series at once, unless each needs a look-ahead table of its own."""
        filtering = filtering_of(self).for_series(every := Periods.concatenated(series), state, p)
        if state is not None and filtering.sampled and state.log_weights.shape[1] == 1:
            state = state.repeated(filtering.settings.particles)
        engine = filtering.engine_for(p, every, state)
        seeds = [derive_seed(seed, "series", row) for row in range(len(series))]
        if isinstance(engine, BatchEngine) and not (levels or self.twisted):
            return engine.advance_batch(filtering.settings, p, series, state, seeds, True)
        if isinstance(engine, TorchEngine) and not (levels or self.twisted):
            lengths = tuple(map(len, series))
            padded = [x[np.arange(max(lengths)).clip(max=len(x) - 1)] for x in series]
            table = Periods(
                torch.stack([x.values for x in padded], 1), np.stack([x.kinds for x in padded], 1)
            )
            return replace(engine, lengths=lengths).advance(filtering.settings, p, table, state, seed, True)
        parts = []
        for row, returns in enumerate(series):
            own = Params({name: value[row : row + 1] for name, value in p.items()})
            before = state and state.select(torch.tensor([row]))
            parts.append(self._whole(filtering, own, returns, before, seeds[row], levels))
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

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_filtering": None}  # machine code is neither copied nor saved


def filtering_of(pf: ParticleFilter) -> Filtering:
    """What does a filter's work, on its present device and in its present dtype."""
    now, known = (pf.model, pf.engine, pf.device, pf._anchor.dtype), pf._filtering
    if known is None or (known.model, known.engine, known.device, known.dtype) != now:
        known = pf._filtering = Filtering(pf.model, pf._settings, *now[1:])
    return known


def look_ahead_of(
    pf: ParticleFilter, p: Params, returns: Tensor | Periods, start: int = 0
) -> LookAhead | None:
    """A twisted filter's table, at the admissible row of `p` whose parameters rank nearest to the middle."""
    if not pf.twisted or pf.device.type == "meta":
        return None
    values = torch.cat([p[name].detach() for name in (ADMISSIBLE, *pf.model.priors)], 1).T.contiguous()
    ordered = values.sort(1).values
    ranks = (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)) / 2
    distances = (ranks / values.shape[1] - 0.5).square().sum(0).masked_fill(~p[ADMISSIBLE][:, 0], torch.inf)
    row = distances.argmin()[None]
    return (
        filtering_of(pf)
        .for_series(returns, None, p)
        .look_ahead(Params({name: x[row] for name, x in p.items()}), returns, start)
    )


def _for_rows(p: Params, series: int | None, state: FilterState | None) -> Params:
    """`p` with a row for each series of a batch, checked against the filters of `state`."""
    size = len(p[ADMISSIBLE])
    if series is not None and size not in (1, series):
        raise ValueError(f"params must be numbers or have length {series}, one for each series, not {size}.")
    if state is not None and len(state.log_weights) != (series or size):
        raise ValueError(f"state holds {len(state.log_weights)} filters, but params {series or size}.")
    return p if series is None else Params({name: x.expand(series, *x.shape[1:]) for name, x in p.items()})
