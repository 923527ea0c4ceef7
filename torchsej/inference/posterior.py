"""What every learning method returns: plain data, which knows nothing of the sampler that made it."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.joint_draws import sample_jointly
from torchsej.inference.tables import STATISTICS, summarise
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.seeds import resolve_seed


class ConvergenceWarning(UserWarning):
    """The sampler's own checks say that its result cannot be trusted."""


@dataclass(repr=False)
class PosteriorData:
    """N weighted draws of the parameters given all the returns, and the results by date.

    Attributes:
        params: name -> float64 `[N]`, fixed parameters included; `weights` `[N]` sums to one.
        state: for each draw, its filter after the last return.
        log_evidence: the best estimate of log p(returns), or None from a method that has none.
        sequential_log_evidence: the sum of the daily increments, from a sequential method.
        parameters: by date, `<name>_mean`, `_sd`, `_q05`, `_q50` and `_q95`.
        states: by date, the same for the filtered states and the model's derived quantities.
        evidence: by date, `log_evidence`, `increment` and the sampler's own figures.
            From a sequential method, a date's row in these three uses no later return. Other methods
            have parameters for the last date only, and filter the states under the final draws.
        problems: why the result should not be trusted, each with its cure; empty if all is well.
        notes: what the user should know, though nothing is wrong.
        diagnostics: the method's own figures, as JSON types.
        particle_steps: state particles times observations, over every filter that was run.
        draws_by_date: from a sequential method, name -> float32 `[T, 64]`: equally weighted joint draws of
            the parameters and states, given the returns up to each date, in order of volatility and
            stratified by it. Otherwise empty.
        asymptotic: whether the draws are from an estimate's asymptotic law. In `summary`, `mean` and `q50`
            are then the estimate, `sd` its standard error, and `q05` to `q95` a 90% confidence interval.
    """

    model: Model
    method: str
    returns: pd.Series
    params: dict[str, Tensor]
    weights: Tensor
    state: FilterState
    parameters: pd.DataFrame
    states: pd.DataFrame
    evidence: pd.DataFrame
    log_evidence: float | None = None
    sequential_log_evidence: float | None = None
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    particle_steps: int = 0
    draws_by_date: dict[str, Tensor] = field(default_factory=dict)
    asymptotic: bool = False

    @property
    def converged(self) -> bool:
        """Whether the sampler passed its own checks."""
        return not self.problems

    def summary(self) -> pd.DataFrame:
        """One row per parameter: mean, sd, q05, q50, q95."""
        table = summarise(torch.stack(list(self.params.values())).cpu().numpy(), self.weights.cpu().numpy())
        if self.asymptotic:
            table = self.parameters.iloc[-1].to_numpy().reshape(table.shape)
        return pd.DataFrame(table, pd.Index(list(self.params), name="parameter"), STATISTICS)

    def sample(self, size: int, seed: int | None = None) -> tuple[dict[str, Tensor], State]:
        """`size` equally weighted joint draws of the parameters and the last state, each `[size]`."""
        return sample_jointly(self.params, self.weights, self.state, size, resolve_seed(seed))

    @property
    def title(self) -> str:
        """One line that names the model, the method, the data and the evidence."""
        evidence = "" if self.log_evidence is None else f", log evidence {self.log_evidence:.2f}"
        return f"{self.model.name} by {self.method}, {len(self.returns):,} returns{evidence}"

    def __repr__(self) -> str:
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n".join([self.title, table, *self.notes, *(f"WARNING: {text}" for text in self.problems)])
