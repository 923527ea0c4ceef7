"""Option quotes as one tidy frame, from a file with a row per quote or with calls and puts side by side."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.cells import Table, is_blank
from torchsej.data.columns import holds
from torchsej.data.date_spellings import is_date
from torchsej.data.dates import read_dates
from torchsej.data.history import parse_period
from torchsej.data.names import words
from torchsej.data.numbers import read_numbers
from torchsej.data.options import ReadOptions
from torchsej.data.quote_columns import SIDES, find_columns, side
from torchsej.data.sources import Source, read_table

_COLUMNS = ["date", "maturity", "strike", "kind", "price", "bid", "ask", "spot", "rate", "dividend", "line"]
_PRICES = ("price", "bid", "ask")
_CONTRACT = re.compile(r"[A-Z^.\d]{1,7} *(\d\d)(\d\d)(\d\d)([CP])\d{8}")  # As in SPX200918C03400000.
_READ_OPTIONS = ("date_order", "decimal_mark", "separator", "encoding", "sheet")


def load_quotes(
    source: Source,
    *,
    date: Any = None,
    spot: float | None = None,
    rate_units: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Every quote of a file or DataFrame, usable or not, in the order of its lines.

    The columns are date, maturity (calendar days / 365), strike, kind ("call" or "put"), price, bid, ask,
    spot, rate, dividend (yearly decimals, taken to be continuously compounded) and line. What the file
    lacks is NaN: a chain of bids and asks has no price. `date` and `spot` stand in for missing columns.
    `rate_units` is "decimal" or "percent". `options` are date_order, decimal_mark, separator, encoding
    and sheet, as in `ReadOptions`.
    """
    if unknown := sorted(set(options) - set(_READ_OPTIONS)):
        raise ValueError(f"Unknown option {unknown[0]!r}. Choose from: {', '.join(_READ_OPTIONS)}.")
    if rate_units not in (None, "decimal", "percent"):
        raise ValueError(f"rate_units must be decimal or percent, not {rate_units!r}.")
    chosen = ReadOptions(**options)
    table = read_table(source, chosen)
    mark = chosen.decimal_mark
    strikes = _strikes(table, mark)
    dates, maturities = _dates_and_maturities(table, chosen, date)
    spots = _numbers(table, _column(table, "spot"), mark)
    shared = pd.DataFrame(
        {"date": dates, "maturity": maturities, "strike": strikes, "line": list(table.lines)}
    )
    shared["spot"] = spots if spot is None else np.where(np.isnan(spots), spot, spots)
    for field in ("rate", "dividend"):
        shared[field] = _rates(table, _column(table, field), mark, rate_units)
    quotes = _with_prices(table, shared, mark)
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return quotes.sort_values("line", kind="stable", ignore_index=True)[_COLUMNS]


def _lacking(table: Table, what: str, cure: str) -> ValueError:
    return ValueError(f"Found no {what} among the columns {table.labels(range(len(table.headers)))}. {cure}")


def _column(table: Table, field: str) -> int | None:
    """A field's column. Calls and puts side by side may each repeat it."""
    found = find_columns(table, field)
    if len({tuple(table.column(index)) for index in found}) > 1:
        raise ValueError(f"Several columns could hold the {field}: {table.labels(found)}. Keep one.")
    return found[0] if found else None


def _numbers(table: Table, index: int | None, mark: str | None) -> np.ndarray:
    if index is None:
        return np.full(len(table.rows), np.nan)
    numbers = read_numbers(table, index, mark)
    if numbers.percent:
        raise ValueError(f"The column {table.label(index)!r} has percent signs. Give plain amounts.")
    return numbers.values


def _require(table: Table, index: int, present: np.ndarray, what: str) -> None:
    if not present.all():
        raise table.fault(int(present.argmin()), index, f"is not {what}. Correct it or delete the row.")


def _strikes(table: Table, mark: str | None) -> np.ndarray:
    index = _column(table, "strike")
    if index is None:
        raise _lacking(table, "strikes", "Name their column 'strike'.")
    strikes = _numbers(table, index, mark)
    _require(table, index, strikes > 0, "a positive strike")
    return strikes


def _rates(table: Table, index: int | None, mark: str | None, units: str | None) -> np.ndarray:
    if index is None:
        return _numbers(table, None, mark)
    numbers = read_numbers(table, index, mark)
    headed = units is None and not {"%", "pct", "percent"}.isdisjoint(words(table.label(index)))
    if headed and table.origin.description.startswith("workbook") and not (numbers.values > 0.25).any():
        # A cell formatted as a percentage holds a decimal.
        raise ValueError(f'{table.label(index)!r} may hold decimals. Pass rate_units="percent" or "decimal".')
    if numbers.percent or headed or units == "percent":
        return numbers.values / 100
    if units is None and (large := np.abs(numbers.values) > 0.25).any():
        problem = (
            'is large for a yearly decimal. Write 1% as 0.01, or pass rate_units="percent" or "decimal".'
        )
        raise table.fault(int(large.argmax()), index, problem)
    return numbers.values


def _contracts(table: Table) -> list[re.Match[str]] | None:
    """The parts of every row's standard contract symbol, if there are such."""
    for index in find_columns(table, "symbol"):
        matches = [_CONTRACT.fullmatch(str(cell).strip()) for cell in table.column(index)]
        if all(matches):
            return [match for match in matches if match]
    return None


