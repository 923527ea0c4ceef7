"""The fused engine: packs tensors for the kernel and spreads the filters over threads."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engine import Settings, starting_log_weights
from torchsej.filters.fused import codegen, driver
from torchsej.filters.fused.randomness import point_set
from torchsej.filters.fused.tracing import UntraceableError, trace
from torchsej.filters.fused.vectors import WIDTH
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.seeds import derive_seed
from torchsej.threads import available_threads, torch_threads

_STEPS_WORTH_A_THREAD = 30_000


class FusedEngine:
    """A model's step, compiled. Raises `UntraceableError` if it cannot be."""

    def __init__(self, model: Model, settings: Settings, parameters: Sequence[str]) -> None:
        if model.state_dict():
            raise UntraceableError("the weights of a torch module")
        self.parameters = tuple(parameters)
        initial = trace(lambda p, _, y, noise: (model.initial(p, noise), torch.zeros_like(y)), parameters, ())
        self.carried = initial.fields
        traces = {"initial": initial, "step": trace(settings.step_of(model), parameters, self.carried)}
        if settings.auxiliary:
            traces["lookahead"] = trace(
                lambda p, x, y, _: (State(), model.lookahead(p, x, y)), parameters, self.carried
            )
        self.fields = traces["step"].fields
        self.dimensions = max(map(codegen.dimensions, traces.values()))
        self.library = codegen.build(traces, {"weigh": 0, "weigh_and_average": len(self.fields)})

    @torch_threads(1)
    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """See `Engine.advance`."""
        before = starting_log_weights(settings, p, state, torch.float32)
        (filters, size), days = before.shape, len(returns)
        stride, time = math.ceil(size / WIDTH) * WIDTH, 0 if state is None else state.time
        fields = torch.zeros(filters, len(self.fields), stride, dtype=torch.float32)
        log_weights = torch.full((filters, stride), -math.inf, dtype=torch.float32)
        log_weights[:, :size] = before
        if state is not None:
            for k, name in enumerate(self.carried):
                fields[:, k, :size] = state.values[name]
        ancestors = np.zeros((filters, size + 1), np.uint32)
        increments, ess = np.full((filters, days), -np.inf), np.zeros((filters, days), np.float32)
        averages = np.full((filters, days * means, len(self.fields)), np.nan, np.float32)
        constants = torch.cat([p[name].detach() for name in self.parameters], 1).float().numpy()

        address = self.library.address
        program = driver.Program(
            initial=address("initial"),
            lookahead=address("lookahead") if settings.auxiliary else 0,
            step=address("step"),
            weigh=address("weigh"),
            weigh_and_average=address("weigh_and_average"),
            carried=len(self.carried),
            particles=size,
            ess_threshold=settings.resampling_level,
            stratified=settings.resampling == "stratified",
        )
        keys = np.array(settings.keys or range(filters), np.int64)
        each = (keys, constants, fields.numpy(), log_weights.numpy(), ancestors, increments, ess, averages)
        key, points = np.uint64(derive_seed(seed, "fused")), point_set(self.dimensions, size, stride)
        observed = np.array(returns.detach().numpy(), np.float32)
        _spread(
            filters,
            size * days,
            lambda rows: driver.run_filters(rows, program, key, points, observed, time, each),
        )

        values = State({name: fields[:, k, :size] for k, name in enumerate(self.fields)})
        parents = torch.from_numpy(ancestors.view(np.int32)[:, :size])
        after = FilterState(values, log_weights[:, :size], parents, self.carried, time + days)
        by_name = {name: torch.from_numpy(averages[..., k]) for k, name in enumerate(self.fields) if means}
        return FilterResult(torch.from_numpy(increments), torch.from_numpy(ess), by_name, after)


def _spread(filters: int, steps_each: int, run: Callable[[np.ndarray], None]) -> None:
    """Run all filters on torch's number of threads.

    Plain threads, since numba's `parallel` would load a second OpenMP runtime. The pieces are short, so
    that threads finish together and Ctrl-C is heard.
    """
    steps = filters * steps_each
    threads = max(1, min(available_threads(), filters, steps // _STEPS_WORTH_A_THREAD))
    turns = max(1, steps // (100 * _STEPS_WORTH_A_THREAD * threads))
    pieces = np.array_split(np.arange(filters), min(filters, turns * threads))
    if threads == 1:
        for piece in pieces:
            run(piece)
        return
    list(_pool(threads, os.getpid()).map(run, pieces))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, "torchsej")
