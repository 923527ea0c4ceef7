"""`python -m experiments.benchmarks [NAME ...]`. Each benchmark is a module whose `measure` yields rows."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

#: What was measured, and the result with its unit.
Rows = Iterator[tuple[str, str]]


def rows_of(name: str, run: Path | None) -> list[tuple[str, str]]:
    """Run one benchmark, printing as it goes. It is here since a spawned process cannot import `__main__`."""
    rows, options = [], {"run": run} if name == "upkeep" else {}
    for what, result in import_module(f"experiments.benchmarks.{name}").measure(**options):
        print(f"{name}: {what}: {result}", flush=True)
        rows.append((what, result))
    return rows
