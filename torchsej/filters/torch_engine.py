"""The torch engine: eager tensors on any device, with no host synchronisation in the time loop."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsej.filters.engine import Settings, starting_log_weights
from torchsej.filters.resampling import SCHEMES, effective_sample_size
from torchsej.filters.results import FilterResult, FilterState, weighted_mean
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import derive_seed, make_generator
from torchsej.threads import available_threads, torch_threads


@dataclass(frozen=True)
class TorchEngine:
    """Runs a model's step as it is written, on the device of the returns."""

    model: Model
    dtype: torch.dtype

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
        log_weights = starting_log_weights(settings, p, state, self.dtype)
        p = Params({name: value.to(self.dtype) for name, value in p.items()})
        increments, ess, averages = [], [], []
        if settings.keys and settings.keys[0]:  # one generator serves a call, so each part needs its own
            seed = derive_seed(seed, "part", settings.keys[0])
        with unvalidated_distributions(), torch_threads(available_threads()):
            values = (
                self.model.initial(p, self._noise(log_weights, seed, -1)) if state is None else state.values
            )
            carried, time = (tuple(values), 0) if state is None else (state.carried, state.time)
            state = FilterState(_expanded(values, log_weights), log_weights, log_weights, carried, time)
            for y in returns.to(self.dtype):
                state, increment = self._step(
                    settings, p, state, y, self._noise(log_weights, seed, state.time)
                )
                increments.append(increment)
                ess.append(effective_sample_size(state.log_weights.detach()))
                if means:
                    weights = state.weights
                    averages.append({name: weighted_mean(x, weights) for name, x in state.values.items()})
        by_name = {name: torch.stack([day[name] for day in averages], 1) for name in state.values if means}
        return FilterResult(torch.stack(increments, 1), torch.stack(ess, 1), by_name, state)

    def _noise(self, like: Tensor, seed: int, time: int) -> TorchNoise:
        return TorchNoise(
            like.shape, make_generator(seed, "torch", time, device=like.device), self.dtype, like.device
        )

    def _step(
        self, settings: Settings, p: Params, state: FilterState, y: Tensor, noise: TorchNoise
    ) -> tuple[FilterState, Tensor]:
        values = State({name: state.values[name] for name in state.carried})
        size = state.log_weights.shape[1]
        log_weights = _valid(state.log_weights - state.log_weights.amax(1, keepdim=True))
        log_total = _log_sum(log_weights)
        guided = (
            _valid(log_weights + self.model.lookahead(p, values, y)) if settings.auxiliary else log_weights
        )

        # Every row is resampled, and the result kept only where it is due: asking first would synchronise.
        ess = effective_sample_size(guided.detach())[:, None]
        due = (ess < settings.resampling_level * size) & (ess > 0)
        drawn = SCHEMES[settings.resampling](torch.softmax(guided.detach(), 1), size, noise.generator)
        ancestors = torch.where(due, drawn, torch.arange(size, device=drawn.device))
        values = State({name: value.gather(1, ancestors) for name, value in values.items()})
        log_weights = torch.where(due, (log_weights - guided.detach()).gather(1, ancestors), log_weights)
        log_scale = torch.where(due[:, 0], _log_sum(guided.detach()) - math.log(size), 0.0) - log_total

        values, log_increment = settings.step_of(self.model)(p, values, y, noise)
        log_weights = _valid(log_weights + log_increment)
        after = FilterState(
            _expanded(values, log_weights), log_weights, ancestors, state.carried, state.time + 1
        )
        return after, _valid(_log_sum(log_weights) + log_scale)


def _valid(log_weights: Tensor) -> Tensor:
    """A NaN, which a model gives where its arithmetic breaks down, weighs nothing."""
    return torch.where(log_weights < math.inf, log_weights, -math.inf)


def _log_sum(log_weights: Tensor) -> Tensor:
    """logsumexp over particles, in float64 from the sum on."""
    largest = log_weights.detach().amax(1, keepdim=True).nan_to_num(neginf=0.0)
    return largest[:, 0].double() + (log_weights - largest).exp().sum(1).double().log()


def _expanded(values: State, like: Tensor) -> State:
    return State({name: value.to(like.dtype).expand_as(like) for name, value in values.items()})
