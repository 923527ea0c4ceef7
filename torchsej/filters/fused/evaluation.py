"""Write out the nodes of a graph, each either before the loop over particles or inside it."""

from collections.abc import Callable, Iterable, Sequence

from torchsej.filters.fused.vectors import Emitter, Vector
from torchsej.filters.tracing.functions import OPERATIONS
from torchsej.filters.tracing.graph import PARTICLE, Graph, Node


class Evaluation:
    """Emits at once what is the same for all particles. `shared` loads a parameter or a column."""

    def __init__(
        self, graph: Graph, outputs: Sequence[int], emitter: Emitter, shared: Callable[[Node], Vector]
    ) -> None:
        self._graph, self._outputs, self._emitter = graph, outputs, emitter
        self._values: dict[int, Vector] = {}
        needed = graph.needed(outputs)
        self._inside = [k for k in needed if graph.levels[k] == PARTICLE]
        self._emit((k for k in needed if graph.levels[k] < PARTICLE), shared)
        for divisor in sorted({graph.nodes[k].args[1] for k in self._inside if graph.nodes[k].op == "div"}):
            if divisor in self._values:
                self._values[divisor].reciprocal = 1 / self._values[divisor]

    def inside_loop(self, particle: Callable[[Node], Vector]) -> list[Vector]:
        """The outputs. `particle` gives a state or a draw."""
        self._emit(self._inside, particle)
        return [self._values[k] for k in self._outputs]

    def _emit(self, numbers: Iterable[int], leaf: Callable[[Node], Vector]) -> None:
        for k in numbers:
            node = self._graph.nodes[k]
            if node.args:
                self._values[k] = OPERATIONS[node.op](*(self._values[j] for j in node.args))
            else:
                self._values[k] = self._emitter.constant(node.value) if node.op == "constant" else leaf(node)
