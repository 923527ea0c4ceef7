"""How quickly PMMH converges on the SSEJD, with the sample and priors of Hainaut and Moraux (2018)."""

import time
from pathlib import Path

import pandas as pd
import yaml

import torchsej as sej
from experiments.benchmarks import Rows


def measure() -> Rows:
    config = yaml.safe_load((Path(__file__).parents[2] / "configs" / "ssejd.yaml").read_text("utf-8"))
    returns = sej.load_returns(config["data"], start=str(config["start"]), end=str(config["end"]))
    model = sej.get_model("ssejd", priors=config["priors"])
    started = time.perf_counter()
    options = {name: config[name] for name in ("method", "seed", "warmup", "iterations")}
    posterior = sej.learn(model, returns, **options)
    minutes = (time.perf_counter() - started) / 60
    r_hat, ess = (pd.Series(posterior.diagnostics[name]) for name in ("r_hat", "ess"))
    what = f"`configs/ssejd.yaml`, M = {posterior.diagnostics['particles']}"
    yield what, f"{minutes:.1f} minutes; split R-hat at most **{r_hat.max():.3f}**"
    yield (
        "ESS a minute",
        f"{ess.min() / minutes:.0f} at the least, {ess.median() / minutes:.0f} at the median",
    )
