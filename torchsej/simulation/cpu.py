"""The CPU's kernel for paths: each vector of paths goes through a stretch of steps while it sits in cache."""

import ctypes
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

from llvmlite import ir
from torch import Tensor

from torchsej.progress import counted
from torchsej.simulation.traced_walk import Chunk, Loop, Schedule
from torchsej.threads import available_threads
from torchsej.tracing import functions
from torchsej.tracing.cpu.evaluation import VectorEvaluation
from torchsej.tracing.cpu.jit import INDEX, compile_module, loop, new_module
from torchsej.tracing.cpu.spreading import spread
from torchsej.tracing.cpu.vectors import DOUBLE, INT, Emitter, Vector
from torchsej.tracing.graph import Node

_LANES = 16


class _PathDoubles(Emitter):
    width, bits = _LANES, 64


class _Singles(Emitter):
    """Random bits, and the draws that are made of them, need no more."""

    width = _LANES


class CpuKernel:
    """See `traced_walk.Kernel`."""

    lanes, most_paths = _LANES, 2**13

    def run(self, schedule: Schedule, chunks: Sequence[Callable[[], Chunk]]) -> None:
        stretches, columns, keys, slots, record = schedule
        calls = [
            (
                _compiled(x.loop),
                _address(columns, k),
                _address(keys, x.first),
                _address(slots, x.first),
                x.steps,
            )
            for k, x in enumerate(stretches)
        ]

        def run_chunks(offset: int, numbers: Iterable[int]) -> None:
            for first, *arrays in (chunks[offset + k]() for k in numbers):
                own = *(x.data_ptr() for x in arrays), record.data_ptr() + first * record.element_size()
                sizes = arrays[0].shape[1], keys.stride(0), record.shape[2]
                for function, *shared, steps in calls:
                    function(*own, *shared, steps * _LANES, *sizes)

        together = 4 * available_threads()  # between two reports of progress
        for offset in counted(range(0, len(chunks), together)):
            spread(
                min(together, len(chunks) - offset), self.most_paths * len(slots), partial(run_chunks, offset)
            )


def _address(array: Tensor, row: int) -> int:
    return array.data_ptr() + row * array.stride(0) * array.element_size()


@cache
def _compiled(wanted: Loop) -> Callable[..., None]:
    module, doubles, words = new_module(), DOUBLE.as_pointer(), INT.as_pointer()
    arrays = [doubles, doubles, words, doubles, doubles, words, INDEX.as_pointer()]
    _emit(ir.Function(module, ir.FunctionType(ir.VoidType(), [*arrays, *[INDEX] * 4]), "walk"), wanted)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays), *[ctypes.c_int64] * 4)
    return prototype(compile_module(str(module)).address("walk"))


def _emit(function: ir.Function, wanted: Loop) -> None:
    """The arrays are those of a `Chunk` of so many `paths` and of a `Schedule`. `steps` counts lanes."""
    state, parameters, counters, record, columns, keys, slots, steps, paths, keys_a_step, all_paths = (
        function.args
    )
    for array in function.args[:7]:
        array.add_attribute("noalias")
    builder, (graph, carried, recorded) = ir.IRBuilder(function.append_basic_block()), wanted
    doubles, singles = _PathDoubles(builder), _Singles(builder)
    written = [k for k in sorted({*carried, *recorded}) if k < len(graph.fields)]

    def block(first: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        def place(row: int) -> ir.Value:
            return builder.add(builder.mul(paths, INDEX(row)), first)

        def shared(leaf: Node) -> Vector:
            if leaf.op == "parameter":
                return doubles.load(parameters, place(int(leaf.value)))
            return doubles.splat(builder.load(builder.gep(columns, [INDEX(int(leaf.value))])))

        counter, flip = (singles.load(counters, place(row)) for row in range(2))
        evaluation = VectorEvaluation(graph, [graph.fields[k] for k in written], doubles, shared)

        def step(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
            number = builder.udiv(index, INDEX(_LANES))
            own_keys = builder.gep(keys, [builder.mul(number, keys_a_step)])

            def varying(leaf: Node) -> Vector:
                k = int(leaf.value)
                if leaf.op == "state":
                    return doubles.load(state, place(k))
                pair = (
                    singles.splat(builder.load(builder.gep(own_keys, [INDEX(2 * k + i)]))) for i in range(2)
                )
                bits = functions.hashed(counter, *pair) ^ flip
                return functions.path_draw(graph.draws[k], bits, doubles.converted)

            values = dict(zip(written, evaluation.inside_loop(varying), strict=True))
            for k in sorted(values.keys() & set(carried)):
                doubles.store(values[k], state, place(k))
            slot = builder.load(builder.gep(slots, [number]))
            with builder.if_then(builder.icmp_signed(">=", slot, INDEX(0))):
                for row, k in enumerate(recorded):
                    line = builder.add(builder.mul(slot, INDEX(len(recorded))), INDEX(row))
                    value = values.get(k, doubles.constant(math.nan))
                    doubles.store(value, record, builder.add(builder.mul(line, all_paths), first))
            return []

        return loop(doubles, steps, [], step)

    loop(doubles, paths, [], block)
    builder.ret_void()
