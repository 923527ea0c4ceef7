"""The GPU's kernel for paths: a thread holds one path in its registers through a stretch of steps.

It has the random numbers of the CPU's kernel, with which it is compared before it is first used.
"""

from collections.abc import Callable, Sequence
from functools import cache
from textwrap import indent
from typing import Any

import torch

from torchsej.progress import counted
from torchsej.simulation.cpu import CpuKernel
from torchsej.simulation.traced_walk import Chunk, Loop, Schedule
from torchsej.tracing import functions
from torchsej.tracing.gpu.compilation import Launch, from_source, kernel
from torchsej.tracing.gpu.values import INT, SourceEmitter, Tile
from torchsej.tracing.graph import Node, UntraceableError

_TILE = 128
_NAN = "zeros / zeros"  # for a field that no step has written yet
_ARGUMENTS = (
    "state, parameters, counters, record, columns, keys, slots, steps, paths, keys_a_step, all_paths, "
    "TILE: tl.constexpr"
)
#: The share of the recorded values that must agree with the CPU's. A rounding can tip a discrete draw.
_LEAST_AGREEMENT = 0.9
_CHECKED: set[tuple[Loop, torch.device]] = set()


class GpuKernel:
    """See `traced_walk.Kernel`. Raises `UntraceableError` if it fails its check."""

    lanes, most_paths = _TILE, 2**22

    def run(self, schedule: Schedule, chunks: Sequence[Callable[[], Chunk]]) -> None:
        if unchecked := {(x.loop, schedule.record.device) for x in schedule.stretches} - _CHECKED:
            _check(schedule, chunks[0]())
            _CHECKED.update(unchecked)
        for make in counted(chunks):
            _run(schedule, make())


def launches(schedule: Schedule, chunk: Chunk) -> list[Launch]:
    """One for each stretch."""
    paths, record = chunk.state.shape[1], schedule.record
    shared = {
        "state": chunk.state,
        "parameters": chunk.parameters,
        "counters": chunk.counters,
        "paths": paths,
    }
    shared |= {"record": record.flatten()[chunk.first :], "all_paths": record.shape[2], "TILE": _TILE}
    shared |= {"keys_a_step": schedule.keys.stride(0)}
    return [
        Launch(
            _compiled(loop),
            paths // _TILE,
            shared
            | {
                "columns": row,
                "keys": schedule.keys[first:],
                "slots": schedule.slots[first:],
                "steps": steps,
            },
        )
        for (loop, first, steps), row in zip(schedule.stretches, schedule.columns, strict=True)
    ]


def _run(schedule: Schedule, chunk: Chunk) -> None:
    for launch in launches(schedule, chunk):
        launch.run(schedule.record.device)


def _check(schedule: Schedule, chunk: Chunk) -> None:
    """Run the first tile of paths on both kernels."""

    def on(device: torch.device | str) -> tuple[Schedule, Chunk]:
        record = schedule.record.new_zeros(*schedule.record.shape[:2], _TILE, device=device)
        shared = (x.to(device) for x in (schedule.columns, schedule.keys, schedule.slots))
        own = (x[:, :_TILE].to(device, copy=True).contiguous() for x in chunk[1:])
        return Schedule(schedule.stretches, *shared, record), Chunk(0, *own)  # type: ignore[call-arg]

    (wanted, some), found = on("cpu"), on(schedule.record.device)
    CpuKernel().run(wanted, [lambda: some])
    try:
        _run(*found)
    except Exception as error:  # Triton, its compilers and the driver each have errors of their own
        raise UntraceableError(f"paths on this GPU ({type(error).__name__})") from error
    close = torch.isclose(found[0].record.cpu(), wanted.record, rtol=1e-3, atol=1e-5, equal_nan=True)
    if close.double().mean((0, 2)).min() < _LEAST_AGREEMENT:
        raise UntraceableError("paths on this GPU, where they differ from the CPU's,")


@cache
def _compiled(loop: Loop) -> Any:
    """The arguments are those of `cpu._emit`."""
    (graph, carried, recorded), lines = loop, list[str]()
    doubles, singles = SourceEmitter("d", 64, lines), SourceEmitter("s", 32, lines)
    counter, flip = (Tile(singles, name, INT) for name in ("counter", "flip"))

    def leaf(node: Node) -> Tile:
        if node.op == "constant":
            return doubles.constant(node.value)
        k = int(node.value)
        if node.op != "draw":
            return doubles.assign(f"{node.op}{k}")
        pair = (singles.assign(f"tl.load(keys + t * keys_a_step + {2 * k + i})", INT) for i in range(2))
        return functions.path_draw(graph.draws[k], functions.hashed(counter, *pair) ^ flip, doubles.converted)

    values = graph.evaluate(functions.OPERATIONS, leaf)
    fields = {k: f"{values[node]} + zeros" for k, node in enumerate(graph.fields)}
    kept = [k for k in carried if k in fields]
    places = {
        "state": "state + {} * paths + i",
        "parameter": "parameters + {} * paths + i",
        "column": "columns + {}",
    }
    read = {(x.op, int(x.value)) for x in graph.nodes if x.op in places} | {("state", k) for k in kept}
    stores = [
        f"tl.store(record + (slot * {len(recorded)} + {row}) * all_paths + i, {fields.get(k, _NAN)})"
        for row, k in enumerate(recorded)
    ]
    step = [*lines, *(f"state{k} = {fields[k]}" for k in kept), "slot = tl.load(slots + t)", "if slot >= 0:"]
    body = [
        "i, zeros = tl.program_id(0) * TILE + tl.arange(0, TILE), tl.zeros((TILE,), tl.float64)",
        "counter, flip = tl.load(counters + i), tl.load(counters + paths + i)",
        *(f"{op}{k} = tl.load({places[op].format(k)})" for op, k in sorted(read)),
        "for t in range(steps):",
        indent("\n".join([*step, *(f"    {line}" for line in stores)]), "    "),
        *(f"tl.store({places['state'].format(k)}, state{k})" for k in kept),
    ]
    return kernel(from_source("walk", _ARGUMENTS, "\n".join(body)))
