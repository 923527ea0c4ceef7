"""Compare a compiled kernel with the torch engine on a short seeded filter, before it is first used."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.gpu.engine import TritonEngine, tile_for
from torchsej.filters.engines.periods import Periods
from torchsej.filters.engines.torch.engine import TorchEngine
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.look_ahead import LookAhead, grid_states
from torchsej.filters.results import FilterResult, weighted_mean
from torchsej.models.fields import Params, State
from torchsej.tracing.gpu.compilation import INTERPRETED

# The median of 32 filters lies beyond all of 64 others of the same law with a chance of about 1e-9. The
# interpreter takes a twentieth of a second for each filter and date, so its check is smaller and looser.
_TORCH_FILTERS = 64
_KERNEL_FILTERS, _DAYS = (1, 3) if INTERPRETED else (32, 16)
_ROUNDING = 1e-3  # relative: a filter with no noise still differs in float32

_LOCK = threading.Lock()
#: By model and device: what is wrong with its kernel, or else the variants of it that have passed.
_FINDINGS: dict[Any, str | set[tuple[int, int]]] = {}


class MismatchError(ArithmeticError):
    """The kernel ran, and its results are wrong."""


def checked_engine(
    traced: TracedModel, settings: Settings, p: Params, returns: Periods
) -> TritonEngine | str:
    """The kernel, or why it must not be used. Each binary is tried once in a process."""
    engine, model = TritonEngine(traced), (tuple(traced.graphs), returns.values.device)
    variant = tile_for(settings.particles), len(settings.look_ahead.axes) if settings.look_ahead else 0
    with _LOCK:
        if isinstance(passed := _FINDINGS.setdefault(model, set()), str):
            return passed
        try:
            if variant not in passed and _compare(engine, settings, p, returns):
                passed.add(variant)
            return engine
        except MismatchError as error:
            fault = str(error)
        except Exception as error:  # Triton, its compilers and the driver each have errors of their own
            while error.__cause__ is not None:
                error = error.__cause__  # type: ignore[assignment]
            last_line = str(error).strip().rpartition("\n")[2]
            fault = f"it did not compile or run ({type(error).__name__}: {last_line})"
        _FINDINGS[model] = fault
        return fault


@torch.no_grad()
def _compare(engine: TritonEngine, settings: Settings, p: Params, returns: Periods) -> bool:
    """Raise on a mismatch. False if no parameters explain these returns, which leaves nothing to compare."""
    traced, axes = engine.traced, settings.look_ahead.axes if settings.look_ahead else ()
    reference = TorchEngine(traced.model, torch.float32)
    days = returns[np.arange(_DAYS) % len(returns)]
    size = min(settings.particles, 3 * tile_for(settings.particles) - 1)
    settings = replace(settings, particles=size, keys=None, look_ahead=None, history=False)

    some = Params({name: x[:_TORCH_FILTERS] for name, x in p.items()})
    tried = reference.advance(settings, some, days, None, 0, False)
    best = int(tried.log_likelihood.argmax())

    def copies(count: int) -> Params:
        return Params({name: x[best].expand(count, *x.shape[1:]) for name, x in some.items()})

    if axes:
        example = State({name: tried.state.values[name][best:] for name in tried.state.carried})
        table = engine.look_ahead_table(settings, copies(1), days, axes, grid_states(axes, example))
        settings = replace(settings, look_ahead=LookAhead(axes, table))
    expected = _figures(traced, reference.advance(settings, copies(_TORCH_FILTERS), days, None, 1, False))
    found, again = (
        _figures(traced, engine.advance(settings, copies(_KERNEL_FILTERS), days, None, 1, True))
        for _ in range(2)
    )
    if not np.array_equal(found, again, equal_nan=True):
        raise MismatchError("it gave two different results for one seed")
    if not np.isfinite(expected).all():
        return False
    names = ["log-likelihood", *(f"filtered mean of {name}" for name in traced.scalars[: traced.carried])]
    for name, value, low, high in zip(
        names, np.median(found, 0), expected.min(0), expected.max(0), strict=True
    ):
        margin = 2 * (high - low) / _KERNEL_FILTERS + _ROUNDING * max(abs(low), abs(high))
        if not low - margin <= value <= high + margin:
            raise MismatchError(f"its {name} was {value:.6g}, and the torch engine's {low:.6g} to {high:.6g}")
    return True


def _figures(traced: TracedModel, result: FilterResult) -> np.ndarray:
    """`[N, 1 + carried]`: the log-likelihood, and the last date's mean of each scalar of the state."""
    figures, state = [result.log_likelihood[:, None]], result.state
    if traced.carried:
        figures.append(weighted_mean(traced.pack(state.values), state.weights[:, None]).double())
    return torch.cat(figures, 1).cpu().numpy()
