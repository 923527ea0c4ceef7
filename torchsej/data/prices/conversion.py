"""Turn prices or returns into decimal log returns, refusing values of another kind than declared."""

from dataclasses import replace

import numpy as np

from torchsej.data.prices.checks import looks_like_percent, looks_like_prices, typical_size
from torchsej.data.prices.history import DatedColumn
from torchsej.data.read_options import ReadOptions
from torchsej.data.table import names
from torchsej.data.table.cells import Table, is_blank, list_lines

# A yearly volatility of 1.2 is that of a wild asset in decimals, and of a very calm one in percent.
_UNITS_DIVIDE = 1.2
_CRSP_NAMES = {"prc", "altprc", "dlyprc", "mthprc", "permno", "permco"}


def log_returns(
    table: Table, history: DatedColumn, options: ReadOptions, periods_per_year: float
) -> np.ndarray:
    """One return a value, or one fewer for prices."""
    if options.kind == "prices":
        history = _with_midpoints(table, history)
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


def _with_midpoints(table: Table, history: DatedColumn) -> DatedColumn:
    """On a day without trades, CRSP gives the midpoint of bid and ask, with a minus sign to mark it."""
    marked, prices = history.positions[history.values < 0].tolist(), np.abs(history.values)
    if not marked or history.percent_signs:
        return history
    labels = [table.label(index) for index in range(len(table.headers))]
    from_crsp = any("".join(names.words(label)) in _CRSP_NAMES for label in labels)
    volumes = [table.column(index) for index, label in enumerate(labels) if names.names_volume(label)]
    idle = [np.array([is_blank(cell) or not str(cell).strip("0., ") for cell in cells]) for cells in volumes]
    untraded = any(days[marked].all() and not days.all() for days in idle)
    # The sizes of returns change by about their own size from day to day, and prices by far less.
    steady = np.median(np.abs(np.diff(prices))) < 0.3 * np.median(prices)
    if not (steady and (from_crsp or untraded)):
        return history
    where = list_lines(table.origin, sorted(table.lines[position] for position in marked))
    table.warnings.append(
        f"Negative prices in {labels[history.column]!r} were read without their sign, which in CRSP's files "
        f"marks the midpoint of bid and ask on a day without trades: {where}."
    )
    return replace(history, values=prices)


def _check_prices(table: Table, history: DatedColumn) -> None:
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


def _check_kind(table: Table, history: DatedColumn, options: ReadOptions) -> None:
    values, label = history.values, table.label(history.column)
    # A few gains in percent are as large as prices, but not as steady.
    steady = len(values) > 1 and np.abs(np.diff(values)).max() < 0.1 * values.min()
    scale = 1 if options.units != "percent" or steady else 100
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


def _check_units(table: Table, history: DatedColumn, options: ReadOptions, periods_per_year: float) -> None:
    values, label = history.values, table.label(history.column)
    typical = f"a typical one has size {typical_size(values):.3g}"
    volatility = float(np.sqrt(np.mean(np.minimum(np.abs(values), 1e6) ** 2) * periods_per_year))
    headed = not {"%", "percent"}.isdisjoint(names.words(label))
    if options.units != "percent":
        if history.percent_signs or looks_like_percent(values, periods_per_year):
            reason = "they have percent signs" if history.percent_signs else typical
            raise ValueError(f"The returns in {label!r} look like percent: {reason}. Pass --units percent.")
        # A crash alone does not raise the doubt: the typical move, 0.67 sd for a normal, must be large too.
        usual = min(volatility, 2 * typical_size(values) * periods_per_year**0.5)
        if options.units is None and usual > _UNITS_DIVIDE * (1 + 3 / len(values)):
            raise ValueError(
                f"The returns in {label!r} have a yearly volatility of {volatility:.0%} as decimals, "
                f"and of {volatility / 100:.1%} as percent. Pass --units decimal or --units percent."
            )
        if options.units is None and headed:
            table.warnings.append(f"{label!r} was read as decimals. If 1 means 1%, pass --units percent.")
        return
    if looks_like_percent(values / 100, periods_per_year):
        raise ValueError(f"The values in {label!r} are too large for returns in percent: {typical}.")
    if history.percent_signs or len(values) < 10 or volatility == 0 or volatility > 2:
        return
    doubt = (
        f"The returns in {label!r} look like decimals: as percent, their yearly volatility is only "
        f"{volatility:.2g}%. Leave out --units percent"
    )
    if volatility < _UNITS_DIVIDE and not headed:
        raise ValueError(f"{doubt}; if they really are that calm, divide them by 100 first.")
    table.warnings.append(f"{doubt} if 0.01 means 1%.")
