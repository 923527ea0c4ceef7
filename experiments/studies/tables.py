"""A paper's printed tables, ours beside them, and the summaries that several studies need."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchsej as sej


@dataclass(frozen=True)
class Table:
    """`name` is that of its file."""

    name: str
    title: str
    rows: pd.DataFrame
    note: str = ""


def read_printed(module_file: str, name: str, keys: int = 1) -> pd.DataFrame:
    """From the folder `printed` beside a module. The first `keys` columns label the rows."""
    return pd.read_csv(Path(module_file).with_name("printed") / f"{name}.csv", index_col=list(range(keys)))


def frame(rows: Mapping[Any, Mapping[str, Any]]) -> pd.DataFrame:
    """Row label -> column -> value, in the order given."""
    return pd.DataFrame([dict(row) for row in rows.values()], pd.Index(list(rows)))


def beside(printed: pd.DataFrame, **versions: pd.DataFrame) -> pd.DataFrame:
    """Each printed column, followed by every version of it. Rows and columns that are only ours come last.

    A printed row stays, with nothing beside it, if ours was skipped.
    """
    sources = {"printed": printed} | {label.replace("_", " "): x for label, x in versions.items() if x.size}
    labels = list(dict.fromkeys(label for table in sources.values() for label in table.index))
    index = pd.Index(labels).set_names(printed.index.names)
    names = dict.fromkeys(name for table in sources.values() for name in table)
    return pd.DataFrame(
        {
            label if len(names) == 1 else f"{name}: {label}": table[name].reindex(index)
            for name in names
            for label, table in sources.items()
            if name in table
        }
    )


def describe(draws: Mapping[str, torch.Tensor], weights: torch.Tensor, *levels: float) -> pd.DataFrame:
    """By name, the weighted `mean` and `sd`, and quantiles in columns such as `2.5%`."""
    rows, w = {}, weights.double().numpy()
    for name, values in draws.items():
        x = values.double().numpy()
        mean, order = np.average(x, weights=w), x.argsort()
        rows[name] = {"mean": mean, "sd": np.sqrt(np.average((x - mean) ** 2, weights=w))}
        for level in levels:
            rows[name][f"{100 * level:g}%"] = x[order][(w[order].cumsum() / w.sum()).searchsorted(level)]
    return frame(rows)


def means(posterior: sej.Posterior) -> dict[str, float]:
    return posterior.summary()["mean"].to_dict()


def repeated_log_likelihood(
    pf: sej.ParticleFilter, returns: pd.Series, params: Mapping[str, float], filters: int
) -> torch.Tensor:
    """`[filters]` independent estimates at one point."""
    batch = {name: torch.full((filters,), float(x), dtype=torch.float64) for name, x in params.items()}
    return pf(returns, batch, seed=0).log_likelihood


def log_likelihood(
    model: sej.Model, returns: pd.Series, params: Mapping[str, float], particles: int
) -> float:
    """The log of the mean of four filters' likelihoods, which is less biased than the mean of their logs."""
    estimates = repeated_log_likelihood(sej.ParticleFilter(model, particles), returns, params, 4)
    return float(estimates.logsumexp(0)) - np.log(len(estimates))


def moments(returns: pd.Series) -> dict[str, float]:
    """A normal has kurtosis 3."""
    scores = (returns - returns.mean()) / returns.std(ddof=0)
    return {
        "returns": len(returns),
        "mean": returns.mean(),
        "sd": returns.std(),
        "skewness": (scores**3).mean(),
        "kurtosis": (scores**4).mean(),
        "min": returns.min(),
        "max": returns.max(),
    }


def simulated_history(model: sej.Model, params: Mapping[str, float], returns: int, seed: int) -> pd.DataFrame:
    """By weekday: the `close`, and from the second row on the `log_return` and the true states."""
    path = sej.simulate(model, params, returns, seed=seed)
    dates = pd.bdate_range("2000-01-03", periods=returns + 1)
    columns = {"log_return": path.returns} | path.states
    history = pd.DataFrame({name: x[0].double().numpy() for name, x in columns.items()}, dates[1:]).reindex(
        dates
    )
    return history.assign(close=100 * np.exp(history.log_return.fillna(0).cumsum()))
