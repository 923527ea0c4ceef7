"""Write a model's graphs as a Triton function, which moves one tile of particles."""

from collections.abc import Iterator
from functools import cache
from itertools import count
from textwrap import indent
from typing import Any

import triton

from torchsej.filters.engines.points import dimensions
from torchsej.tracing import functions
from torchsej.tracing.gpu.compilation import from_source
from torchsej.tracing.gpu.values import FLAG, INT, SourceEmitter, Tile
from torchsej.tracing.graph import Graph, Node

#: Of the CPU kernel, whose particles share draws within so many neighbours.
LANES = 32
_ARGUMENTS = "kind, parameters, columns, points, shifts, source, target, i, inside, stride"
_OPERATIONS = functions.OPERATIONS | {"exp": lambda x: x.apply("exp")}  # which a GPU has an instruction for


@cache
def step_function(graphs: tuple[tuple[int, Graph], ...], paired: bool) -> Any:
    """A function that runs the graph of a date's `kind`, or else the first, on the particles `i`.

    It reads their states from `source`, writes their fields to `target`, which may be the same array, and
    returns their log weights. If `paired`, two particles share each pair of exponential draws.
    """
    body, *others = (_body(graph, paired, f"v{kind}_") for kind, graph in graphs)
    for (kind, _), other in zip(graphs[1:], others, strict=True):
        body = f"if kind == {kind}:\n{indent(other, '    ')}\nelse:\n{indent(body, '    ')}"
    return triton.jit(from_source("step", _ARGUMENTS, f"{body}\nreturn log_weight"))


def _body(graph: Graph, paired: bool, prefix: str) -> str:
    emitter = SourceEmitter(prefix)
    drawn = list(_draws(emitter, graph.draws, paired))

    def leaf(node: Node) -> Tile:
        if node.op == "constant":
            return emitter.constant(node.value)
        number = int(node.value)
        if node.op == "draw":
            return drawn[number]
        if node.op == "state":
            return emitter.assign(f"tl.load(source + {number} * stride + i, inside, 1.0)")
        return emitter.assign(f"tl.load({node.op}s + {number})")

    values: dict[int, Any] = {}
    for k in graph.needed([*graph.fields, graph.log_weight]):
        node = graph.nodes[k]
        values[k] = _OPERATIONS[node.op](*(values[j] for j in node.args)) if node.args else leaf(node)
    stores = [
        f"tl.store(target + {row} * stride + i, {values[k]}, inside)" for row, k in enumerate(graph.fields)
    ]
    result = f'log_weight = tl.where(inside, {values[graph.log_weight]}, float("-inf"))'
    return "\n".join([*emitter.lines, "tl.debug_barrier()", *stores, result])


def _draws(emitter: SourceEmitter, laws: tuple[str, ...], paired: bool) -> Iterator[Any]:
    """The draws of the CPU kernel: four particles share a pair of normals, turned by right angles."""

    def word(row: int, halvings: int = 0) -> Tile:
        lanes = LANES >> halvings
        place = (
            emitter.assign(f"(i >> {LANES.bit_length() - 1}) * {lanes} + (i & {lanes - 1})", INT)
            if halvings
            else "i"
        )
        point = f"tl.load(points + {6 * row + 2 * halvings} * stride + {place}, inside, 0)"
        return emitter.assign(f"{point} + tl.load(shifts + {row})", INT)

    def lane_has(bit: int) -> Tile:
        return emitter.assign(f"(i & {bit}) != 0", FLAG)

    normals, exponentials = list[Any](), list[Any]()
    first_other = dimensions(laws) - sum(law != "normal" for law in laws)
    for row in range(0, first_other, 2):
        x, y = functions.normal_pair(word(row, 2), word(row + 1, 2))
        turned = lane_has(LANES // 4).select(-y, x), lane_has(LANES // 4).select(x, y)
        normals += [lane_has(LANES // 2).select(-z, z) for z in turned]
    rows = count(first_other)
    for _ in range(paired * laws.count("exponential") // 2):
        x, y = (functions.exponential(word(next(rows), 1)) for _ in range(2))
        exponentials += [lane_has(LANES // 2).select(y, x), lane_has(LANES // 2).select(x, y)]
    for law in laws:
        if law == "exponential" and exponentials:
            yield exponentials.pop()
        else:
            yield normals.pop(0) if law == "normal" else getattr(functions, law)(word(next(rows)))
