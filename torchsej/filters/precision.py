"""Find out whether float32 can weigh a model's particles on a series.

It cannot where the terms of a density cancel, as those of a Poisson count of a million do, or where the data
lie so far from zero that their last digits are lost. So the step is taken from a filter's means on every
date, in float32 and in float64, and the log weights are compared.
"""

from enum import IntEnum
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsej.filters.engines.periods import Periods
from torchsej.filters.gradients.checkpointing import in_float64
from torchsej.filters.results import FilterResult
from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise, unvalidated_distributions
from torchsej.models.zero_returns import Step
from torchsej.observations.kinds import COMPLETE
from torchsej.seeds import global_stream

#: The error that a date's log weight may have from the arithmetic, and from the rounding of what it reads. A
#: kernel's polynomials are a few times less accurate than the functions of torch, by which this is judged.
_ARITHMETIC_ERROR, _STORAGE_ERROR = 1e-3, 5e-3
#: A log weight below this is of a particle far from the data, where errors grow and do no harm.
_FAR = 10.0


class Precision(IntEnum):
    """What needs float64: nothing, a step's arithmetic, or also the data and states that it reads."""

    SINGLE = 0
    ARITHMETIC = 1
    STORAGE = 2


@torch.no_grad()
def needed_precision(model: Model, step: Step, p: Params, returns: Periods, pilot: FilterResult) -> Precision:
    """By the likeliest of the filters in `pilot`, which has the means of a run over `returns` at `p`."""
    row = int(pilot.increments.clamp(min=-1e30).sum(1).argmax())
    dates = torch.from_numpy((returns.kinds == COMPLETE).nonzero()[0]).to(pilot.increments.device)
    if not len(dates):
        return Precision.SINGLE
    table, size = returns.values.reshape(len(returns), 1, -1)[dates].double(), len(observed_columns(model))
    y = table[..., :size] if isinstance(model.observed, tuple) else table[..., 0]
    own = Params({name: x[row].expand(len(dates), *x.shape[1:]) for name, x in p.items()})
    own |= dict(zip(model.covariates, table[..., size:].unbind(2), strict=True))
    # A float32 state stands for any of the numbers that are rounded to it.
    before = {name: pilot.means[name][row, (dates - 1).clamp(min=0), None] for name in pilot.state.carried}
    state = State({name: x.float().double() for name, x in before.items()})
    nudged = State({name: torch.where(x == x.round(), x, x * (1 + 2**-25)) for name, x in state.items()})

    def log_weights(state: State, stored: torch.dtype, computed: torch.dtype) -> Tensor:
        given = (type(x)({k: v.to(stored).to(computed) for k, v in x.items()}) for x in (own, state))
        with unvalidated_distributions(), global_stream(0, y.device):  # which dropout draws from
            return step(*given, y.to(stored).to(computed), _Typical(y.to(computed)))[1].double()  # type: ignore[call-arg, arg-type]

    single = log_weights(state, torch.float32, torch.float32)
    try:
        exact = in_float64(model, partial(log_weights, nudged, torch.float64, torch.float64))
        rounded = in_float64(model, partial(log_weights, state, torch.float32, torch.float64))
    except RuntimeError:  # the model's own code fixes float32, as by a product with a constant matrix
        return Precision.SINGLE
    size_of = (exact.abs() / _FAR).clamp(min=1)
    if ((rounded - exact).abs() > _STORAGE_ERROR * size_of.sqrt() + 1e-6 * exact.abs()).any():
        return Precision.STORAGE
    cancels = ((single - rounded).abs() > _ARITHMETIC_ERROR + 1e-6 * exact.abs()) & single.isfinite()
    return Precision.ARITHMETIC if cancels.any() else Precision.SINGLE


class _Typical(Noise):
    """The middle of each law in place of a draw, which is the same in either precision."""

    def __init__(self, y: Tensor) -> None:
        self.shape, self._zeros = (len(y), 1), y.new_zeros(len(y), 1)

    def uniform(self) -> Tensor:
        return self._zeros + 0.5

    def normal(self) -> Tensor:
        return self._zeros.clone()

    def gamma(self, shape: Tensor) -> Tensor:
        return self._zeros + shape

    def poisson(self, mean: Tensor) -> Tensor:
        return self._zeros + mean

    def _sample_any(self, law: Distribution, shape: tuple[int, ...]) -> Tensor:
        return law.mean.expand(shape)
