"""What the GPU kernels would use of a GPU, from Triton's offline compiler. Nothing here runs on one."""

import io
import json
from contextlib import redirect_stdout

from experiments.benchmarks import Rows
from torchsej.cli.main import main

_TILE = 512  # particles that a program's threads hold at once, at M = 1,024
# Instructions a second over all threads: multiprocessors, times 128 threads a cycle, times the boost clock.
_PEAKS = {80: ("A100", 108 * 128 * 1.41e9), 90: ("H100", 132 * 128 * 1.98e9)}
_SHARE_OF_PEAK = 1 / 3  # a guess at what barriers, loads and the inner loops of sorting and searching leave


def measure() -> Rows:
    for model in ("sv", "se-m1"):
        with redirect_stdout(io.StringIO()) as printed:
            if main(["doctor", "--model", model, "--compile-for", *map(str, _PEAKS), "--json"]):
                return
        for used in json.loads(printed.getvalue())["kernels"]:
            result = ", ".join(f"{used[name]:,} {name}" for name in ("registers", "spills", "instructions"))
            if used["kernel"] != "table":
                name, peak = _PEAKS[used["capability"]]
                speed = _SHARE_OF_PEAK * peak / (used["instructions"] * used["threads"] / _TILE)
                result += f"; *estimate, not measured:* {speed / 1e9:.0f} billion steps a second on an {name}"
            yield f"`{model}`, {used['kernel']}, sm_{used['capability']}", result
