"""Loops over particles in LLVM's own language, and their compilation for this processor."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir

from torchsej.tracing.cpu.object_cache import cached
from torchsej.tracing.cpu.vectors import Emitter, Vector

INDEX = ir.IntType(64)
_LOCK = threading.RLock()
_RECIPE = Path(__file__).read_bytes()  # machine code depends on the options that this file gives LLVM


@dataclass(frozen=True)
class Library:
    """Compiled functions, whose addresses are good while this object lives."""

    engine: Any
    source: Callable[[], str]
    _addresses: dict[str, int] = field(default_factory=dict)

    def address(self, name: str) -> int:
        if name not in self._addresses:
            self._addresses[name] = self.engine.get_function_address(name)
        return self._addresses[name]

    def assembly(self) -> str:
        machine = _target_machine()
        return machine.emit_assembly(_optimised(self.source(), machine))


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
    """Fold `body(index, totals)` over the particles, a vector at a time."""
    builder = emitter.builder
    entry, top = builder.block, builder.append_basic_block()
    builder.branch(top)
    builder.position_at_end(top)
    index, totals = builder.phi(INDEX), [builder.phi(total.value.type) for total in start]
    updated = body(index, [Vector(emitter, total) for total in totals])
    following = builder.add(index, INDEX(emitter.width))
    first, later = [INDEX(0), *(x.value for x in start)], [following, *(x.value for x in updated)]
    for phi, initial, value in zip([index, *totals], first, later, strict=True):
        phi.add_incoming(initial, entry)
        phi.add_incoming(value, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", following, stride), top, after)
    builder.position_at_end(after)
    return updated


@cache
def compile_module(source: str) -> Library:
    """Its machine code comes from the cache on disk, if that has it for this processor and this LLVM."""
    return compile_once(source, lambda: source)


def compile_once(key: str, source: Callable[[], str]) -> Library:
    """`compile_module`, for a `source` that is slow to make and depends on nothing but `key`."""
    with _LOCK:
        machine = _target_machine()
        whole_key = repr((llvm.llvm_version_info, llvmlite.__version__, _host(), _RECIPE, key))
        code = cached(whole_key, lambda: machine.emit_object(_optimised(source(), machine)))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return Library(engine, source)


@cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def _optimised(source: str, machine: Any) -> Any:
    module = llvm.parse_assembly(source, llvm.create_context())
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module
