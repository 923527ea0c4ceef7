"""Write out the nodes of a graph: before the loop over particles, inside it, or on a branch of it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from torchsej.tracing.cpu.vectors import Emitter, Vector
from torchsej.tracing.functions import OPERATIONS
from torchsej.tracing.graph import PARTICLE, Graph, Node

#: The sides of `where` nodes that lead to a place in the loop, each as (the node, its argument 1 or 2).
Branch = tuple[tuple[int, int], ...]

_POLYNOMIALS, _POLYNOMIAL_COST = ("exp", "expm1", "log", "log1p", "lgamma", "tanh", "logaddexp"), 15
_WORTH_A_BRANCH = 40  # instructions
_MOST_HELD = 64  # with more parameters, as a network has, the loop reads each one as it needs it


class VectorEvaluation:
    """Emits at once what is the same for all particles. `shared` loads a parameter or a column.

    A costly side of a `where` is skipped unless one of a vector's particles takes it. The later tries of a
    rejection sampler then cost next to nothing.
    """

    def __init__(
        self, graph: Graph, outputs: Sequence[int], emitter: Emitter, shared: Callable[[Node], Vector]
    ) -> None:
        self._graph, self._outputs, self._emitter, self._shared = graph, outputs, emitter, shared
        self._values: dict[int, Vector] = {}
        needed = graph.needed(outputs)
        for k in needed:
            if graph.levels[k] < PARTICLE:
                self._emit(k, shared)
        inside = [k for k in needed if graph.levels[k] == PARTICLE]
        for divisor in sorted({graph.nodes[k].args[1] for k in inside if graph.nodes[k].op == "div"}):
            if divisor in self._values:
                self._values[divisor].reciprocal = 1 / self._values[divisor]
        self._reloaded = sum(graph.nodes[k].op == "parameter" for k in needed) > _MOST_HELD
        self._placed = _placed(graph, inside, outputs)

    def inside_loop(self, particle: Callable[[Node], Vector]) -> list[Vector]:
        """The outputs. `particle` gives a state or a draw."""
        self._emit_branch((), particle)
        return [self._values[k] for k in self._outputs]

    def _emit_branch(self, branch: Branch, particle: Callable[[Node], Vector]) -> None:
        def side_value(side: Branch, number: int) -> Vector:
            self._emit_branch(side, particle)
            return self._values[number]

        for k in self._placed[branch]:
            for position in (1, 2):
                if (side := (*branch, (k, position))) in self._placed:
                    args = self._graph.nodes[k].args
                    untaken = self._values[args[0]] if position == 2 else ~self._values[args[0]]
                    zero, general = (
                        partial(self._emitter.constant, 0),
                        partial(side_value, side, args[position]),
                    )
                    self._values[args[position]] = self._emitter.shortcut(untaken, zero, general)
            self._emit(k, particle)

    def _emit(self, number: int, leaf: Callable[[Node], Vector]) -> None:
        node = self._graph.nodes[number]
        if not node.args:
            self._values[number] = self._emitter.constant(node.value) if node.op == "constant" else leaf(node)
            return
        args = [self._values[k] for k in node.args]
        if self._graph.levels[number] == PARTICLE and self._reloaded and node.op != "div":
            nodes = [self._graph.nodes[k] for k in node.args]
            args = [self._shared(x) if x.op == "parameter" else v for x, v in zip(nodes, args, strict=True)]
        self._values[number] = OPERATIONS[node.op](*args)


def _placed(graph: Graph, inside: Sequence[int], outputs: Sequence[int]) -> dict[Branch, list[int]]:
    """Each of the nodes `inside` the loop, on the innermost costly branch that all its uses are on."""
    deepest: dict[int, Branch] = dict.fromkeys(outputs, ())
    costs = Counter[Branch]()
    for k in reversed(inside):
        node, branch = graph.nodes[k], deepest[k]
        for depth in range(len(branch)):
            costs[branch[: depth + 1]] += _POLYNOMIAL_COST if node.op in _POLYNOMIALS else 1
        for position, argument in enumerate(node.args):
            use = (*branch, (k, position)) if node.op == "where" and position else branch
            while deepest.get(argument, use)[: len(use)] != use:
                use = use[:-1]
            deepest[argument] = use
    placed: dict[Branch, list[int]] = defaultdict(list, {(): []})
    for k in inside:
        branch = deepest[k]
        while branch and costs[branch] < _WORTH_A_BRANCH:
            branch = branch[:-1]
        placed[branch].append(k)
    return dict(placed)
