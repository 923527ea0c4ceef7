"""What a run has found, in a few plain sentences."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchsej.forecasting.evidence import evidence_error
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import DataNote
from torchsej.models.measures.measured import Measured

_JUMPS = ["jump_mean", "jump_up_mean", "jump_down_mean"]
_LISTED = 5
_SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Finding:
    """A `headline` under its `topic`, then the `text` and any `rows` of a small table."""

    topic: str
    headline: str
    text: str
    rows: tuple[tuple[str, ...], ...] = ()
    alarming: bool = False


def volatility_now(states: pd.DataFrame, forecasts: pd.DataFrame | None) -> Finding | None:
    if "volatility_mean" not in states:
        return None
    last, history = states.iloc[-1], states.volatility_mean
    band = f"{last.volatility_q05:.1%} to {last.volatility_q95:.1%}"
    text = f"On {states.index[-1]:%Y-%m-%d}, with a 90% range of {band}."
    if history.count() > 20 and history.std() > 1e-6:
        text += f" That is higher than on {(history < last.volatility_mean).mean():.0%} of the run's dates."
    if forecasts is not None and "long_run_volatility_q50" in forecasts:
        level = forecasts.long_run_volatility_q50.iloc[-1]
        text += f" Its long-run level is {f'about {level:.1%}' if level < math.inf else 'unbounded'}."
    return Finding("Volatility now", f"{last.volatility_mean:.1%} a year", text)


def next_risk(summary: dict[str, Any]) -> Finding | None:
    if not (losses := summary["next_risk"]) or None in losses.values():
        return None
    risk, daily = {name: -loss for name, loss in losses.items()}, 240 <= summary["periods_per_year"] <= 366
    return Finding(
        "Tomorrow's risk" if daily else "The next period's risk",
        f"{-risk['value_at_risk_01']:.2%} value at risk",
        f"There is a 1 in 100 chance of a log return below {risk['value_at_risk_01']:.2%}, and such returns "
        f"average {risk['expected_shortfall_01']:.2%}. There is a 1 in 20 chance of one below "
        f"{risk['value_at_risk_05']:.2%}.",
    )


def largest_jumps(returns: pd.Series, states: pd.DataFrame) -> Finding | None:
    """The dates with the largest filtered jumps, each with its return in two parts that add up as shown."""
    jumps = states.columns.intersection(_JUMPS)
    sizes = states[jumps].sum(axis=1) if len(jumps) else returns
    if (dates := sizes[returns.abs() > 0].abs().nlargest(_LISTED).index).empty:  # a jump needs a move
        return None
    parts = {"log return": returns[dates].round(3)}
    if len(jumps):
        parts["jump"] = sizes[dates].round(3)
        parts["drift and diffusion"] = parts["log return"] - parts["jump"]
    table = pd.DataFrame(parts) + 0.0  # which turns -0.0 into 0.0
    rows = [(f"{date:%Y-%m-%d}", *(f"{x:+.1%}" for x in row)) for date, row in table.iterrows()]
    headline, shown = f"{rows[0][1]} on {rows[0][0]}", (("date", *table), *rows)
    if jumps.empty:
        return Finding("Largest moves", headline, "This model reports no jumps.", shown)
    text = "Each return is the sum of its estimated jump and the rest, which may have the other sign."
    return Finding("Largest jumps", headline, text, shown)


def variance_premium(table: pd.DataFrame) -> Finding:
    last = table.iloc[-1]
    return Finding(
        "Variance risk premium",
        f"{last.implied:.1%} implied, {last.expected:.1%} expected",
        f"For the month after {table.index[-1]:%Y-%m-%d}: a premium of {last.premium:+.4f} in variance per "
        f"year. Its mean is {table.premium.mean():+.4f}; it was positive on {(table.premium > 0).mean():.0%} "
        "of the dates.",
    )


def track_record(judged: pd.DataFrame, figures: dict[str, float]) -> Finding:
    count, expected = figures["breaches_01"], len(judged) / 100
    off, clustered = (figures[f"{test}_p_01"] < _SIGNIFICANT for test in ("kupiec", "independence"))
    miscalibrated = min(figures["uniformity_p"], figures["berkowitz_p"]) < _SIGNIFICANT / 2  # of two tests
    if off:
        verdict = f"That is too {'many' if count > expected else 'few'} to be chance."
    elif expected < 5:
        verdict = "That is too short a record to judge."
    else:
        verdict = "That number is within chance."
    return Finding(
        "Track record",
        f"{count:,} breach{'es' * (count != 1)}, {expected:,.1f} expected",
        f"Of the 1% value at risk, over {len(judged):,} forecasts from earlier dates alone. {verdict}"
        + " They come in clusters." * clustered
        + " The forecasts as a whole fail a test of calibration: see the backtest." * miscalibrated,
        alarming=off or clustered,
    )


def trust(summary: dict[str, Any], posterior: PosteriorData | None) -> Finding:
    topic, evidence = "Can the sampler be trusted?", ""
    if summary["log_evidence"] is not None:
        error = evidence_error(posterior)[0] if posterior else math.nan
        spread = "" if math.isnan(error) else f", with a Monte Carlo error of {error:.2f}"
        evidence = f"The log evidence is {summary['log_evidence']:.2f}{spread}."
        if posterior and isinstance(posterior.model, Measured):
            evidence += " It includes the measures' weighted likelihood; compare ranks runs by their returns."
    if summary["problems"]:
        return Finding(topic, "No", " ".join([*summary["problems"], evidence]), alarming=True)
    if all(not row["sd"] for row in summary["parameters"].values()):
        about_data = [note for note in (posterior.notes if posterior else ()) if isinstance(note, DataNote)]
        text = " ".join(["No figure here allows for uncertainty in the parameters.", *about_data])
        return Finding(topic, "A point estimate", text)
    caveats = list(summary["notes"])
    if not summary["diagnostics"].get("closing_check", True):
        caveats.append("No closing check has looked for posterior mass that it missed.")
    headline = "Yes, with a caveat" if caveats else "Yes"
    return Finding(topic, headline, " ".join(["It passed its own checks.", evidence, *caveats]))
