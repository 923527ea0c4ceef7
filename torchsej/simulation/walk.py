"""Take many paths through a schedule of steps, and record some of their fields on the way.

A step is torch code, as a model's is. It is traced and compiled, so that a path's sums and extremes are
updated inside the loop and only what is recorded is written out. The same code run by torch is the reference,
and serves where a gradient is needed or the code cannot be traced.
"""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec

import torch
from torch import Tensor

from torchsej.messages import InputError, Option
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import unvalidated_distributions
from torchsej.progress import counted
from torchsej.simulation.noise import PathNoise, Streams
from torchsej.simulation.traced_walk import Kernel, Move, TracedWalk
from torchsej.spelling import require_known
from torchsej.tracing.graph import UntraceableError


def walk(
    model: Model,
    moves: Sequence[Move],
    p: Params,
    state: Mapping[str, Tensor],
    *,
    at: Sequence[int],
    seed: int,
    keep: Sequence[str] | None = None,
    paths: int = 1,
    covariates: Tensor | None = None,
    antithetic: bool = False,
    streams: Tensor | None = None,
    engine: str = "auto",
) -> State:
    """The fields to `keep`, or all, after each number of steps in `at`, as `[len(at), N, paths, ...]`.

    The work is done on the device of `p` and `state`. A kernel computes in float64, and its random numbers
    are keyed by the seed, the stream, the path and the step. They are thus the same at any parameters, on any
    number of threads, and whatever other rows the call has.

    Args:
        model: whose weights and covariates the moves may read.
        moves: one for each step.
        p, state: each entry `[N, 1, ...]`, or with one row for all. A state may have a column for each path.
        at: increasing, from 1 to the number of moves.
        paths: for each of the N rows.
        covariates: `[steps, C]`, for a model that has them. They arrive in `p`.
        antithetic: whether paths 0 and 1, 2 and 3, ... have opposite draws.
        streams: `[N]` whole numbers, by default 0 to N - 1. Rows with one number get the same draws.
        engine: "fused", "triton", "torch", or "auto" for the device's kernel wherever it applies.
    """
    require_known("engine", engine, ("auto", "fused", "triton", "torch"))
    given = [*p.values(), *state.values(), *([] if covariates is None else [covariates])]
    like = next((x for x in given if x.is_floating_point()), torch.empty(0, dtype=torch.float64))
    rows = max((x.shape[0] for x in (*p.values(), *state.values())), default=1)
    numbers = torch.arange(rows) if streams is None else streams
    source, moves = Streams(seed, numbers.to(like.device), paths, antithetic), moves[: at[-1]]
    if covariates is None:
        covariates = like.new_zeros(1, len(model.covariates)).expand(len(moves), -1)
    if engine != "torch" and not like.is_meta:
        try:
            if torch.is_grad_enabled() and any(
                x.requires_grad for x in (*given, *model.own_tensors().values())
            ):
                raise UntraceableError("a gradient")
            kernel = _kernel_for(engine, like.device)
            return TracedWalk(model, moves, p, state, like).run(kernel, covariates, source, at, keep)
        except UntraceableError as error:
            if engine != "auto":
                cure = "Use ", Option("engine", "torch"), "."
                raise InputError(
                    f"The {engine} engine cannot simulate {error} in {model.name}. ", *cure
                ) from None
    return _in_torch(model, moves, p, State(state), covariates, PathNoise(source, like), at, keep)


def _kernel_for(engine: str, device: torch.device) -> Kernel:
    """The kernels are imported when they are needed, since LLVM and Triton are slow to load."""
    if device.type == "cpu" and engine != "triton":
        from torchsej.simulation.cpu import CpuKernel

        return CpuKernel()
    if engine == "fused" or not (device.type in ("cuda", "cpu") and find_spec("triton")):
        raise UntraceableError(f"paths on {device}")
    from torchsej.simulation.gpu import GpuKernel

    return GpuKernel()


@unvalidated_distributions()
def _in_torch(
    model: Model,
    moves: Sequence[Move],
    p: Params,
    state: State,
    covariates: Tensor,
    noise: PathNoise,
    at: Sequence[int],
    keep: Sequence[str] | None,
) -> State:
    records, wanted = [], set(at)
    for done, (function, numbers) in enumerate(counted(moves, len(moves)), 1):
        today = zip(model.covariates, covariates[done - 1], strict=True)
        dated = p.replace(**{name: x.expand(noise.shape[0], 1) for name, x in today})
        state = state.replace(**function(dated, state, noise, *numbers))
        if done in wanted:
            records.append(State({name: state[name] for name in keep or state}).broadcast(noise.shape))
    return State({name: torch.stack([x[name].to(noise.dtype) for x in records]) for name in records[0]})
