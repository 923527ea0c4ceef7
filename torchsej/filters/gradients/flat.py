"""Filter states and results as flat dicts of tensors, which autograd's functions and operators take."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import State

#: Tensors by their group, such as "means", and their name in it.
Named = dict[tuple[str, str], Tensor]


def named(group: str, tensors: Mapping[str, Tensor]) -> Named:
    return {(group, name): x for name, x in tensors.items()}


def group_of(tensors: Named, group: str) -> dict[str, Tensor]:
    return {name: x for (key, name), x in tensors.items() if key == group}


def named_state(state: FilterState) -> Named:
    clouds = {("log_weights", ""): state.log_weights, ("ancestors", ""): state.ancestors}
    return named("values", state.values) | clouds


def state_from(
    tensors: Named, carried: tuple[str, ...], time: int, zeros: tuple[tuple[bool, ...], ...] = ()
) -> FilterState:
    values = State(group_of(tensors, "values"))
    return FilterState(values, tensors["log_weights", ""], tensors["ancestors", ""], carried, time, zeros)


def named_result(result: FilterResult) -> Named:
    by_date = {("increments", ""): result.increments, ("ess", ""): result.ess}
    statistics = named("means", result.means) | named("quantiles", result.quantiles)
    return by_date | statistics | named_state(result.state)


def result_from(tensors: Named, like: FilterResult) -> FilterResult:
    """`like`, with these tensors in place of its own."""
    return replace(
        like,
        increments=tensors["increments", ""],
        ess=tensors["ess", ""].detach(),
        means=group_of(tensors, "means"),
        quantiles=group_of(tensors, "quantiles"),
        state=state_from(tensors, like.state.carried, like.state.time, like.state.zeros),
    )
