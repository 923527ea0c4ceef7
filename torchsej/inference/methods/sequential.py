"""A learner that takes in one return at a time, and its record by date."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.execution.bank import Filters
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.resumable import Resumable
from torchsej.inference.tables import STATE_DRAWS, Columns, Table, reported_states
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.seeds import derive_seed

_KEPT_EVERY = 32  # of a day's state draws, which leaves 64
_HISTOGRAM_EVERY = 50


class Sequential(Resumable):
    """Marks its state after each return, and again after its closing steps."""

    sequential = True

    def __init__(self, model: Model, options: Any, seed: int, device: torch.device) -> None:
        super().__init__(model, options, seed, device)
        self.returns = pd.Series(dtype=float)
        self._parameters, self._states = Table(), Table()
        self._evidence, self._draws = Columns(), Columns()

    @property
    def reached(self) -> int:
        return len(self._evidence)

    def steps(self, returns: pd.Series) -> Iterator[Progress]:
        if len(returns):
            self.returns = pd.concat([self.returns, returns]) if len(self.returns) else returns
        values = torch.tensor(self.returns.to_numpy())
        for time in range(self.reached, len(values)):
            yield from self._take_in(values[: time + 1])

    def restore(self, saved: dict[str, Any], returns: pd.Series, *, replay: bool = True) -> pd.Series:
        super().restore(saved, returns, replay=replay)
        self.returns = returns.iloc[: self.reached]
        return returns.iloc[self.reached :]

    @abstractmethod
    def _take_in(self, returns: Tensor) -> Iterator[Progress]:
        """Take in the last of `returns`, and end with what `_record` gives."""

    def _record(
        self,
        p: Params,
        weights: Tensor,
        filters: FilterState | Filters,
        evidence: Mapping[str, float],
        sampler: Mapping[str, float],
    ) -> Progress:
        """Add a date, from N weighted parameter sets and their filters, and mark the state."""
        drawn, states = reported_states(self.model, p, filters, weights, self.seed)
        params = {name: drawn[name][:, 0] for name in self.model.priors}
        if len(weights) > STATE_DRAWS:  # sorting every particle each day would cost more than the learning
            self._parameters.append(params)
        else:
            self._parameters.append({name: p[name][:, 0] for name in params}, weights.to(self.device))
        self._states.append(states)
        self._evidence.append({**evidence, **sampler})

        # A systematic sample in order of volatility, on which a forecast depends most.
        kept = torch.arange(STATE_DRAWS).numpy()
        if "volatility" in states:
            kept = states.volatility.cpu().numpy().reshape(STATE_DRAWS, -1).sum(1).argsort()
        kept = kept[derive_seed(self.seed, "kept draws", filters.time) % _KEPT_EVERY :: _KEPT_EVERY]
        joint = params | {name: states[name] for name in filters.carried}
        self._draws.append({name: x.cpu().numpy()[kept].astype("float32") for name, x in joint.items()})
        self._mark()

        scalars = self._parameters.bands() | self._states.bands()
        scalars |= {f"evidence/{name}": value for name, value in evidence.items()}
        scalars |= {f"sampler/{name}": value for name, value in sampler.items() if not math.isnan(value)}
        done, total = self.reached, len(self.returns)
        shown = self.target.names if done % _HISTOGRAM_EVERY == 0 or done == total else []
        return Progress("learning", done, total, scalars, {name: params[name].cpu() for name in shown})

    def _by_date(self) -> dict[str, Any]:
        """The fields of a `Posterior` that have a row for each date."""
        index = self.returns.index
        return {
            "returns": self.returns,
            "parameters": self._parameters.to_frame(index),
            "states": self._states.to_frame(index),
            "evidence": pd.DataFrame(self._evidence.arrays(), index),
            "draws_by_date": {name: torch.tensor(x) for name, x in self._draws.arrays().items()},
        }

    def _state(self) -> dict[str, Any]:
        return {
            "parameters": self._parameters.arrays(),
            "states": self._states.arrays(),
            "evidence": self._evidence.arrays(),
            "draws": self._draws.arrays(),
        }

    def _load(self, state: dict[str, Any]) -> None:
        self._parameters, self._states = Table(state["parameters"]), Table(state["states"])
        self._evidence, self._draws = Columns(state["evidence"]), Columns(state["draws"])
