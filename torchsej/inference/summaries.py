"""Posterior summaries of parameters and states, and the tables that hold them by date."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.resampling import multinomial, systematic
from torchsej.filters.results import FilterState, quantile_label, weighted_mean, weighted_quantiles
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.seeds import make_generator

LEVELS = (0.05, 0.5, 0.95)
STATISTICS = ["mean", "sd", *map(quantile_label, LEVELS)]

# States are summarised from this many of the N M particles, since sorting them all would cost more than
# the filters. A mean is then good to 2% of the posterior sd.
_STATE_DRAWS = 2048
_JOINT_DRAWS = 32


def summarise(values: Tensor, weights: Tensor) -> Tensor:
    """float64 `[K, 5]`, the `STATISTICS` of `values` `[K, N]` under `weights` `[N]`."""
    values = values.double()
    quantiles = weighted_quantiles(values, weights, LEVELS)
    median = quantiles[:, 1:2]  # as the origin, so that a fixed parameter has an sd of exactly zero
    mean = median + weighted_mean(values - median, weights)[:, None]
    sd = weighted_mean((values - mean) ** 2, weights).sqrt()[:, None]
    return torch.cat([mean, sd, quantiles], 1)


def reported_states(model: Model, p: Params, state: FilterState, weights: Tensor, seed: int) -> State:
    """Equally weighted draws of the states and derived quantities, over filters that have `weights` `[N]`."""
    joint = weights.to(state.log_weights)[:, None] * state.weights
    generator = make_generator(seed, "states", state.time, device=joint.device)
    chosen = systematic(joint.flatten(), _STATE_DRAWS, generator)
    rows, columns = chosen // joint.shape[1], chosen % joint.shape[1]
    drawn = State({name: value[rows, columns, None].double() for name, value in state.values.items()})
    drawn = drawn.replace(**model.derived(Params({name: value[rows] for name, value in p.items()}), drawn))
    return State({name: value[:, 0] for name, value in drawn.items()})


class Table:
    """The `STATISTICS` of some named quantities, one row per date."""

    def __init__(self) -> None:
        self._names: Sequence[str] = ()
        self._rows: list[np.ndarray] = []

    def append(self, draws: Mapping[str, Tensor], weights: Tensor | None = None) -> None:
        """Add a date from draws `[N]` of each quantity, equally weighted unless `weights` is given."""
        values = (
            torch.stack(list(draws.values())) if draws else torch.empty(0, 1)
        )  # a model may have no state
        self._names = list(draws)
        self._rows.append(
            summarise(values, values.new_ones(values.shape[1]) if weights is None else weights)
            .cpu()
            .numpy()
            .copy()
        )

    def bands(self) -> Iterator[tuple[str, float]]:
        """The last date's mean and 5-95% band of each quantity, as `Progress.scalars`."""
        for name, row in zip(self._names, self._rows[-1].tolist(), strict=True):
            yield from ((f"{name}/{key}", row[STATISTICS.index(key)]) for key in ("mean", "q05", "q95"))

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        """The rows, dated by the end of `index`; earlier dates are left empty."""
        columns = [f"{name}_{statistic}" for name in self._names for statistic in STATISTICS]
        rows = np.reshape(self._rows, (len(self._rows), len(columns)))
        return pd.DataFrame(rows, index[-len(rows) :], columns).reindex(index)


class JointDraws:
    """A few equally weighted draws of the parameters and the carried states together, on every date."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._names: Sequence[str] = ()
        self._rows: list[np.ndarray] = []

    def append(self, params: Mapping[str, Tensor], weights: Tensor, state: FilterState) -> None:
        """Add a date from N parameter sets, their weights and their filters."""
        generator = make_generator(self._seed, "joint draws", state.time, device=state.log_weights.device)
        rows = systematic(weights.to(state.log_weights.device), _JOINT_DRAWS, generator)
        columns = multinomial(state.log_weights[rows].softmax(1), 1, generator)[:, 0]
        table = torch.stack(list(params.values()))
        draws = [
            table[:, rows.to(table.device)],
            *(state.values[name][rows, columns] for name in state.carried),
        ]
        self._names = [*params, *state.carried]
        self._rows.append(np.vstack([x.cpu().numpy() for x in draws], dtype=np.float32))

    def by_name(self) -> dict[str, Tensor]:
        """name -> float32 `[dates, draws]`."""
        return dict(zip(self._names, torch.from_numpy(np.stack(self._rows, 1)), strict=True))
