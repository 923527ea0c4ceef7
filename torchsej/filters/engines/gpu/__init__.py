"""The GPU kernel: a model's traced step, written out in Triton, inside a program that runs a whole filter.

`source` writes the step in Triton's own language. `program` runs one filter over its series, with
`resampling` and `twisting`, and `table` fills the look-ahead table. `engine` launches these, `checking`
compares them with the torch engine before they are used, and `offline` compiles them without a GPU.

A program's particles are in global memory, where the caches hold them, and it goes over them a tile at a
time. Any thread may have any particle, so no address is both written and read between two barriers.
"""
