"""A filter's likelihood as a Pyro distribution, for models that are built around one."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchsej.filters.particle_filter import ParticleFilter
from torchsej.limits import require_count
from torchsej.models.columns import as_tensor
from torchsej.simulation.series import simulate


class FilterLikelihood(TorchDistribution):
    """The law of a series with its states integrated out. `log_prob` is the filter's estimate.

    The batch shape is that to which the parameters broadcast, and the event shape is `[periods]`, or
    `[periods, K]` for K observed columns. Pad a shorter series with NaN at its end.

    Args:
        params: name -> a number, or a tensor of any shape.
        covariates: for a model that has them, `[..., periods, C]`.
        seed: fixes the filter's noise. By default each call draws from torch's global generator.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(
        self,
        pf: ParticleFilter,
        params: Mapping[str, Any],
        periods: int,
        *,
        covariates: Any = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(pf, ParticleFilter):
            raise ValueError(
                f"pf must be a ParticleFilter, such as ParticleFilter(model), not {type(pf).__name__}."
            )
        require_count("periods", periods)
        self.pf, self.seed, model = pf, seed, pf.model
        self.params = {name: as_tensor(f"Parameter {name}", value) for name, value in params.items()}
        self.covariates = None if covariates is None else as_tensor("covariates", covariates)
        shapes = {name: value.shape for name, value in self.params.items()}
        if self.covariates is not None or model.covariates:
            given = None if self.covariates is None else list(self.covariates.shape)
            if given is None or given[-2:] != [periods, len(model.covariates)]:
                raise ValueError(
                    f"covariates must have shape [..., {periods}, {len(model.covariates)}], not {given}."
                )
            shapes["covariates"] = torch.Size(given[:-2])
        event = (periods, len(model.observed)) if isinstance(model.observed, tuple) else (periods,)
        super().__init__(_broadcast(shapes), torch.Size(event), validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, _batch_shape=torch.Size(batch_shape))
        return new

    def log_prob(self, value: Any) -> Tensor:
        """Float64, of the shape to which the batch and the series' leading dimensions broadcast."""
        table, depth = as_tensor("value", value), len(self.event_shape)
        if table.shape[-depth:] != self.event_shape:
            sizes = ", ".join(map(str, self.event_shape))
            raise ValueError(f"value must have shape [..., {sizes}], not {list(table.shape)}.")
        shape = _broadcast({"the parameters": self.batch_shape, "value": table.shape[:-depth]})
        if self.covariates is not None:
            columns = [table[..., None] if depth == 1 else table, self.covariates.to(table.device)]
            table, depth = torch.cat([x.expand(*shape, *x.shape[-2:]) for x in columns], -1), 2
        event = table.shape[-depth:]
        if table.numel() == math.prod(event) and not table.isnan().any():
            series: Any = table.reshape(event)  # all the filters share it
        else:
            series = table.expand(*shape, *event).reshape(-1, *event)
            series = list(series) if event[0] == 1 else series
        return (
            self.pf(series, self._rows(shape), seed=self.seed)
            .log_likelihood.expand(shape.numel())
            .reshape(shape)
        )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Simulated series."""
        shape, model, periods = (
            torch.Size(sample_shape) + self.batch_shape,
            self.pf.model,
            self.event_shape[0],
        )
        rows = self._rows(shape)
        if rows and (self.covariates is None or self.covariates.ndim == 2):
            series = simulate(model, rows, periods, covariates=self.covariates).returns
        else:
            each = [None] * shape.numel() if self.covariates is None else self._each(self.covariates, shape)
            series = torch.cat(
                [
                    simulate(
                        model, {name: x[row] for name, x in rows.items()}, periods, covariates=own
                    ).returns
                    for row, own in enumerate(each)
                ]
            )
        return series.reshape(shape + self.event_shape).to(self.pf.device)

    @staticmethod
    def _each(covariates: Tensor, shape: torch.Size) -> list[Any]:
        return list(covariates.expand(*shape, *covariates.shape[-2:]).reshape(-1, *covariates.shape[-2:]))

    def _rows(self, shape: torch.Size) -> dict[str, Tensor]:
        return {name: value.expand(shape).reshape(-1) for name, value in self.params.items()}


def _broadcast(shapes: Mapping[str, torch.Size]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"These batch shapes must broadcast together, but do not: {listed}.") from None
