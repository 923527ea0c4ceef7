"""Tables A3 and A2: SE-M1's parameters, from the S&P 500 and from simulated returns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import torchsej as sej
from experiments.studies.tables import (
    Table,
    beside,
    frame,
    log_likelihood,
    read_printed,
    simulated_history,
)
from experiments.studies.workspace import Workspace

_EVIDENCE = "log evidence"


def posterior(work: Workspace) -> Iterator[Table]:
    printed, runs = read_printed(__file__, "table-a3"), work.runs(["se-m1-paper", "se-m1"])
    points = {"printed": printed["mean"].drop(_EVIDENCE).to_dict()}
    versions = {}
    for name, run in runs.items():
        last = run.parameters.iloc[-1]
        sequential = frame({x: {"mean": last[f"{x}_mean"], "sd": last[f"{x}_sd"]} for x in run.params})
        found = [("independent_proposals", sequential, run.sequential_log_evidence)]
        if name == "se-m1":
            found = [("before_the_check", *found[0][1:]), ("ours", run.summary(), run.log_evidence)]
        for label, summary, total in found:
            points[label.replace("_", " ")] = summary["mean"].to_dict()
            versions[label] = pd.concat([summary[["mean", "sd"]], frame({_EVIDENCE: {"mean": total}})])
    note = (
        "The paper's sampler has independent Metropolis proposals and no closing check. Ours renews its "
        "draws by importance sampling, and is shown as it stood on the last date and by the check's "
        "independent final sample. The printed evidence has four digits."
    )
    yield Table("table-a3", "Table A3: the posterior of SE-M1", beside(printed, **versions), note)

    settings, returns = work.plan.runs["se-m1"], work.sample("se-m1")
    model = sej.get_model("se-m1", priors=settings.get("priors"))
    fits = {
        label: {
            "log-likelihood": log_likelihood(model, returns, params, work.plan["particles"]),
            "log prior": float(model.log_prior(model.bind(params))),
        }
        for label, params in points.items()
    }
    note = f"From four filters of {work.plan['particles']:,} particles. The priors are those of Table A1."
    yield Table("likelihoods", "The likelihood at each of those means", frame(fits).rename_axis("mean"), note)


def simulation(work: Workspace) -> Iterator[Table]:
    printed, model, found = read_printed(__file__, "table-a2"), sej.get_model("se-m1"), []
    truth = printed["true"]
    for replication in range(1, work.plan["replications"] + 1):
        seed = work.plan["seed"] + replication
        history = simulated_history(model, truth.to_dict(), work.plan["simulated_returns"], seed)
        work.provide(f"simulated-{replication}", history[["close"]])
        found.append(work.run("simulation", replication).summary())
    if not found:
        raise ValueError("replications must be at least 1.")
    estimates = pd.concat([summary["mean"] for summary in found], axis=1)
    ours = {
        "mean": estimates.mean(axis=1),
        "RMSE": np.sqrt((estimates.sub(truth, axis=0) ** 2).mean(axis=1)),
        "90% intervals that cover": sum((x.q05 <= truth) & (truth <= x.q95) for x in found),
    }
    note = f"Posterior means over {len(found)} series. Printed is MC1, which has 50."
    yield Table("table-a2", "Table A2: the simulation study", beside(printed, ours=pd.DataFrame(ours)), note)
