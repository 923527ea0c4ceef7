"""Loops over particles in LLVM's own language, and their compilation for this processor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from torchsej.filters.engines.cpu.vectors import WIDTH, Emitter, Vector

INDEX = ir.IntType(64)


@dataclass(frozen=True)
class Library:
    """Compiled functions, whose addresses are good while this object lives."""

    engine: Any
    source: str
    _addresses: dict[str, int] = field(default_factory=dict)

    def address(self, name: str) -> int:
        if name not in self._addresses:
            self._addresses[name] = self.engine.get_function_address(name)
        return self._addresses[name]

    def assembly(self) -> str:
        machine = _target_machine()
        return machine.emit_assembly(_optimised(self.source, machine))


def new_module() -> ir.Module:
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    return module


def loop(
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
    index, totals = builder.phi(INDEX), [builder.phi(total.value.type) for total in start]
    updated = body(index, [Vector(emitter, total) for total in totals])
    following = builder.add(index, INDEX(WIDTH))
    first, later = [INDEX(0), *(x.value for x in start)], [following, *(x.value for x in updated)]
    for phi, initial, value in zip([index, *totals], first, later, strict=True):
        phi.add_incoming(initial, entry)
        phi.add_incoming(value, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", following, stride), top, after)
    builder.position_at_end(after)
    return updated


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
def compile_module(source: str) -> Library:
    machine = _target_machine()
    engine = llvm.create_mcjit_compiler(_optimised(source, machine), machine)
    engine.finalize_object()
    return Library(engine, source)
