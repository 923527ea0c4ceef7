"""The forecast of each return from the day before, in the three cases of Fulop, Li and Yu (2015, 4.1)."""

import math
from collections.abc import Mapping

import pandas as pd
import torch
from torch import Tensor

from torchsej.analysis.one_step import NextReturn, as_columns, require_one_series
from torchsej.filters.results import quantile_label
from torchsej.inference.posterior import Posterior
from torchsej.inference.summaries import LEVELS
from torchsej.models.fields import Params, State
from torchsej.models.long_run import long_run
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import make_generator
from torchsej.threads import torch_threads

_POINTS, _SAMPLED_POINTS = 16, 128  # shocks for each draw
_BLOCK = 64  # dates at a time


@torch.no_grad()
def predictions(posterior: Posterior, *, start: int = 0) -> pd.DataFrame:
    """For each date, what was forecast of its return from the earlier returns alone, and what came.

    Args:
        start: the first row to compute. The rows do not depend on it.
    """
    require_one_series(posterior)
    if not posterior.draws_by_date:
        raise ValueError(f"A {posterior.method} result has no draws by date. Learn by resample-move.")
    model, returns, draws = posterior.model, posterior.returns, posterior.draws_by_date
    if not (isinstance(start, int) and 0 <= start <= len(returns)):
        raise ValueError(f"start must be a row number from 0 to {len(returns)}, not {start!r}.")
    with torch_threads(1):
        first = min(start, len(returns) - 1)
        before = {name: x[max(first - 1, 0) : len(returns) - 1] for name, x in draws.items()}
        if first == 0:
            opening = _opening(model, model.sample_prior(next(iter(draws.values())).shape[1], seed=0))
            before = {name: torch.cat([opening[name].T.to(x), x]) for name, x in before.items()}
        table = _table(model, before, returns, first)
    table.insert(table.columns.get_loc("pit") + 1, "log_score", posterior.evidence.increment.iloc[first:])
    return table.iloc[start - first :]


def _opening(model: Model, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The parameters with a state before the first return, each `[draws, 1]`."""
    p = Params(as_columns(params))
    shape = next(iter(p.values())).shape
    noise = TorchNoise(shape, make_generator(0, "opening"), torch.float64, "cpu")
    with unvalidated_distributions():
        return p | {name: x.expand(shape) for name, x in model.initial(model.prepare(p), noise).items()}


def _table(model: Model, before: Mapping[str, Tensor], returns: pd.Series, first: int) -> pd.DataFrame:
    """The rows from `first` on, from draws `[rows, draws]` of what was believed before each."""
    values = torch.tensor(returns.to_numpy())

    def believed(rows: range) -> tuple[Params, State]:
        draws = as_columns({name: x[rows.start - first : rows.stop - first] for name, x in before.items()})
        return model.prepare(Params({name: draws.pop(name) for name in model.priors})), State(draws)

    # Random draws of an observation come from one generator a block, so each date must be its own block.
    sampled = NextReturn.of(model, *believed(range(first, first + 1)), range(1), 2).sampled
    block, points = (1, _SAMPLED_POINTS) if sampled else (_BLOCK, _POINTS)
    parts = []
    for row in range(first, len(values), block):
        rows = range(row, min(row + block, len(values)))
        (p, state), y = believed(rows), values[rows.start : rows.stop]
        coming = NextReturn.of(model, p, state, rows, points)
        figures = coming.figures(model.periods_per_year)
        parts.append({"return": y, **figures, "pit": coming.law.cdf(y), **_long_run(model, p, len(rows))})
    columns = {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}
    return pd.DataFrame(columns, returns.index[first:])


def _long_run(model: Model, p: Params, rows: int) -> dict[str, Tensor]:
    """Quantiles, since a mean is infinite if a single draw is explosive."""
    columns = {}
    for name, values in long_run(model, p).items():
        ordered = torch.where(values.isnan(), math.inf, values).reshape(rows, -1).sort(1).values
        for level in LEVELS:
            columns[f"{name}_{quantile_label(level)}"] = ordered[:, int(level * ordered.shape[1])]
        if name == "long_run_volatility":
            columns["explosive"] = ordered.isinf().double().mean(1)
    return columns
