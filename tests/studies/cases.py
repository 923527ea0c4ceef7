"""Running a study at its quick size, and reading what it wrote."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.run import main

CONFIGS = Path(__file__).parents[2] / "configs"


def study(paper, out, *flags):
    """The exit code."""
    config = paper if isinstance(paper, Path) else CONFIGS / f"{paper}.yaml"
    return main([str(config), "--quick", "--out", str(out), *map(str, flags)])


def table(out, name, keys=1):
    return pd.read_csv(out / f"{name}.csv", index_col=list(range(keys)))


def figures(out):
    """The names of those that the page shows."""
    page = (out / "index.html").read_text("utf-8")
    return {path.stem for path in out.glob("*/*.png") if f'src="{path.parent.name}/{path.name}"' in page}


def summary(out, run):
    return json.loads((out / "runs" / run / "summary.json").read_text())


def learned(out, run):
    return {name: row["mean"] for name, row in summary(out, run)["parameters"].items()}


def write_prices(path, returns):
    """A price file of our own, from returns."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (100 * np.exp(returns.cumsum())).rename("close").to_csv(path)
