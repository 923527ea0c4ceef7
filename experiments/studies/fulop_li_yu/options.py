"""Tables 5 to 7: risk premia calibrated to a panel of Wednesday quotes, which is not the paper's data."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

import torchsej as sej
from experiments.studies.fulop_li_yu.pricing import MODELS
from experiments.studies.tables import Table, beside, frame, means, read_printed
from experiments.studies.workspace import SkippedError, Workspace, call

_PANEL = "spx_wednesdays_2008_2013"
_DAYS, _DELTAS = np.array([30, 60, 91, 122, 152]), np.arange(-8, -1) / 10
_MOST_DAYS, _WEEKLY_LAGS, _FEWEST_DATES = 183, 30, 8
_CASES = ("I", "III")
_OTHER_DATA = (
    "Our quotes are last trades from September 2008 on, and the paper's a smoothed surface from 1996."
)


@dataclass(frozen=True)
class _Fit:
    """`summary` is the calibration's own. A quote has the nearest of the paper's `days` and `delta`."""

    summary: dict
    quotes: pd.DataFrame


def options(work: Workspace) -> Iterator[Table]:
    panel, runs = _thinned_panel(work), work.runs(MODELS)
    fits = {(name, case): _calibrated(work, name, case, panel) for name in runs for case in _CASES}
    if not fits:
        return
    premia: dict[tuple[str, str], pd.Series] = {}
    errors: dict[tuple[str, float], pd.Series] = {}
    for name, run in runs.items():
        physical = run.summary().rename(columns={"q05": "5%", "q95": "95%"})[["mean", "5%", "95%"]]
        under_q = {f"Case {case}": _risk_neutral(run, fits[name, case].summary["premia"]) for case in _CASES}
        premia |= {(name, key): row for key, row in pd.DataFrame(under_q).join(physical).iterrows()}
        squares = fits[name, "I"].quotes.assign(square=lambda x: x.error**2)
        rmse = 100 * squares.pivot_table("square", "delta", "days", "mean") ** 0.5
        errors |= {(name, delta): row.rename("{} days".format) for delta, row in rmse.iterrows()}
    rows = beside(read_printed(__file__, "table-5", 2), ours=frame(premia))
    note = f"{_OTHER_DATA} The cases' columns hold the premia, and what they make of the posterior mean."
    yield Table("table-5", "Table 5: risk premia and risk-neutral parameters", rows, note)
    rows = beside(read_printed(__file__, "table-6", 2), ours=frame(errors))
    note = f"{_OTHER_DATA} In volatility points, for Case I, by the nearest put delta and maturity."
    yield Table("table-6", "Table 6: the RMSE of implied volatility", rows, note)
    overall = {
        key: {
            "dates": fit.quotes.date.nunique(),
            "quotes": len(fit.quotes),
            "RMSE": 100 * fit.summary["rmse"],
            "notes": " ".join(fit.summary["notes"]),
        }
        for key, fit in fits.items()
    }
    yield Table("calibrations", "The calibrations", frame(overall).rename_axis(["model", "case"]))
    if "se-m1" in runs:
        lags = max(_WEEKLY_LAGS // work.plan["options_every"], 1)
        found = learning_regressions(fits["se-m1", "I"].quotes, fits["se-m1", "III"].quotes, lags)
        note = f"{_OTHER_DATA} Equations (17) and (18) for SE-M1, with Newey-West errors at {lags} lags."
        rows = beside(read_printed(__file__, "table-7", 2), ours=found)
        yield Table("table-7", "Table 7: does learning explain implied volatility?", rows, note)


def learning_regressions(learning: pd.DataFrame, fixed: pd.DataFrame, lags: int) -> pd.DataFrame:
    """By maturity, the market's mean volatility on that without learning, and on what learning adds to it."""
    from statsmodels.regression.linear_model import OLS

    first, second = (
        x.groupby(["days", "date"])[["implied_volatility", "model_volatility"]].mean()
        for x in (learning, fixed)
    )
    panel, rows = first.assign(fixed=second.model_volatility, intercept=1.0).dropna(), {}
    for days, by_date in panel.groupby("days"):
        if len(by_date) >= _FEWEST_DATES:
            design = by_date[["intercept", "fixed"]]
            design = design.assign(learning=OLS(by_date.model_volatility, design).fit().resid)
            fit = OLS(by_date.implied_volatility, design).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
            for term in design:
                rows[days, term] = {
                    "coefficient": fit.params[term],
                    "error": fit.bse[term],
                    "dates": len(design),
                }
    return frame(rows)


def _thinned_panel(work: Workspace) -> Path:
    """The quotes on every so many of the panel's dates within the sample."""
    quotes, sample = sej.load_quotes(work.file(_PANEL)), work.sample("se-m1").index
    dates = quotes.date[quotes.date.between(sample[0], sample[-1])].drop_duplicates().sort_values()
    if dates.empty:
        raise SkippedError(f"all that needs {_PANEL}.csv, which has no quote within the sample.")
    kept = quotes[quotes.date.isin(dates[:: work.plan["options_every"]])].set_index("date")
    kept["expiry"] = kept.index + pd.to_timedelta((365 * kept.maturity).round().to_numpy(), "D")
    return work.provide("option-panel", kept.drop(columns=["maturity", "line"]).dropna(axis=1, how="all"))


def _calibrated(work: Workspace, name: str, case: str, panel: Path) -> _Fit:
    """Kept in the run's folder, under a name that changes with the quotes and the settings."""
    flags = ["--case", case, "--draws", work.plan["options_draws"], "--max-days", _MOST_DAYS]
    flags += ["--seed", work.plan["seed"], "--rate-units", "decimal"]
    digest = hashlib.sha256(panel.read_bytes() + str(flags).encode()).hexdigest()[:8]
    folder = work.folder(name) / f"calibration-{case}-{digest}"
    if not (folder / "calibration.json").is_file():
        shutil.rmtree(folder, ignore_errors=True)  # what an interrupted calibration left
        call("calibrate", work.folder(name), panel, *flags, "--out", folder)
    quotes = pd.read_csv(folder / "quotes.csv")
    sd = quotes.implied_volatility * np.sqrt(quotes.maturity)
    delta = (norm.cdf(np.log(quotes.forward / quotes.strike) / sd + sd / 2) - 1).round(1)
    days = _DAYS[np.abs(365 * quotes.maturity.to_numpy()[:, None] - _DAYS).argmin(1)]
    quotes = quotes.assign(days=days, delta=np.where(np.isin(delta, _DELTAS), delta, np.nan))
    return _Fit(json.loads((folder / "calibration.json").read_bytes()), quotes)


def _risk_neutral(run: sej.Posterior, premia: dict[str, float]) -> dict[str, float]:
    p = run.model.bind(means(run))
    q = run.model.risk_neutral().change_measure(
        p.replace(**{k: torch.full_like(p.mu, x) for k, x in premia.items()})
    )
    omega = torch.where(q.eta.isnan(), torch.nan, q.omega)  # the mean may not admit what most draws do
    values = {"omega": omega, "eta": q.eta, "kappa1": q.kappa, "theta1": q.inflow / q.kappa}
    return premia | {name: float(x) for name, x in values.items()}
