"""Tables 3 and 12, and Figures 1 and 8: what the filter and the estimators find in simulated returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.hainaut_moraux.points import printed_params
from experiments.studies.tables import (
    Table,
    beside,
    frame,
    log_likelihood,
    means,
    read_printed,
    repeated_log_likelihood,
    simulated_history,
)
from experiments.studies.workspace import Workspace

_PAPERS_FILTER: dict[str, Any] = {"proposal": "bootstrap", "resampling": "stratified", "ess_threshold": 1.0}
_ESTIMATORS = {"SBM": "recovery-switching-gbm-pot", "POT": "recovery-ssejd-pot", "PMCMC": "recovery-ssejd"}


def noise(work: Workspace) -> Iterator[Table | Plot]:
    model, truth, filters = sej.get_model("ssejd"), printed_params(1), work.plan["noise_filters"]
    history = simulated_history(model, truth, work.plan["noise_returns"], work.plan["seed"])
    returns, printed, versions = history.log_return.dropna(), read_printed(__file__, "table-3"), {}
    for label, options in (("bootstrap", _PAPERS_FILTER), ("ours", {})):
        found = {
            int(m): repeated_log_likelihood(
                sej.ParticleFilter(model, int(m), **options), returns, truth, filters
            )
            for m in printed.index
        }
        versions[label] = frame(
            {m: {"mean": float(x.mean()), "sd": float(x.std())} for m, x in found.items()}
        )
    note = f"Over {filters} filters of {len(returns):,} returns, with the paper's proposal and with ours."
    yield Table("table-3", "Table 3: the noise of the log-likelihood", beside(printed, **versions), note)
    figure = _states(model, history, truth, work.plan["particles"])
    yield Plot("figure-1", "Figure 1: simulated states, and those filtered at the true parameters", figure)


def recovery(work: Workspace) -> Iterator[Table | Plot]:
    model, printed, particles = (
        sej.get_model("ssejd"),
        read_printed(__file__, "table-12"),
        work.plan["particles"],
    )
    truth = printed["true"].drop("log-likelihood").to_dict()
    history = simulated_history(model, truth, work.plan["recovery_returns"], work.plan["seed"])
    work.provide("simulated", history[["close"]])
    returns, runs = history.log_return.dropna(), work.runs(_ESTIMATORS.values())

    ours = {"true": {"log-likelihood": log_likelihood(model, returns, truth, particles)}}
    for label, run in ((label, runs[name]) for label, name in _ESTIMATORS.items() if name in runs):
        ours[label] = means(run) | {
            "log-likelihood": log_likelihood(run.model, returns, means(run), particles)
        }
    if posterior := runs.get(_ESTIMATORS["PMCMC"]):
        summary = posterior.summary()
        ours |= {
            label: summary[key].to_dict() for label, key in (("sd", "sd"), ("5%", "q05"), ("95%", "q95"))
        }
    note = "Our returns are another draw than the paper's, and our priors are the wide default ones."
    yield Table(
        "table-12", "Table 12: recovering known parameters", beside(printed, ours=pd.DataFrame(ours)), note
    )
    if posterior:
        figure = _states(model, history, means(posterior), particles)
        yield Plot("figure-8", "Figure 8: simulated states, and those filtered at the posterior mean", figure)


def _states(model: sej.Model, history: pd.DataFrame, params: Mapping[str, float], particles: int) -> Figure:
    true = history.dropna()
    filtered = sej.ParticleFilter(model, particles)(true.log_return, params, seed=0).to_frame()
    days = np.arange(1, len(true) + 1)
    return chart(
        {
            f"{title}, by day": {
                "simulated": true[name].set_axis(days),
                "filtered": filtered[f"{name}_mean"].set_axis(days),
            }
            for name, title in (("intensity", "Intensity"), ("regime", "Regime"))
        }
    )
