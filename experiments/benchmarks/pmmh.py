"""How quickly PMMH converges on the SSEJD, with the sample and priors of Hainaut and Moraux (2018).

The run is kept, in a new folder under `runs/`.
"""

from pathlib import Path

import pandas as pd

from experiments.benchmarks import Rows
from experiments.benchmarks.setting import command

CONFIG = Path(__file__).parents[2] / "configs" / "ssejd.yaml"


def measure() -> Rows:
    seconds, summary = command("learn", "--config", CONFIG)
    minutes, figures = seconds / 60, summary["diagnostics"]
    r_hat, ess = pd.Series(figures["r_hat"]), pd.Series(figures["ess"]) / minutes
    what = f"`configs/ssejd.yaml`, which chooses M = {figures['particles']}"
    yield what, f"{minutes:.1f} minutes; R-hat at most **{r_hat.max():.3f}**"
    yield (
        "ESS a minute, over the 20 parameters",
        f"{ess.min():.0f} at the least, {ess.median():.0f} at the median",
    )
