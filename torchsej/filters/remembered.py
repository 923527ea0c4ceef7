"""The look-ahead table of a model whose state remembers some of the data.

Such a field is the same in every particle, so an axis for it would be wasted, and far too coarse. The table
is filled by the step of another model, which reads each date's value of the field as a covariate.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsej.filters.results import FilterResult
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise


class Reminded(Model):
    """`model`, with covariates in place of its `remembered` fields. It serves only to fill a table."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.periods_per_year)
        self.model, self.name, self.priors = model, model.name, model.priors
        self.observed, self.measures, self.plain_returns = model.observed, model.measures, model.plain_returns
        self.covariates = (*model.covariates, *model.remembered)

    def initial(self, p: Params, noise: Noise) -> State:
        return self.model.initial(p, noise)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        return self.model.step(p, self._reminded(p, state), y, noise)

    def bootstrap_step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        return self.model.bootstrap_step(p, self._reminded(p, state), y, noise)

    def when_stale(self, p: Params, state: State) -> State:
        return self.model.when_stale(p, state)

    def table(self, returns: Tensor, pilot: Sequence[FilterResult]) -> Tensor:
        """`returns`, and each field's mean before each date, from one filter's run in consecutive pieces."""
        after = [torch.cat([x.means[name][0] for x in pilot]) for name in self.model.remembered]
        before = [torch.cat([x[:1], x[:-1]]).nan_to_num(0.0).to(returns) for x in after]
        return torch.column_stack([returns, *before])

    def _reminded(self, p: Params, state: State) -> State:
        return state.replace(**{name: p[name] for name in self.model.remembered})
