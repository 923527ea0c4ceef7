"""The table of figures in a Markdown page, under a line that names the hardware and the versions."""

import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

_OPEN, _CLOSE = "<!-- written by python -m experiments.benchmarks -->", "<!-- end of the table -->"
_HEAD = ["| Benchmark | What | Result |", "| --- | --- | --- |"]


def machine() -> str:
    """The processor, and the libraries that set the speed."""
    processor, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text(), re.MULTILINE)) if info.exists() else {}
    if "cpu family" in fields:
        vectors = [name.upper() for name in ("avx2", "avx512f") if name in fields["flags"].split()]
        details = ", ".join([f"family {fields['cpu family']}", f"model {fields['model']}", *vectors])
        processor = f"{fields['model name']} ({details})"
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "llvmlite", "pandas"))
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {libraries}."


def rewritten(
    page: str, made_on: str, name: str, rows: Sequence[tuple[str, str]], order: Sequence[str]
) -> str:
    """`page` with new rows for one benchmark. The others' stay only if they were made on the same machine."""
    before, _, rest = page.partition(_OPEN)
    old, _, after = rest.partition(_CLOSE)
    lines = old.splitlines() if made_on in old.splitlines() else []
    groups = {other: [line for line in lines if line.startswith(f"| `{other}` |")] for other in order}
    groups[name] = [f"| `{name}` | {what} | {result} |" for what, result in rows]
    table = [*_HEAD, *(line for group in groups.values() for line in group)]
    return before + "\n".join([_OPEN, made_on, "", *table, "", _CLOSE]) + (after or "\n")
