"""The CPU kernel: a model's torch step is traced, written out as one vector loop, and compiled.

`tracing` records the step, `operations` and `functions` translate it into `vectors`, and `codegen` wraps it
in a loop, which `jit` compiles. `driver`, in numba, runs a filter's whole series over those loops, and
`engine` spreads the filters over threads. `twisting` and `table` read and fill the look-ahead table.
"""
