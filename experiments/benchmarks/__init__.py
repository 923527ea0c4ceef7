"""`python -m experiments.benchmarks [NAME ...]`. Each benchmark is a module whose `measure` yields rows."""

from collections.abc import Iterator

#: What was measured, and the result with its unit.
Rows = Iterator[tuple[str, str]]
