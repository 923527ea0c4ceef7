"""The fused SV filter beside JAX and `particles`, at equal N and M. Run `make peers` first.

A sampler pays for a likelihood of a given variance. That variance is inversely proportional to M, so each
filter is also judged by its time multiplied by its variance.
"""

import json
import statistics
import subprocess
from pathlib import Path

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import FILTERS, PARAMS, PARTICLES, ours, timed

_HERE = Path(__file__).resolve().parent


def measure() -> Rows:
    returns = sej.load_returns("sp500", start="2006", end="2007")
    steps = FILTERS * PARTICLES * len(returns) / 1e6
    rows = []
    for label, options in (("twisted", {"twisted": True}), ("bootstrap", {"proposal": "bootstrap"})):
        seconds, estimates = timed(ours("sv", returns, engine="fused", **options), 3)
        rows.append((f"torchsej, {label}", seconds, estimates.tolist()))
    task = json.dumps([list(returns), PARAMS["sv"], FILTERS, PARTICLES])
    for library in ("jax", "particles"):
        python = _HERE.parents[1] / ".venv-peers" / library / "bin" / "python"
        if not python.exists():
            raise SystemExit(f"{library} is not installed: run `make peers`.")
        printed = subprocess.check_output([python, _HERE / "peer_filters.py", library], input=task, text=True)
        version, seconds, values = json.loads(printed.splitlines()[-1])
        rows.append((f"{library} {version}", seconds, values))
    least = rows[0][1] * statistics.variance(rows[0][2])
    for label, seconds, values in rows:
        ratio = seconds * statistics.variance(values) / least
        estimate = f"log-likelihood {statistics.mean(values):.2f}, sd {statistics.stdev(values):.3f}"
        speed = f"{steps / seconds:.1f} million steps a second"
        yield (
            f"`sv`, {len(returns)} days, {label}",
            f"{speed}; {estimate}; **{ratio:,.0f}** in time to a given variance",
        )
