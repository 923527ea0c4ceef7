"""`torchsej filter`: the states and the likelihood at known parameters."""

import math
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.data import add_data_arguments, add_measure_arguments
from torchsej.cli.arguments.model import (
    add_device_argument,
    add_model_arguments,
    chosen_seed,
    new_file,
    read_params,
)
from torchsej.cli.arguments.model_data import model_and_data
from torchsej.cli.output.tables import as_text
from torchsej.progress import progress

# For each particle: a step, a step with its quantiles, the working memory, and a cloud kept for smoothing.
_STEP_SECONDS, _SORTED_STEP_SECONDS, _WORKING_BYTES, _CLOUD_BYTES = 1e-8, 3e-7, 256, 32


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add_measure_arguments(parser)
    add_model_arguments(parser, with_params=True)
    parser.add_argument("--particles", type=whole_number, default=2048, help="M, the state particles.")
    parser.add_argument("--engine", type=str, default="auto", help="auto, fused, triton or torch.")
    parser.add_argument(
        "--lag", type=int | None, help="Also give each state's mean with this many periods of hindsight."
    )
    add_device_argument(parser)
    parser.add_argument("--out", type=str | None, help="A new CSV file for the states by date.")


@progress("Filtering")
def run(arguments: Namespace) -> dict[str, Any]:
    params, out = read_params(arguments.params), arguments.out and new_file(arguments.out)
    if arguments.lag is not None and not out:
        raise ValueError("--lag adds columns to the table by date, so it needs --out.")
    model, data, measures = model_and_data(arguments)
    from torchsej.runs.measured_data import with_measures

    model, data = with_measures(model, data, measures)
    returns = data.table
    model.require_admissible(model.bind(params))

    import pandas as pd
    import torch

    from torchsej.filters.devices import Workload, device_for
    from torchsej.filters.particle_filter import ParticleFilter
    from torchsej.filters.smoothing import smooth
    from torchsej.limits import Cost
    from torchsej.models.fields import State

    pf = ParticleFilter(model, arguments.particles, arguments.engine)
    work = Workload(1, pf.particles, engine=pf.engine)
    pf.to(device_for(arguments.device, model, torch.tensor(returns.to_numpy()), work))
    pf.eval().requires_grad_(False)  # a model may hold a network
    Cost(
        pf.particles * len(returns) * (_SORTED_STEP_SECONDS if out else _STEP_SECONDS),
        pf.particles * (_WORKING_BYTES + _CLOUD_BYTES * min(arguments.lag or 0, len(returns))),
    ).require(
        f"Filtering {len(returns):,} returns with {pf.particles:,} particles",
        "Use fewer --particles.",
        pf.device,
    )
    seed = chosen_seed(arguments)
    # Quantiles are slow, so without a file to write they are taken for the last date alone.
    start = 0 if out else len(returns) - 1
    earlier = pf(returns.iloc[:start], params, seed=seed) if start else None
    later = pf(
        returns.iloc[start:], params, seed=seed, state=earlier and earlier.state, quantiles=(0.05, 0.5, 0.95)
    )
    increments = pd.concat([part.to_frame().log_likelihood_increment for part in (earlier, later) if part])
    if increments.sum() == -math.inf:
        raise ValueError(
            f"At these parameters the return of {increments.idxmin():%Y-%m-%d} has zero likelihood. "
            "Check their units."
        )
    table = later.to_frame()
    last = {
        name: {key: table[f"{name}_{key}"].iloc[-1] for key in ("mean", "q05", "q50", "q95")}
        for name in State(later.means).components()
    }
    how = "exact" if pf.exact else f"{pf.particles:,} particles, seed {seed}"
    print(f"Log-likelihood of {len(returns):,} returns: {increments.sum():.3f} ({how})")
    print(
        f"\nOn {returns.index[-1]:%Y-%m-%d}:\n{pd.DataFrame(last).T.to_string(float_format='{:.4g}'.format)}"
    )
    if arguments.lag is not None:
        hindsight = smooth(pf, returns, params, lag=arguments.lag, seed=seed).to_frame()
        table = table.join(hindsight.rename(columns=lambda name: f"{name.removesuffix('_mean')}_smoothed"))
    if out:
        table.rename(columns=as_text).to_csv(out, mode="x")
        print(f"\nStates by date: {out}")
    return {
        "observations": len(returns),
        "last_date": returns.index[-1],
        "log_likelihood": increments.sum(),
        "exact": pf.exact,
        "seed": seed,
        "states": last,
        "out": out,
    }
