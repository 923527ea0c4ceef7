"""How a kernel is declared and launched, or compiled for a GPU that need not be there."""

import hashlib
import inspect
import linecache
import re
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

#: Whether TRITON_INTERPRET=1 was set, so that kernels run in numpy, on tensors of any device.
INTERPRETED = triton.knobs.runtime.interpret


def from_source(prefix: str, arguments: str, body: str) -> Callable[..., Any]:
    """A function for Triton to compile, from generated text."""
    name = f"{prefix}_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    text = f"def {name}({arguments}):\n{indent(body, '    ')}\n"
    # Triton reads a function's source, which `inspect` finds here.
    linecache.cache[f"<{name}>"] = len(text), None, text.splitlines(keepends=True), f"<{name}>"
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, f"<{name}>", "exec"), scope)
    return scope[name]


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes and addresses: the one that was checked."""
    return triton.jit(
        function, do_not_specialize=[x for x in inspect.signature(function).parameters if x.islower()]
    )


@dataclass(frozen=True)
class Resources:
    """What a thread of a compiled kernel uses. A spill is a load or store of a register's value."""

    threads: int
    registers: int
    spills: int
    instructions: int


@dataclass(frozen=True)
class Launch:
    """So many `programs` of a kernel. Of its `arguments`, those in capitals are compiled in."""

    kernel: Any
    programs: int
    arguments: dict[str, Any]

    @property
    def options(self) -> dict[str, Any]:
        warps = max(self.arguments["TILE"] // 64, 4)  # a thread has one particle of a tile, or two
        # With no limit given, the assembler spills registers to fit more programs on a multiprocessor.
        return {"num_warps": warps, "num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}

    def run(self, device: torch.device) -> None:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext(), np.errstate(all="ignore"):
            self.kernel[(self.programs,)](**self.arguments, **self.options)

    def compile(self, capability: int) -> Resources:
        """For a compute capability such as 80."""
        constants = {name: x for name, x in self.arguments.items() if name.isupper()}
        signature = {
            name: "constexpr" if name in constants else mangle_type(self.arguments[name])
            for name in self.kernel.arg_names
        }
        compiled = triton.compile(
            triton.compiler.ASTSource(self.kernel, signature, constants),
            GPUTarget("cuda", capability, 32),
            self.options,
        )
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder, "kernel.cubin")).write_bytes(compiled.asm["cubin"])
            usage = _output(triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary)
            code = re.findall(
                r"/\*[0-9a-f]{4,}\*/\s+(.*);", _output(triton.knobs.nvidia.nvdisasm.path, "-c", binary)
            )
        spills = sum(bool(re.search(r"\b(LDL|STL)\b", line)) for line in code)
        return Resources(
            32 * self.options["num_warps"], int(re.findall(r"REG:(\d+)", usage)[0]), spills, len(code)
        )


def _output(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
