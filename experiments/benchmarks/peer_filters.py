"""The SV filter in other libraries. `peers` runs this file in each one's own environment.

It reads the task as JSON from standard input, and prints the seconds and the log-likelihoods.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any


def with_jax(returns: list[float], p: dict[str, float], filters: int, size: int) -> Callable[[], list[float]]:
    """A bootstrap filter with systematic resampling, as `jit(vmap(scan))`."""
    import jax
    import jax.numpy as jnp

    def step(h: Any, inputs: Any) -> Any:
        y, (move, pick) = inputs[0], jax.random.split(inputs[1])
        h = p["alpha"] + p["beta"] * h + p["sigma"] * jax.random.normal(move, (size,))
        log_weights = -0.5 * (math.log(2 * math.pi) + h + (y - p["mu"]) ** 2 * jnp.exp(-h))
        log_total = jax.nn.logsumexp(log_weights)
        positions = (jnp.arange(size) + jax.random.uniform(pick)) / size
        ancestors = jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights - log_total)), positions)
        return h[jnp.minimum(ancestors, size - 1)], log_total - math.log(size)

    def one_filter(key: Any) -> Any:
        keys = jax.random.split(key, len(returns) + 1)
        h = p["alpha"] / (1 - p["beta"]) + p["sigma"] / math.sqrt(1 - p["beta"] ** 2) * jax.random.normal(
            keys[0], (size,)
        )
        return jax.lax.scan(step, h, (jnp.array(returns), keys[1:]))[1].sum()

    keys = jax.random.split(jax.random.key(0), filters)
    compiled = jax.jit(jax.vmap(one_filter)).lower(keys).compile()
    return lambda: compiled(keys).tolist()


def with_particles(
    returns: list[float], p: dict[str, float], filters: int, size: int
) -> Callable[[], list[float]]:
    """Its own SV model and bootstrap filter, on every core, resampling at the same ESS as ours."""
    import numpy as np
    import particles
    from particles import state_space_models

    model = state_space_models.StochVol(mu=p["alpha"] / (1 - p["beta"]), rho=p["beta"], sigma=p["sigma"])
    bootstrap = state_space_models.Bootstrap(ssm=model, data=np.array(returns) - p["mu"])

    def run(runs: int = filters) -> list[float]:
        results = particles.multiSMC(
            fk=bootstrap, N=size, ESSrmin=0.7, nruns=runs, nprocs=0, out_func=lambda smc: smc.logLt
        )
        return [float(result["output"]) for result in results]

    run(16)  # starts the workers, and compiles their resampling
    return run


def main() -> None:
    library = sys.argv[1]
    run = {"jax": with_jax, "particles": with_particles}[library](*json.load(sys.stdin))
    started = time.perf_counter()
    estimates = run()
    print(json.dumps([version(library), time.perf_counter() - started, estimates]))


if __name__ == "__main__":
    main()
