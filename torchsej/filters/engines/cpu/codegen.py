"""Wrap traced functions in loops over particles, and compile them for this processor.

Arrays hold one row of `stride` floats per field, where `stride` is a multiple of the vector width.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, count
from operator import add

from llvmlite import ir

from torchsej.filters.engines.points import dimensions
from torchsej.tracing import functions
from torchsej.tracing.cpu.evaluation import VectorEvaluation
from torchsej.tracing.cpu.jit import INDEX, Library, compile_module, loop, new_module
from torchsej.tracing.cpu.vectors import DOUBLE, FLOAT, INT, Emitter, Vector
from torchsej.tracing.graph import Graph, Node

_ARRAY, _BITS = FLOAT.as_pointer(), INT.as_pointer()

# (states in, fields out, log weights in, log weights out, parameters, scratch, points, shifts, the date's
# columns, offset, stride) -> the largest log weight. `offset` is subtracted from the log weights. In and out
# may be one array.
STEP_TYPE = ir.FunctionType(FLOAT, [*[_ARRAY] * 6, _BITS, _BITS, _ARRAY, FLOAT, INDEX])
# (log weights, weights out, fields, sums out, largest log weight, stride). The sums are those of the
# weights, of their squares, and of each field times the weights.
WEIGH_TYPE = ir.FunctionType(ir.VoidType(), [*[_ARRAY] * 3, DOUBLE.as_pointer(), FLOAT, INDEX])
# (the processor's control bits, or -1 for those that flush denormal numbers to zero) -> its bits before
FLUSH_TYPE = ir.FunctionType(INT, [INT])


@cache
def step_library(graph: Graph, paired: bool, bits: int = 32) -> Library:
    """`step`, a `STEP_TYPE` loop that evaluates the graph in floats of so many `bits`.

    If `paired`, two particles share each pair of exponential draws, in either order. That saves a logarithm,
    but would waste the even spread of the draws over sorted particles.
    """
    module = new_module()
    _emit_step(ir.Function(module, STEP_TYPE, "step"), graph, paired, _Doubles if bits == 64 else Emitter)
    return compile_module(str(module))


@cache
def weigh_library(fields: int) -> Library:
    """`weigh`, a `WEIGH_TYPE` loop that averages so many fields, and `flush`."""
    module = new_module()
    _emit_weigh(ir.Function(module, WEIGH_TYPE, "weigh"), fields)
    _emit_flush(ir.Function(module, FLUSH_TYPE, "flush"))
    return compile_module(str(module))


class _Doubles(Emitter):
    bits = 64


def _turned(x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Four normal pairs from each in the first quarter of the lanes, by right angles: free and antithetic."""
    return Vector.from_quarters(x, -y, -x, y), Vector.from_quarters(y, x, -y, -x)


