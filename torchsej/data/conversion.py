"""Turn prices or returns into decimal log returns, refusing values of another kind than declared."""

import numpy as np

from torchsej.data import names
from torchsej.data.cells import Table
from torchsej.data.checks import looks_like_percent, looks_like_prices, typical_size
from torchsej.data.history import History
from torchsej.data.options import ReadOptions


def log_returns(table: Table, history: History, options: ReadOptions, periods_per_year: float) -> np.ndarray:
    """One return a value, or one fewer for prices."""
    if options.kind == "prices":
        _check_prices(table, history)
        return np.diff(np.log(history.values))
    values = history.values / 100 if options.units == "percent" else history.values
    _check_kind(table, history, options)
    _check_units(table, history, options, periods_per_year)
    if options.kind == "log-returns":
        return values
    if (ruin := values <= -1).any():
        problem = "is a loss of 100% or more, which no simple return can be. Check it, --kind and --units."
        raise table.fault(history.positions[ruin.argmax()], history.column, problem)
    return np.log1p(values)


def _check_prices(table: Table, history: History) -> None:
    values, label = history.values, table.label(history.column)
    negative = values < 0
    changes_sign = (negative[1:] != negative[:-1]).sum()
    near_zero = negative.any() and np.abs(values).max() < 0.5 and values.max() < -5 * values.min()
    if history.percent_signs or near_zero or changes_sign > max(2, 0.2 * len(values)):
        reason = "percent signs" if history.percent_signs else "negative values"
        first = history.positions[negative.argmax()]
        raise ValueError(
            f"The column {label!r} has {reason} (see {table.place(first)}), so it looks like returns, not "
            "prices. Pass --kind simple-returns or --kind log-returns, and --units percent if 1 means 1%."
        )
    if (wrong := values <= 0).any():
        problem = "is a zero or negative price, which has no log return. Correct or empty it, or leave it out"
        raise table.fault(
            history.positions[wrong.argmax()], history.column, f"{problem} with --start or --end."
        )
    if len(values) >= 30 and abs(values.mean() - 1) < 0.02 and np.diff(values).var() > 1.5 * values.var():
        table.warnings.append(
            f"The column {label!r} scatters around 1 like gross returns. If it holds those, subtract 1 and "
            "pass --kind simple-returns."
        )


def _check_kind(table: Table, history: History, options: ReadOptions) -> None:
    values, label = history.values, table.label(history.column)
    # A few gains in percent are as large as prices, but not as steady.
    steady = len(values) > 1 and np.abs(np.diff(values)).max() < 0.1 * values.min()
    scale = 1 if options.units == "decimal" or steady else 100
    if not history.percent_signs and looks_like_prices(values / scale):
        raise ValueError(
            f"The column {label!r} looks like prices or gross returns, not {options.kind}: its values "
            f"are all positive, around {typical_size(values):.4g}. For prices, leave out --kind and --units."
        )
    said = set(names.words(label))
    named = "log" if said & {"log", "logret", "logreturn", "ln"} else "simple" if "simple" in said else None
    if named and options.kind != f"{named}-returns":
        raise ValueError(
            f"The column {label!r} says that it holds {named} returns. Pass --kind {named}-returns."
        )


def _check_units(table: Table, history: History, options: ReadOptions, periods_per_year: float) -> None:
    values, label = history.values, table.label(history.column)
    typical = f"a typical one has size {typical_size(values):.3g}"
    if options.units == "decimal":
        if history.percent_signs or looks_like_percent(values, periods_per_year):
            reason = "they have percent signs" if history.percent_signs else typical
            raise ValueError(f"The returns in {label!r} look like percent: {reason}. Pass --units percent.")
        return
    if looks_like_percent(values / 100, periods_per_year):
        raise ValueError(f"The values in {label!r} are too large for returns in percent: {typical}.")
    volatility = float(np.sqrt(np.mean(values**2) * periods_per_year))  # In percent.
    if history.percent_signs or len(values) < 10 or volatility == 0 or volatility > 2:
        return
    doubt = (
        f"The returns in {label!r} look like decimals: as percent, their yearly volatility is only "
        f"{volatility:.2g}%. Leave out --units percent"
    )
    if volatility < 1.2:
        raise ValueError(f"{doubt}; if they really are that calm, divide them by 100 first.")
    table.warnings.append(f"{doubt} if 0.01 means 1%.")
