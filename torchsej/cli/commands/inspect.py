"""`torchsej inspect`: how a file was understood, what looks wrong in it, and its summary statistics."""

import math
import sys
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.data import add_data_arguments, read_options


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)


def run(arguments: Namespace) -> dict[str, Any]:
    from torchsej.data.prices.returns import read_returns
    from torchsej.data.prices.statistics import summarize

    options = read_options(arguments)
    readings, found = read_returns(arguments.data, options)
    blocks, results = [], {}
    for name, reading in readings.items():
        figures, facts = summarize(reading), ({"Ticker": name} if options.ticker else {}) | reading.facts
        blocks += [_aligned(facts), "\n".join(reading.notes), _aligned(_statistics(figures))]
        results[name] = figures | {"reading": reading.facts, "notes": reading.notes}
        results[name]["warnings"] = reading.warnings
    print(*filter(None, blocks), sep="\n\n", flush=True)
    for message in found:
        print(f"warning: {message}", file=sys.stderr)
    return {"tickers": results, "warnings": found} if options.several_tickers else results.popitem()[1]


def _aligned(rows: dict[str, str]) -> str:
    return "\n".join(f"{name:<20}{value}" for name, value in rows.items())


def _number(value: float, form: str) -> str:
    return "n/a" if math.isnan(value) else format(value, form)


def _statistics(found: dict[str, Any]) -> dict[str, str]:
    mean, sd, p, periods = (found[name] for name in ("mean", "sd", "jarque_bera_p", "periods_per_year"))
    p_value = "< 0.001" if p < 0.001 else f"= {_number(p, '.3f')}"
    return {
        "Log returns": f"{found['observations']}, from {found['first_date']} to {found['last_date']}",
        "Sum": f"{found['sum']:.6f}",
        "Mean": f"{mean:.6f} ({mean * periods:.2%} a year)",
        "Standard deviation": f"{_number(sd, '.6f')} ({_number(sd * periods**0.5, '.2%')} a year)",
        "Skewness": _number(found["skewness"], ".3f"),
        "Kurtosis": f"{_number(found['kurtosis'], '.3f')} (3 for a normal)",
        "Minimum": f"{found['minimum']:.6f} on {found['minimum_date']}",
        "Maximum": f"{found['maximum']:.6f} on {found['maximum_date']}",
        "Jarque-Bera": f"{_number(found['jarque_bera'], '.1f')} (p {p_value})",
    }
