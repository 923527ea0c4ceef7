"""`report.html`: one file that needs no network and runs no script."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import pandas as pd

from torchsej.evaluation.backtest import backtest
from torchsej.forecasting.horizons import burn_in
from torchsej.forecasting.levels import RISK_LEVELS
from torchsej.forecasting.term_structure import variance_premium
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.smoothed import Smoother
from torchsej.models.columns import RETURN
from torchsej.models.registry import model_names
from torchsej.report import findings, sections
from torchsej.report.templates import template
from torchsej.threads import torch_threads

_PER_PERIOD = ("sv", "svj", "svlt", "garch", "gjr")
#: The smoothed paths have about so many dates in all, within bounds on their number.
_PATH_DATES, _FEWEST_PATHS, _MOST_PATHS = 250_000, 40, 100
#: Their filters have the sampler's particles, within these bounds.
_FEWEST_PARTICLES, _MOST_PARTICLES = 64, 128
#: Without the kernel, a longer run would wait too long for them.
_MOST_TORCH_PERIODS = 300


def report_page(
    posterior: PosteriorData, summary: dict[str, Any], config: dict[str, Any], forecasts: pd.DataFrame | None
) -> str:
    """The page for a posterior, with its run's `summary.json`, `config.yaml` and any `forecasts.csv`."""
    name = config["model"].split("+")[0]  # without the further series that it observes
    with torch_threads(1):
        content = _content(posterior, summary, forecasts) | _hindsight(
            posterior, config.get("engine", "auto")
        )
    units = "" if name not in model_names() else "per period" if name in _PER_PERIOD else "per year"
    return template("report.html.jinja").render(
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
        "sampler": sections.sampler(evidence),
        "diagnostics": list(_flattened(summary["diagnostics"])),
    }
    if forecasts is not None:
        judged = forecasts.iloc[burn_in(len(forecasts), summary["periods_per_year"]) :]
        content["backtest"] = _backtest(judged)
        found.append(findings.track_record(judged, content["backtest"]["figures"]))
    return content | {"findings": [*filter(None, found), findings.trust(summary, posterior)]}


def _hindsight(posterior: PosteriorData, engine: str) -> dict[str, Any]:
    paths = min(max(_PATH_DATES // len(posterior.returns), _FEWEST_PATHS), _MOST_PATHS)
    particles = min(max(posterior.state.log_weights.shape[1], _FEWEST_PARTICLES), _MOST_PARTICLES)
    smoother = Smoother(posterior, paths, particles, seed=0, engine=engine)
    charts = []
    if smoother.fused or len(posterior.returns) <= _MOST_TORCH_PERIODS:
        with suppress(ValueError):  # no filter of so few particles got through the series
            charts = sections.hindsight(smoother.run())
    return {"hindsight": charts, "hindsight_paths": paths}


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
