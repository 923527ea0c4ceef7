"""Paths under the pricing measure, from a form's `advance`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, cast

from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.form import RiskNeutral, Step
from torchsej.simulation.traced_walk import Move
from torchsej.simulation.walk import walk

#: The field that sums the changes in x, which is the log of the price over its forward.
LOG_PRICE = "log price over forward"


class After(NamedTuple):
    """`function(p, before, state, change, noise, *numbers)` follows a step from `before` to `state`.

    It gives the caller's own fields, such as sums.
    """

    function: Callable[..., Mapping[str, Tensor]]
    numbers: tuple[float, ...] = ()


def price_paths_of(
    form: RiskNeutral,
    p: Params,
    state: Mapping[str, Tensor],
    steps: Sequence[Step],
    *,
    keep: Sequence[str] = (LOG_PRICE,),
    after: Sequence[After | None] | None = None,
    **options: Any,
) -> State:
    """`walk` with these `options`, through the `steps` of a form whose parameters `p` are under Q.

    Equal steps in a row are the quickest, since what depends on their length is then computed once.

    Args:
        state: the form's, and the first values of the fields that `after` reads.
        after: one for each step. Its `state` is that after the step, with `LOG_PRICE`.
    """
    discrete = form.time == "discrete"

    @cache
    def move_for(step: Step, then: After | None) -> Move:
        start, end = (step.start, step.end) if discrete else (0.0, 1.0)
        function = _advancing(form, start == 0, end == 1, then and then.function)
        return Move(function, (step.years, step.carry, start, end, *(then.numbers if then else ())))

    moves = [move_for(*pair) for pair in zip(steps, after or [None] * len(steps), strict=True)]
    start = {LOG_PRICE: next(iter(p.values())).new_zeros(1, 1), **state}
    return walk(cast(Model, form.model), moves, p, start, keep=keep, **options)


@lru_cache(64)
def _advancing(form: RiskNeutral, opens: bool, closes: bool, then: Callable[..., Any] | None) -> Any:
    """The same function each time, so that it is traced once."""

    def advanced(p: Params, state: State, noise: Noise, *numbers: Any) -> State:
        years, carry, start, end, *own = numbers
        step = Step(years, carry, 0.0 if opens else start, 1.0 if closes else end)
        moved, change = form.advance(p, state, step, noise)
        now = state.replace(**{**moved, LOG_PRICE: state[LOG_PRICE] + change})
        return now if then is None else now.replace(**then(p, state, now, change, noise, *own))

    return advanced