def _emit_step(function: ir.Function, graph: Graph, paired: bool, precision: type[Emitter]) -> None:
    source, target, old_weights, new_weights, parameters, scratch, points, shifts, columns, offset, stride = (
        function.args
    )
    builder = ir.IRBuilder(function.append_basic_block())
    emitter, working = Emitter(builder), precision(builder)

    def scalar(base: ir.Value, position: int) -> Vector:
        return emitter.splat(builder.load(builder.gep(base, [INDEX(position)])))

    def at(row: int, index: ir.Value) -> ir.Value:
        return builder.add(builder.mul(stride, INDEX(row)), index)

    normals = dimensions(graph.draws) - sum(kind != "normal" for kind in graph.draws)

    def bits(draw: int, index: ir.Value, halvings: int = 0) -> Vector:
        return emitter.load(points, at(6 * draw + 2 * halvings, index)) + random_shifts[draw]

    # Normals get a loop of their own: in the main one, a quarter of the lanes would hold up all the rest.
    def fill_normals(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        for row in range(0, normals, 2):
            pair = functions.normal_pair(bits(row, index, 2), bits(row + 1, index, 2))
            for k, normal in enumerate(pair):
                emitter.store(normal, scratch, at(row + k, index))
        return []

    def draws(index: ir.Value) -> Iterator[Vector]:
        stored = (emitter.load(scratch, at(row, builder.lshr(index, INDEX(2)))) for row in range(normals))
        ready, rows = chain.from_iterable(map(_turned, stored, stored)), count(normals)
        exponentials = list[Vector]()
        for _ in range(paired * graph.draws.count("exponential") // 2):
            first, second = (bits(next(rows), builder.lshr(index, INDEX(1)), 1) for _ in range(2))
            exponentials += [pair := functions.exponential(first.beside(second)), pair.swapped()]
        for kind in graph.draws:
            if kind == "exponential" and exponentials:
                yield exponentials.pop()
            else:
                yield next(ready) if kind == "normal" else getattr(functions, kind)(bits(next(rows), index))

    def body(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        drawn = list(draws(index))

        def particle(leaf: Node) -> Vector:
            row = int(leaf.value)
            return working.converted(
                drawn[row] if leaf.op == "draw" else emitter.load(source, at(row, index))
            )

        *fields, increment = map(emitter.converted, evaluation.inside_loop(particle))
        for row, field in enumerate(fields):
            emitter.store(field, target, at(row, index))
        log_weight = emitter.load(old_weights, index) - emitter.splat(offset) + increment
        log_weight = (log_weight < float("inf")).select(log_weight, float("-inf"))  # NaN weighs nothing
        emitter.store(log_weight, new_weights, index)
        return [totals[0].at_least(log_weight.folded(Vector.at_least))]

    random_shifts = [scalar(shifts, k) for k in range(dimensions(graph.draws))]
    loop(emitter, builder.lshr(stride, INDEX(2)), [], fill_normals)
    evaluation = VectorEvaluation(
        graph,
        (*graph.fields, graph.log_weight),
        working,
        lambda leaf: working.converted(
            scalar(parameters if leaf.op == "parameter" else columns, int(leaf.value))
        ),
    )
    (largest,) = loop(emitter, stride, [emitter.constant(float("-inf")).folded(Vector.at_least)], body)
    builder.ret(largest.reduce("fmax"))


def _emit_weigh(function: ir.Function, fields: int) -> None:
    log_weights, weights, values, sums, largest, stride = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = Emitter(builder)

    def body(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        weight = functions.exp_of_bounded(emitter.load(log_weights, index) - emitter.splat(largest))
        emitter.store(weight, weights, index)
        rows = [
            emitter.load(values, builder.add(builder.mul(stride, INDEX(k)), index)) for k in range(fields)
        ]
        terms = [weight, weight * weight, *(weight * (weight > 0).select(row, 0) for row in rows)]
        return [total + term.folded(add) for total, term in zip(totals, terms, strict=True)]

    for k, total in enumerate(loop(emitter, stride, [emitter.constant(0).folded(add)] * (2 + fields), body)):
        total_of_lanes = builder.fpext(total.reduce("fadd", FLOAT(-0.0)), DOUBLE)
        builder.store(total_of_lanes, builder.gep(sums, [INDEX(k)]))
    builder.ret_void()


def _emit_flush(function: ir.Function) -> None:
    """On x86 a denormal number can cost a hundred cycles. Other processors are left as they are."""
    (wanted,), builder = function.args, ir.IRBuilder(function.append_basic_block())
    if not builder.module.triple.startswith("x86_64"):
        builder.ret(wanted)
        return
    emitter, bits = Emitter(builder), builder.alloca(INT)
    emitter.intrinsic("llvm.x86.sse.stmxcsr", ir.VoidType(), bits)
    before = builder.load(bits)
    flushing = builder.or_(before, INT(0x8040))
    builder.store(builder.select(builder.icmp_signed("<", wanted, INT(0)), flushing, wanted), bits)
    emitter.intrinsic("llvm.x86.sse.ldmxcsr", ir.VoidType(), bits)
    builder.ret(before)
