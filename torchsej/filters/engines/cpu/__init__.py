"""The CPU kernel: a model's step, as a traced graph, is written out as one vector loop and compiled.

`codegen` wraps the graph in a loop over particles. `driver`, in numba, runs a filter's whole series over
those loops, and `engine` spreads the filters over threads. `twisting` and `table` read and fill the
look-ahead table. `native` calls what numba has compiled without loading numba. `lanes` is the kernel of
exact filters.
"""
