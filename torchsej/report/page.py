"""`report.html`: one file that needs no network and runs no script."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from torchsej.analysis.backtest import backtest, burn_in
from torchsej.analysis.one_step import RISK_LEVELS, is_one_series
from torchsej.inference.posterior import Posterior
from torchsej.models.registry import model_names
from torchsej.report import findings, sections
from torchsej.runs.files import write_text
from torchsej.runs.folder import RunFolder
from torchsej.runs.load import load_run
from torchsej.threads import torch_threads

_PER_PERIOD = ("sv", "svj", "garch")
_TABLES = ("parameters", "states", "evidence")


def write_report(run: RunFolder, posterior: Posterior | None = None) -> None:
    """Draw the report from the folder's own files.

    Args:
        posterior: the run's, if it is at hand. A user's model is never imported here, so without this the
            report of such a run lacks the parts that need the model.
    """
    summary, config = run.summary(), run.config()
    built_in = config["model"] in model_names()
    if posterior is None and built_in:
        posterior = load_run(run.path)
    with torch_threads(1):
        content = _content(run, summary, config, posterior)
    units = "" if not built_in else "per period" if config["model"] in _PER_PERIOD else "per year"
    templates = Environment(
        loader=PackageLoader("torchsej.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html.jinja").render(
        summary=summary, config=config, source=PurePath(config["data"]).name, units=units, **content
    )
    write_text(run.report, page)


def _content(
    run: RunFolder, summary: dict[str, Any], config: dict[str, Any], posterior: Posterior | None
) -> dict[str, Any]:
    parameters, states, evidence = (getattr(posterior, x) if posterior else run.table(x) for x in _TABLES)
    returns = run.table("returns")
    forecasts = run.table("forecasts") if (run.path / "forecasts.csv").is_file() else None
    by_date = len(parameters.dropna(how="all")) > 1
    free = [name for name, prior in config["priors"].items() if isinstance(prior, str)]
    found = [findings.volatility_now(states, forecasts)]
    if posterior and is_one_series(posterior):
        found.append(findings.next_risk(posterior))
    if "log_return" in returns:
        found.append(findings.largest_jumps(returns.log_return, states))
    content: dict[str, Any] = {
        "by_date": by_date,
        "densities": sections.prior_and_posterior(posterior) if posterior else [],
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
