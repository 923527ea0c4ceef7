"""Wrap traced functions in loops over particles, and compile them for this processor.

Arrays hold one row of `stride` floats per field, where `stride` is a multiple of the vector width.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain, count
from operator import add
from typing import Any

import llvmlite.binding as llvm
import torch
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from torch import fx

from torchsej.filters.fused import functions
from torchsej.filters.fused.operations import OPERATIONS
from torchsej.filters.fused.tracing import Trace, operation_name
from torchsej.filters.fused.vectors import FLOAT, INT, WIDTH, Emitter, Vector

_INDEX, _DOUBLE = ir.IntType(64), ir.DoubleType()
_ARRAY, _BITS = FLOAT.as_pointer(), INT.as_pointer()

# (states in, fields out, log weights in, log weights out, parameters, scratch, points, shifts, y, offset,
# stride) -> the largest log weight. `offset` is subtracted from the log weights. In and out may be one array.
STEP_TYPE = ir.FunctionType(FLOAT, [*[_ARRAY] * 6, _BITS, _BITS, FLOAT, FLOAT, _INDEX])
# (log weights, weights out, fields, sums out, largest log weight, stride). The sums are those of the
# weights, of their squares, and of each field times the weights.
WEIGH_TYPE = ir.FunctionType(ir.VoidType(), [*[_ARRAY] * 3, _DOUBLE.as_pointer(), FLOAT, _INDEX])


@dataclass(frozen=True)
class Library:
    """Compiled functions, whose addresses are good while this object lives."""

    engine: Any
    source: str

    def address(self, name: str) -> int:
        return self.engine.get_function_address(name)

    def assembly(self) -> str:
        machine = _target_machine()
        return machine.emit_assembly(_optimised(self.source, machine))


def dimensions(trace: Trace) -> int:
    """How many random words a particle uses. Normals come in pairs."""
    return len(trace.draws) + trace.draws.count("normal") % 2


def build(steps: Mapping[str, Trace], averaged: Mapping[str, int]) -> Library:
    """Compile one `STEP_TYPE` loop per trace, and one `WEIGH_TYPE` loop per number of fields to average."""
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    for name, trace in steps.items():
        _emit_step(ir.Function(module, STEP_TYPE, name), trace)
    for name, fields in averaged.items():
        _emit_weigh(ir.Function(module, WEIGH_TYPE, name), fields)
    return _compile(str(module))


def _emit_step(function: ir.Function, trace: Trace) -> None:
    source, target, old_weights, new_weights, parameters, scratch, points, shifts, y, offset, stride = (
        function.args
    )
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = Emitter(builder)

    def scalars(base: ir.Value, length: int) -> list[Vector]:
        return [emitter.splat(builder.load(builder.gep(base, [_INDEX(i)]))) for i in range(length)]

    def at(row: int, index: ir.Value) -> ir.Value:
        return builder.add(builder.mul(stride, _INDEX(row)), index)

    inputs = [node for node in trace.module.graph.nodes if node.op == "placeholder"]
    y_position = trace.parameters + trace.carried
    normals = dimensions(trace) - sum(kind != "normal" for kind in trace.draws)
    values = dict(zip(inputs, scalars(parameters, trace.parameters), strict=False))
    values[inputs[y_position]] = emitter.splat(y)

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
        stored = (emitter.load(scratch, at(row, builder.lshr(index, _INDEX(2)))) for row in range(normals))
        ready, rows = chain.from_iterable(map(functions.turned, stored, stored)), count(normals)
        exponentials = list[Vector]()
        for _ in range(trace.draws.count("exponential") // 2):  # two particles share a pair, in either order
            first, second = (bits(next(rows), builder.lshr(index, _INDEX(1)), 1) for _ in range(2))
            exponentials += [pair := functions.exponential(first.beside(second)), pair.swapped()]
        for kind in trace.draws:
            if kind == "exponential" and exponentials:
                yield exponentials.pop()
            else:
                yield next(ready) if kind == "normal" else getattr(functions, kind)(bits(next(rows), index))

    def body(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        values.update(zip(inputs[y_position + 1 :], draws(index), strict=True))
        for row, node in enumerate(inputs[trace.parameters : y_position]):
            values[node] = emitter.load(source, at(row, index))
        _evaluate(trace, emitter, values)
        *fields, increment = (values[node] for node in trace.module.graph.output_node().args[0])  # type: ignore[union-attr]
        for row, field in enumerate(fields):
            emitter.store(field, target, at(row, index))
        log_weight = emitter.load(old_weights, index) - emitter.splat(offset) + increment
        log_weight = (log_weight < float("inf")).select(log_weight, float("-inf"))  # NaN weighs nothing
        emitter.store(log_weight, new_weights, index)
        return [totals[0].at_least(log_weight.folded(Vector.at_least))]

    with _denormals_flushed(emitter):
        random_shifts = scalars(shifts, dimensions(trace))
        _loop(emitter, builder.lshr(stride, _INDEX(2)), [], fill_normals)
        _evaluate(trace, emitter, values)  # what depends on the parameters and y alone, outside the loop
        for value in values.values():
            value.reciprocal = 1 / value
        (largest,) = _loop(emitter, stride, [emitter.constant(float("-inf")).folded(Vector.at_least)], body)
    builder.ret(largest.reduce("fmax"))


def _emit_weigh(function: ir.Function, fields: int) -> None:
    log_weights, weights, values, sums, largest, stride = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = Emitter(builder)

    def body(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        weight = functions.exp_of_bounded(emitter.load(log_weights, index) - emitter.splat(largest))
        emitter.store(weight, weights, index)
        rows = [
            emitter.load(values, builder.add(builder.mul(stride, _INDEX(k)), index)) for k in range(fields)
        ]
        terms = [weight, weight * weight, *(weight * (weight > 0).select(row, 0) for row in rows)]
        return [total + term.folded(add) for total, term in zip(totals, terms, strict=True)]

    with _denormals_flushed(emitter):
        for k, total in enumerate(
            _loop(emitter, stride, [emitter.constant(0).folded(add)] * (2 + fields), body)
        ):
            total_of_lanes = builder.fpext(total.reduce("fadd", FLOAT(-0.0)), _DOUBLE)
            builder.store(total_of_lanes, builder.gep(sums, [_INDEX(k)]))
    builder.ret_void()


def _evaluate(trace: Trace, emitter: Emitter, values: dict[fx.Node, Vector]) -> None:
    """Emit every node that is not yet in `values` and whose inputs are."""
    for node in trace.module.graph.nodes:
        if node in values or not all(source in values for source in node.all_input_nodes):
            continue
        if node.op == "get_attr":
            values[node] = emitter.constant(float(getattr(trace.module, node.target)))
        elif node.op == "call_function" and operation_name(node) == "scalar_tensor":
            values[node] = emitter.constant(node.args[0])
        elif node.op == "call_function":
            arguments, options = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)  # type: ignore[arg-type]
            value = OPERATIONS[operation_name(node)](*arguments, **options)
            values[node] = (
                value.flags() if node.meta["val"].dtype == torch.bool else value
            )  # True + True is True


def _loop(
    emitter: Emitter,
    stride: ir.Value,
    start: Sequence[Vector],
    body: Callable[[ir.Value, Sequence[Vector]], list[Vector]],
) -> list[Vector]:
    """Fold `body(index, totals)` over the particles, `WIDTH` at a time."""
    builder = emitter.builder
    entry, top = builder.block, builder.append_basic_block()
    builder.branch(top)
    builder.position_at_end(top)
    index, totals = builder.phi(_INDEX), [builder.phi(total.value.type) for total in start]
    updated = body(index, [Vector(emitter, total) for total in totals])
    following = builder.add(index, _INDEX(WIDTH))
    first, later = [_INDEX(0), *(x.value for x in start)], [following, *(x.value for x in updated)]
    for phi, initial, value in zip([index, *totals], first, later, strict=True):
        phi.add_incoming(initial, entry)
        phi.add_incoming(value, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", following, stride), top, after)
    builder.position_at_end(after)
    return updated


@contextmanager
def _denormals_flushed(emitter: Emitter) -> Iterator[None]:
    """Treat denormal numbers as zero within the block. On x86 each can cost a hundred cycles."""
    builder = emitter.builder
    if not builder.module.triple.startswith("x86_64"):
        yield
        return
    saved, changed = builder.alloca(INT), builder.alloca(INT)
    emitter.intrinsic("llvm.x86.sse.stmxcsr", ir.VoidType(), saved)
    builder.store(builder.or_(builder.load(saved), INT(0x8040)), changed)
    emitter.intrinsic("llvm.x86.sse.ldmxcsr", ir.VoidType(), changed)
    yield
    emitter.intrinsic("llvm.x86.sse.ldmxcsr", ir.VoidType(), saved)


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=3, jit=True)


def _optimised(source: str, machine: Any) -> Any:
    module = llvm.parse_assembly(source)
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


@cache
@global_compiler_lock  # LLVM is not thread-safe, and numba shares it
def _compile(source: str) -> Library:
    machine = _target_machine()
    engine = llvm.create_mcjit_compiler(_optimised(source, machine), machine)
    engine.finalize_object()
    return Library(engine, source)
