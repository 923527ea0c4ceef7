"""The backward pass of one particle's step, as another graph, by reverse-mode differentiation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from torchsej.tracing.graph import FLAG_OPERATIONS, Builder, Graph, Node, Scalar

_ROOT_PI = math.sqrt(math.pi)


def _trigamma(x: Scalar) -> Scalar:
    """For positive x: four steps of the recurrence, then the asymptotic series."""
    t = 1 / (x + 4)
    series = t + t * t * (0.5 + t * (1 / 6 - t * t * (1 / 30 - t * t / 42)))
    return sum((1 / ((x + k) * (x + k)) for k in range(4)), series)


#: For each primitive: from the gradient in its result, that result and its arguments, the gradients in those.
RULES: dict[str, Callable[..., Sequence[Scalar]]] = {
    "add": lambda g, out, x, y: (g, g),
    "sub": lambda g, out, x, y: (g, -g),
    "mul": lambda g, out, x, y: (g * y, g * x),
    "div": lambda g, out, x, y: (g / y, -(g / y * out)),
    "neg": lambda g, out, x: (-g,),
    "abs": lambda g, out, x: ((x > 0).where(g, (x < 0).where(-g, 0)),),
    "sqrt": lambda g, out, x: (g / out * 0.5,),
    "exp": lambda g, out, x: (g * out,),
    "expm1": lambda g, out, x: (g * (out + 1),),
    "log": lambda g, out, x: (g / x,),
    "log1p": lambda g, out, x: (g / (1 + x),),
    "logaddexp": lambda g, out, x, y: (g * (x - y).apply("sigmoid"), g * (y - x).apply("sigmoid")),
    "tanh": lambda g, out, x: (g * (1 - out * out),),
    "sigmoid": lambda g, out, x: (g * out * (1 - out),),
    "sin": lambda g, out, x: (g * (x + math.pi / 2).apply("sin"),),
    "lgamma": lambda g, out, x: (g * x.apply("digamma"),),
    "digamma": lambda g, out, x: (g * _trigamma(x),),
    "erfc": lambda g, out, x: (g * (-(x * x)).apply("exp") * (-2 / _ROOT_PI),),
    "erfcx": lambda g, out, x: (g * (2 * x * out - 2 / _ROOT_PI),),
    "log_ndtr": lambda g, out, x: (g * (math.sqrt(2) / _ROOT_PI) / (x * -math.sqrt(0.5)).apply("erfcx"),),
}
_WITHOUT_GRADIENT = ("floor", "detach", *FLAG_OPERATIONS)


class Layout(NamedTuple):
    """The "state" leaves of an adjoint graph, which come in this order.

    1. The `carried` scalars before the step.
    2. The gradients in them after the step.
    3. A running sum of the gradient in each of the first `parameters` parameters.
    4. Room for the gradient in each of the first `columns` columns.
    5. The gradient in the log weight.
    6. The gradients in the first `reported` of the scalars that are not carried.

    Its fields replace 2 to 4: the gradients in the scalars before the step, the new sums, and the gradients
    in the columns.
    """

    carried: int
    parameters: int
    columns: int
    reported: int

    @property
    def log_weight(self) -> int:
        return 2 * self.carried + self.parameters + self.columns


@dataclass(frozen=True)
class _Gradient:
    """`value` where the flag `taken` holds, and zero elsewhere.

    The side of a `where` that is not taken may be NaN, which a product with zero would pass on.
    """

    value: Scalar
    taken: Scalar

    def settled(self) -> Scalar:
        return self.taken.where(self.value, 0)

    def __add__(self, other: "_Gradient") -> "_Gradient":
        if self.taken is other.taken:
            return _Gradient(self.value + other.value, self.taken)
        return _Gradient(self.settled() + other.settled(), self.taken | other.taken)


@cache
def adjoint(graph: Graph, layout: Layout) -> Graph:
    """It repeats the step from the same draws. The score of the discrete ones counts as log weight."""
    builder = Builder()
    values, always = builder.replay(graph), builder.constant(1)
    carried, weight = layout.carried, layout.log_weight
    wanted = [
        builder.add(Node(op, (), k))
        for op, count in (("state", carried), ("parameter", layout.parameters), ("column", layout.columns))
        for k in range(count)
    ]
    rows = [*range(carried, 2 * carried), *range(weight + 1, weight + 1 + layout.reported)]
    seeds = [*zip(graph.fields, rows, strict=False), (graph.log_weight, weight), (graph.score, weight)]
    varying = {x.number for x in wanted}
    for x in builder.scalars:
        if x.node.op not in _WITHOUT_GRADIENT and varying.intersection(x.node.args):
            varying.add(x.number)

    gradients: dict[int, _Gradient] = {}

    def pass_to(x: Scalar, gradient: _Gradient) -> None:
        if x.number in varying:
            gradients[x.number] = gradients[x.number] + gradient if x.number in gradients else gradient

    forward, idle = builder.scalars[::-1], always
    for node, row in seeds:
        pass_to(values[node], _Gradient(seed := builder.leaf("state", row), always))
        idle = idle & seed.equals(0)
    for out in forward:
        if not out.node.args or (g := gradients.get(out.number)) is None:
            continue
        args = [builder.scalars[k] for k in out.node.args]
        if out.node.op == "where":
            pass_to(args[1], _Gradient(g.value, g.taken & args[0]))
            pass_to(args[2], _Gradient(g.value, g.taken & ~args[0]))
        else:
            for x, value in zip(args, RULES[out.node.op](g.value, out, *args), strict=True):
                pass_to(x, _Gradient(value, g.taken))

    # A particle that nothing depends on may have overflowed, and adds nothing.
    found = [
        idle.where(0, gradients[x.number].settled()) if x.number in gradients else builder.constant(0)
        for x in wanted
    ]
    for k in range(carried, carried + layout.parameters):
        found[k] = builder.leaf("state", carried + k) + found[k]
    return builder.graph(found, draws=graph.draws)
