"""`report.html`: one file that needs no network and runs no script."""

from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from torchsej.evaluation.backtest import backtest
from torchsej.forecasting.horizons import burn_in
from torchsej.forecasting.levels import RISK_LEVELS
from torchsej.forecasting.term_structure import variance_premium
from torchsej.inference.posterior import PosteriorData
from torchsej.models.columns import RETURN
from torchsej.models.registry import model_names
from torchsej.report import findings, sections
from torchsej.report.hindsight import hindsight, path_count
from torchsej.report.templates import template
from torchsej.threads import torch_threads

_PER_PERIOD = ("sv", "svj", "svlt", "garch", "gjr")


def report_page(
    posterior: PosteriorData,
    summary: dict[str, Any],
    config: dict[str, Any],
    forecasts: pd.DataFrame | None,
    kept: Path | None = None,
) -> str:
    """The page for a posterior, with its run's `summary.json`, `config.yaml` and any `forecasts.csv`.

    `kept` is a file in which the smoothed states may be kept for the run's next page.
    """
    name = config["model"].split("+")[0]  # without the further series that it observes
    with torch_threads(1):
        content = _content(posterior, summary, forecasts)
        # A user's own model need not be stationary.
        smoothed = hindsight(posterior, config.get("engine", "auto"), kept if name in model_names() else None)
    content["hindsight"] = [] if smoothed is None else sections.hindsight(smoothed)
    content["hindsight_paths"] = path_count(posterior)
    units = "" if name not in model_names() else "per period" if name in _PER_PERIOD else "per year"
    return template("report.html.jinja").render(
        summary=summary, config=config, source=PurePath(config["data"]).name, units=units, **content
    )


def _content(
    posterior: PosteriorData, summary: dict[str, Any], forecasts: pd.DataFrame | None
) -> dict[str, Any]:
    parameters, states, returns = posterior.parameters, posterior.states, posterior.returns
    if isinstance(returns, pd.Series):
        returns = returns.to_frame(posterior.model.observed or "log_return")
    by_date = len(parameters.dropna(how="all")) > 1
    free = list(posterior.model.free_priors)
    found = [findings.volatility_now(states, forecasts)]
    if (first := returns.columns[0]) in ("log_return", RETURN) or isinstance(posterior.returns, pd.Series):
        found.append(findings.next_risk(summary))
    if first in ("log_return", RETURN):
        found.append(findings.largest_jumps(returns[first], states))
    premium = variance_premium(posterior)
    if premium is not None:
        found.append(findings.variance_premium(premium))
    content: dict[str, Any] = {
        "by_date": by_date,
        "densities": sections.prior_and_posterior(posterior),
        "learning": sections.learning(parameters, free) if by_date else [],
        "long_run": sections.long_run(forecasts) if forecasts is not None and by_date else [],
        "states": sections.states(returns, states),
        "premium": [] if premium is None else sections.premium(premium),
        "backtest": None,
        "sampler": sections.sampler(posterior.evidence),
        "diagnostics": list(_flattened(summary["diagnostics"])),
    }
    if forecasts is not None:
        judged = forecasts.iloc[burn_in(len(forecasts), summary["periods_per_year"]) :]
        content["backtest"] = _backtest(judged)
        found.append(findings.track_record(judged, content["backtest"]["figures"]))
    return content | {"findings": [*filter(None, found), findings.trust(summary, posterior)]}


def _backtest(judged: pd.DataFrame) -> dict[str, Any]:
    return {
        "first": f"{judged.index[0]:%Y-%m-%d}",
        "size": len(judged),
        "levels": RISK_LEVELS,
        "figures": backtest(judged),
        "risk": sections.value_at_risk(judged),
        "calibration": sections.calibration(judged),
    }


def _flattened(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A method's own figures as (name, text)."""
    for name, value in figures.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}: ")
        elif isinstance(value, int | float | str):
            yield prefix + name, _text(value)


def _text(value: float | str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, ".1f" if abs(value) >= 10 else ".3g") if isinstance(value, float) else str(value)
