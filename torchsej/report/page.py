"""`report.html`: one file that needs no network and runs no script."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from torchsej.analysis.backtest import backtest, burn_in
from torchsej.analysis.levels import RISK_LEVELS
from torchsej.inference.posterior import PosteriorData
from torchsej.models.registry import model_names
from torchsej.report import findings, sections
from torchsej.threads import torch_threads

_PER_PERIOD = ("sv", "svj", "svlt", "garch", "gjr")


def report_page(
    posterior: PosteriorData, summary: dict[str, Any], config: dict[str, Any], forecasts: pd.DataFrame | None
) -> str:
    """The page for a posterior, with its run's `summary.json`, `config.yaml` and any `forecasts.csv`."""
    built_in = config["model"] in model_names()
    with torch_threads(1):
        content = _content(posterior, summary, forecasts)
    units = "" if not built_in else "per period" if config["model"] in _PER_PERIOD else "per year"
    templates = Environment(
        loader=PackageLoader("torchsej.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html.jinja").render(
        summary=summary, config=config, source=PurePath(config["data"]).name, units=units, **content
    )


def _content(
    posterior: PosteriorData, summary: dict[str, Any], forecasts: pd.DataFrame | None
) -> dict[str, Any]:
    parameters, states, evidence, returns = (
        posterior.parameters,
        posterior.states,
        posterior.evidence,
        posterior.returns,
    )
    if isinstance(returns, pd.Series):
        returns = returns.to_frame(posterior.model.observed or "log_return")
    by_date = len(parameters.dropna(how="all")) > 1
    free = list(posterior.model.free_priors)
    found = [findings.volatility_now(states, forecasts)]
    if isinstance(posterior.returns, pd.Series):
        found.append(findings.next_risk(posterior))
    if "log_return" in returns:
        found.append(findings.largest_jumps(returns.log_return, states))
    content: dict[str, Any] = {
        "by_date": by_date,
        "densities": sections.prior_and_posterior(posterior),
        "learning": sections.learning(parameters, free) if by_date else [],
        "long_run": sections.long_run(forecasts) if forecasts is not None and by_date else [],
        "states": sections.states(returns, states),
        "backtest": None,
        "sampler": sections.sampler(evidence),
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
