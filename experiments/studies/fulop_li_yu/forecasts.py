"""A run's one-day forecasts in the paper's three cases, kept in its folder once they are made."""

import pandas as pd

import torchsej as sej
from experiments.studies.workspace import Workspace

CASES = ("I", "II", "III")


def forecasts(work: Workspace, name: str, case: str) -> pd.DataFrame:
    """As `sej.predictions` gives them. Those of Case I come with the run."""
    run = work.run(name)
    path = work.folder(name) / ("forecasts.csv" if case == "I" else f"forecasts-case-{case}.csv")
    if not path.is_file():
        partial = path.with_name(f".{path.name}.partial")
        sej.predictions(run, case=case).to_csv(partial, index_label="date")
        partial.replace(path)
    return pd.read_csv(path, index_col="date", parse_dates=True)