def _dates_and_maturities(table: Table, options: ReadOptions, date: Any) -> tuple[np.ndarray, np.ndarray]:
    quoted, expiry = _column(table, "date"), _column(table, "expiry")
    if expiry is not None and expiry in find_columns(table, "term") and not holds(table, expiry, is_date):
        is_term = holds(table, expiry, lambda cell: not re.match(r"\s*\d{5}", str(cell)))
        expiry = None if is_term else expiry
    # Read together, so that either column can settle the order of day and month for both.
    indices = [index for index in (quoted, expiry) if index is not None]
    days = {}
    if indices:
        read = read_dates(table, indices, options.date_order, years_ahead=30).local.astype("M8[D]")
        days = dict(zip(indices, read.reshape(len(indices), -1), strict=True))
    for index, values in days.items():
        _require(table, index, ~np.isnat(values), "a date")
    given = np.datetime64("NaT", "D") if date is None else parse_period(str(date), "date").astype("M8[D]")
    dates = np.full(len(table.rows), given) if quoted is None else days[quoted]

    if expiry is not None:
        expiries = days[expiry]
    elif (years := _years(table, options.decimal_mark)) is not None:
        return dates.astype("M8[us]"), years
    elif contracts := _contracts(table):
        expiries = np.array([f"20{match[1]}-{match[2]}-{match[3]}" for match in contracts], "M8[D]")
    else:
        raise _lacking(table, "expiries", "Name their column 'expiry', or give 'years' or 'days' to expiry.")
    if np.isnat(dates).any():
        raise _lacking(table, "date of the quotes", "Add a column 'date', or pass date=.")
    return dates.astype("M8[us]"), (expiries - dates).astype(int) / 365


def _years(table: Table, mark: str | None) -> np.ndarray | None:
    for field, per_year in (("years", 1), ("days", 365), ("term", 1)):
        if (index := _column(table, field)) is not None:
            values = _numbers(table, index, mark)
            _require(table, index, ~np.isnan(values), "a time to expiry")
            if field == "term" and (values.max() > 30 or (values.max() > 5 and (values % 1 == 0).all())):
                raise ValueError(f"{table.label(index)!r} may not be in years. Rename it 'days' or 'years'.")
            return values / per_year
    return None


def _kinds(table: Table) -> list[str] | None:
    index = _column(table, "kind")
    if index is None:
        contracts = _contracts(table)
        return [SIDES[match[4].lower()] for match in contracts] if contracts else None
    spellings = SIDES | {"ce": "call", "pe": "put"}
    kinds = [spellings.get("".join(words(str(cell))), "") for cell in table.column(index)]
    _require(table, index, np.array(kinds) != "", "call, put, C or P")
    return kinds


def _with_prices(table: Table, shared: pd.DataFrame, mark: str | None) -> pd.DataFrame:
    found = {field: find_columns(table, field) for field in _PRICES}
    every = [index for indices in found.values() for index in indices]
    if all(is_blank(cell) for index in every for cell in table.column(index)):
        raise _lacking(table, "prices", "Fill a column 'price', or 'bid' and 'ask'.")
    if max(map(len, found.values())) == 1 and (kinds := _kinds(table)):
        prices = {field: _numbers(table, next(iter(found[field]), None), mark) for field in _PRICES}
        return shared.assign(kind=kinds, **prices)
    sides = _sides(table, found, shared["strike"].to_numpy(), mark)
    halves = []
    for kind in ("call", "put"):
        columns = {field: next((i for i in found[field] if sides[i] == kind), None) for field in _PRICES}
        half = shared.assign(kind=kind, **{field: _numbers(table, i, mark) for field, i in columns.items()})
        halves.append(half.dropna(subset=list(_PRICES), how="all"))
    return pd.concat(halves)


def _sides(
    table: Table, found: dict[str, list[int]], strikes: np.ndarray, mark: str | None
) -> dict[int, str]:
    """Which price columns are the calls' and which the puts'."""
    sides: dict[int, str] = {}
    for field, indices in found.items():
        said = [side(table, index) for index in indices]
        if len(indices) > 2 or (len(indices) == 2 and said[0] == said[1] is not None):
            raise ValueError(f"Several columns could hold the {field}: {table.labels(indices)}. Keep one.")
        if len(indices) == 2:
            calls_first = said[0] == "call" or said[1] == "put"
            if not any(said):
                calls_first = _calls_come_first(table, indices, strikes, mark)
            said = ["call", "put"] if calls_first else ["put", "call"]
        for index, kind in zip(indices, said, strict=True):
            if kind is None:
                raise _lacking(table, "mark of calls and puts", "Add a column 'type' that says call or put.")
            sides[index] = kind
    return sides


def _calls_come_first(table: Table, pair: list[int], strikes: np.ndarray, mark: str | None) -> bool:
    """For two columns of one name: by a heading elsewhere, else as call minus put falls with the strike."""
    headings = [kind for index in range(len(table.headers)) if (kind := side(table, index))]
    if len(set(headings)) == 2:
        return headings[0] == "call"
    difference = _numbers(table, pair[0], mark) - _numbers(table, pair[1], mark)
    known = ~np.isnan(difference)
    if len(np.unique(strikes[known])) > 1:
        slope = np.polyfit(strikes[known], difference[known], 1)[0]
        if abs(slope) > 0.5:
            return bool(slope < 0)
    raise ValueError(
        f"Cannot tell calls from puts in {table.labels(pair)}. Put 'call' and 'put' in their names."
    )
