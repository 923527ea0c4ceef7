"""Figure 6 and Table 11: the moments of the intensity and the law of the jump count, at Tables 8 to 10."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.hainaut_moraux.points import REGIMES, printed_params
from experiments.studies.tables import Table, beside, read_printed
from experiments.studies.workspace import Workspace


def intensity(work: Workspace) -> Iterator[Table | Plot]:
    model: Any = sej.get_model("ssejd")
    p, horizons = model.bind(printed_params(9)), torch.linspace(0, 3, 73, dtype=torch.float64) ** 2 / 3
    start = _state(regime=torch.tensor(REGIMES)[:, None], intensity=10.0)
    each = model.bind({name: [x] * len(REGIMES) for name, x in printed_params(9).items()})
    moments = {
        "Mean": model.conditional_mean(each, start, horizons).intensity,
        "Sd": model.conditional_variance(each, start, horizons).intensity.sqrt(),
    }
    labels = [f"from regime {regime}" for regime in REGIMES]
    content = {
        f"{k}, by years ahead": pd.DataFrame(x.T, horizons.numpy(), labels) for k, x in moments.items()
    }
    yield Plot("figure-6", "Figure 6: the intensity, from 10 jumps a year", chart(content, 2))

    limits = {"mean": float(model.long_run_mean(p).intensity)}
    limits["sd"] = math.sqrt(model.long_run_variance(p).intensity)
    rows = beside(read_printed(__file__, "long-run"), ours=pd.Series(limits).to_frame("value"))
    yield Table("long-run", "Figure 6's limits", rows)

    single: Any = sej.get_model("sejd")
    cases = {f"regime {i}": (model, p, _state(regime=i, intensity=20.0)) for i in REGIMES}
    cases["sejd"] = single, single.bind(printed_params(8)), _state(intensity=20.0)
    counts = 100 * pd.DataFrame(
        {
            name: m.jump_count_probabilities(at, x, 1.0, max_count=3).flatten()
            for name, (m, at, x) in cases.items()
        }
    )
    derivatives = counts.mul([math.factorial(k) for k in counts.index], axis=0)
    ours, scaled = (
        pd.concat([x.rename(index=str), (100 - x.sum()).to_frame("4 or more").T])
        for x in (counts, derivatives)
    )
    rows = beside(read_printed(__file__, "table-11"), ours=ours, times_factorial=scaled)
    note = "In percent, from an intensity of 20. The paper leaves out the division of P(k jumps) by k!."
    yield Table("table-11", "Table 11: the number of jumps in a year", rows, note)


def _state(**fields: Any) -> sej.State:
    return sej.State({name: torch.as_tensor(x) for name, x in fields.items()})
