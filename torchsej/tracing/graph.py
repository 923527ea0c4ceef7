"""One particle's step as a list of scalar operations, and the builder that writes such lists."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch

#: What a node's value varies with. A back end computes each node in the outermost loop that it can.
CONSTANT, FILTER, DATE, PARTICLE = range(4)
LEAVES = {"constant": CONSTANT, "parameter": FILTER, "column": DATE, "state": PARTICLE, "draw": PARTICLE}

#: Every operation of a graph, with its meaning in torch.
PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in ("add", "sub", "mul", "div", "neg", "abs", "sqrt", "floor")},
    **{name: getattr(torch, name) for name in ("exp", "expm1", "log", "log1p", "logaddexp", "tanh", "sin")},
    **{name: getattr(torch, name) for name in ("sigmoid", "lgamma", "digamma", "detach", "where")},
    **{name: getattr(torch.special, name) for name in ("erfc", "erfcx", "log_ndtr")},
    **{name: getattr(torch, name) for name in ("lt", "le", "eq")},
    **{name: getattr(torch, f"logical_{name}") for name in ("and", "or", "not")},
}
#: These give flags, which only `and`, `or`, `not` and the condition of `where` take. All else is floats.
FLAG_OPERATIONS = ("lt", "le", "eq", "and", "or", "not")


class UntraceableError(ValueError):
    """A model cannot be written as a graph; the message names the operation."""


class Node(NamedTuple):
    """`op` of the earlier nodes numbered `args`. A leaf's `value` is the constant, or which input it is."""

    op: str
    args: tuple[int, ...] = ()
    value: float = 0


@dataclass(frozen=True)
class Graph:
    """From a filter's parameters, a date's columns, and a particle's state and draws to its next state.

    Attributes:
        draws: the law of each "draw" leaf: "uniform", "normal" or "exponential".
        fields: the nodes of the scalars that the step reports, the carried ones first.
        score: the log probability of the draws through which no gradient passes. It is no part of
            `log_weight`, but its gradient is part of that weight's gradient.
    """

    nodes: tuple[Node, ...]
    draws: tuple[str, ...]
    fields: tuple[int, ...]
    log_weight: int
    score: int

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.nodes, self.fields))

    @cached_property
    def levels(self) -> tuple[int, ...]:
        levels: list[int] = []
        for node in self.nodes:
            levels.append(max((levels[k] for k in node.args), default=LEAVES.get(node.op, PARTICLE)))
        return tuple(levels)

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The numbers of `outputs` and of all the nodes that they depend on, in order."""
        return ancestry(self.nodes, outputs)

    def evaluate(
        self, operations: Mapping[str, Callable[..., Any]], leaf: Callable[[Node], Any]
    ) -> list[Any]:
        """The value of every node, given a function for each primitive and one for the leaves."""
        values: list[Any] = []
        for node in self.nodes:
            values.append(operations[node.op](*(values[k] for k in node.args)) if node.args else leaf(node))
        return values


def ancestry(nodes: Sequence[Node], outputs: Iterable[int]) -> list[int]:
    wanted = set(outputs)
    for number in range(max(wanted, default=-1), -1, -1):
        if number in wanted:
            wanted.update(nodes[number].args)
    return sorted(wanted)


def _operator(op: str, reflected: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    return lambda x, y: x.builder.apply(op, *((y, x) if reflected else (x, y)))


class Scalar:
    """A node under construction, with Python's operators. Flags and floats convert as they do in torch."""

    __slots__ = ("builder", "node", "number")

    def __init__(self, builder: "Builder", node: Node, number: int) -> None:
        self.builder, self.node, self.number = builder, node, number

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(op, True) for op in ("add", "sub", "mul", "div"))
    __lt__, __le__, __gt__, __ge__ = (_operator(op, swap) for swap in (False, True) for op in ("lt", "le"))
    equals, __and__, __or__ = map(_operator, ("eq", "and", "or"))

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __invert__(self) -> "Scalar":
        return self.apply("not")

    def apply(self, op: str, *others: Any) -> "Scalar":
        return self.builder.apply(op, self, *others)

    def where(self, if_true: Any, if_false: Any) -> "Scalar":
        return self.apply("where", if_true, if_false)

    def at_least(self, bound: Any) -> "Scalar":
        return (self < bound).where(bound, self)  # in this order a NaN stays a NaN

    def at_most(self, bound: Any) -> "Scalar":
        return (self > bound).where(bound, self)

    @property
    def constant(self) -> float | None:
        """The value, if it is known already."""
        return self.node.value if self.node.op == "constant" else None


