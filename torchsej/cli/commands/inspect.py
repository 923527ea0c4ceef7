"""`torchsej inspect`: how a file was understood, what looks wrong in it, and its summary statistics."""

import math
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.data import add_data_arguments, read_options

if TYPE_CHECKING:
    from torchsej.data.prices.returns import Reading


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)


def run(arguments: Namespace) -> dict[str, Any]:
    from torchsej.data.prices.returns import read_returns

    options = read_options(arguments)
    readings, found = read_returns(arguments.data, options)
    blocks = []
    for name, reading in readings.items():
        facts = ({"Ticker": name} if options.ticker else {}) | reading.facts
        blocks += [_aligned(facts), "\n".join(reading.notes), _aligned(_statistics(reading))]
    text = "\n\n".join(filter(None, blocks))
    encoding = sys.stdout.encoding or "utf-8"  # A column's name must not stop an ASCII terminal.
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for message in found:
        print(f"warning: {message}", file=sys.stderr)
    results = {name: _result(reading) for name, reading in readings.items()}
    return {"tickers": results, "warnings": found} if options.several_tickers else results.popitem()[1]


def _result(reading: "Reading") -> dict[str, Any]:
    from torchsej.data.prices.checks import day
    from torchsej.data.prices.statistics import summarize

    dates, values = reading.dates, reading.returns
    return {
        "observations": len(values),
        "first_date": day(dates[0]),
        "last_date": day(dates[-1]),
        "periods_per_year": reading.periods_per_year,
        "sum": float(values.sum()),
        **asdict(summarize(values)),
        "minimum": float(values.min()),
        "minimum_date": day(dates[values.argmin()]),
        "maximum": float(values.max()),
        "maximum_date": day(dates[values.argmax()]),
        "reading": reading.facts,
        "notes": reading.notes,
        "warnings": reading.warnings,
    }


def _aligned(rows: dict[str, str]) -> str:
    return "\n".join(f"{name:<20}{value}" for name, value in rows.items())


def _number(value: float, form: str) -> str:
    return "n/a" if math.isnan(value) else format(value, form)


def _statistics(reading: "Reading") -> dict[str, str]:
    from torchsej.data.prices.checks import day
    from torchsej.data.prices.statistics import summarize

    dates, values, periods = reading.dates, reading.returns, reading.periods_per_year
    found = summarize(values)
    yearly_sd = _number(found.sd * periods**0.5, ".2%")
    p_value = "< 0.001" if found.jarque_bera_p < 0.001 else f"= {_number(found.jarque_bera_p, '.3f')}"
    return {
        "Log returns": f"{len(values)}, from {day(dates[0])} to {day(dates[-1])}",
        "Sum": f"{values.sum():.6f}",
        "Mean": f"{found.mean:.6f} ({found.mean * periods:.2%} a year)",
        "Standard deviation": f"{_number(found.sd, '.6f')} ({yearly_sd} a year)",
        "Skewness": _number(found.skewness, ".3f"),
        "Kurtosis": f"{_number(found.kurtosis, '.3f')} (3 for a normal)",
        "Minimum": f"{values.min():.6f} on {day(dates[values.argmin()])}",
        "Maximum": f"{values.max():.6f} on {day(dates[values.argmax()])}",
        "Jarque-Bera": f"{_number(found.jarque_bera, '.1f')} (p {p_value})",
    }