class Builder:
    """Collects nodes, each once. What can be computed from constants is."""

    def __init__(self) -> None:
        self.scalars: list[Scalar] = []
        self._known: dict[Node, Scalar] = {}

    def add(self, node: Node) -> Scalar:
        """`node` as it stands."""
        if (known := self._known.get(node)) is None:
            known = self._known[node] = Scalar(self, node, len(self.scalars))
            self.scalars.append(known)
        return known

    def leaf(self, op: str, number: int) -> Scalar:
        return self.add(Node(op, (), number))

    def constant(self, value: float) -> Scalar:
        return self.add(Node("constant", (), math.nan if math.isnan(value) else float(value) + 0.0))

    def as_float(self, x: Scalar | float) -> Scalar:
        if not isinstance(x, Scalar):
            return self.constant(x)
        return self.apply("where", x, 1, 0) if x.node.op in FLAG_OPERATIONS else x

    def as_flag(self, x: Scalar | float) -> Scalar:
        """A constant stays a float, 0 or 1, until an operation folds it away."""
        x = x if isinstance(x, Scalar) else self.constant(x)
        if x.constant is not None:
            return self.constant(x.constant != 0)
        if x.node.op == "where" and [self.scalars[k].constant for k in x.node.args[1:]] == [1, 0]:
            return self.scalars[x.node.args[0]]
        return x if x.node.op in FLAG_OPERATIONS else ~x.equals(0)

    def apply(self, op: str, *operands: Scalar | float) -> Scalar:
        flags = {"and": 2, "or": 2, "not": 1, "where": 1}.get(op, 0)
        args = [*map(self.as_flag, operands[:flags]), *map(self.as_float, operands[flags:])]
        known = [x.constant for x in args]
        if op == "where" and (known[0] is not None or args[1] is args[2]):
            return args[1] if known[0] else args[2]
        if None not in known:
            exact = (torch.tensor(x, dtype=torch.float64, device="cpu") for x in known)
            return self.constant(float(PRIMITIVES[op](*exact)))
        neutral = {"add": 0, "or": 0, "mul": 1, "and": 1}.get(op)
        if neutral is not None and neutral in known:
            return args[1 - known.index(neutral)]
        if op in ("and", "or") and known != [None, None]:
            return self.constant(op == "or")
        if (op, *known[1:]) in (("sub", 0), ("div", 1)):
            return args[0]
        return self.add(Node(op, tuple(x.number for x in args)))

    def replay(self, graph: Graph) -> list[Scalar]:
        """Add the nodes of `graph`, and return them in its order."""
        return graph.evaluate({op: lambda x, *rest, op=op: x.apply(op, *rest) for op in PRIMITIVES}, self.add)

    def graph(
        self,
        fields: Sequence[Scalar | float],
        log_weight: Scalar | float = 0,
        score: Scalar | float = 0,
        draws: Sequence[str] = (),
    ) -> Graph:
        """The graph of these outputs, without the nodes that they do not need."""
        outputs = [self.as_float(x).number for x in (*fields, log_weight, score)]
        nodes = [x.node for x in self.scalars]
        place = {old: new for new, old in enumerate(ancestry(nodes, outputs))}
        kept = tuple(nodes[old]._replace(args=tuple(place[k] for k in nodes[old].args)) for old in place)
        *reported, weight, log_probability = (place[k] for k in outputs)
        return Graph(kept, tuple(draws), tuple(reported), weight, log_probability)
