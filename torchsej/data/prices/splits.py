"""Adjust returns for share splits, once, and stop at a split that nobody declared.

A split of q new shares for each old one lowers the unadjusted log price by log q. Whether prices are
adjusted already is decided from their own move on that day. The columns' names decide only for a split that
is too small to tell from an ordinary move.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from torchsej.data.prices.checks import typical_size
from torchsej.data.prices.history import DatedColumn
from torchsej.data.prices.split_columns import listed_splits, split_column
from torchsej.data.read_options import ReadOptions
from torchsej.data.split_list import Split, parse_splits
from torchsej.data.table import names
from torchsej.data.table.cells import Table
from torchsej.data.table.wide import same_name
from torchsej.dates import day

_USUAL = np.array([1.5, 2, 2.5, *range(3, 11), 12, 15, 20, 25, 30, 35, 40, 50, 60, 75, 100, 150, 200, 1000])
_LARGE = 0.3  # The least log move that can be a 3-for-2 split, which is 0.405 plus the day's own return.
# In standard deviations of the surrounding returns. WTI's fall of 17 January 1991 is 5.8, and the VIX's rises
# reach 10, so a rise must be twice as far out. So must a move of a market that never closes: it lists no
# shares, and its crashes are deep.
_FAR = 6.5
# The log likelihood ratios at which a return overrules a column's name, which says adjusted or says nothing.
_SHOWN, _ABSENT = 12, -4
_NEIGHBOURS = 5  # On each side. A crash has large neighbours, and a split does not.
_FEW_RETURNS = 10
_MOST_SUSPECTS = 50
_SHARE_VOLATILITY = 0.3  # Per year. Assumed where the returns are too few, as in an evening's update.


@dataclass(frozen=True)
class Moves:
    """Log returns [T], each of the time after its entry in `starts` and up to its entry in `ends`."""

    starts: np.ndarray
    ends: np.ndarray
    returns: np.ndarray
    periods_per_year: float

    def on(self, date: str) -> int | None:
        """The return that takes in the opening of a day, if any does."""
        at = int(np.searchsorted(self.ends, time := np.datetime64(date)))
        return at if at < len(self.ends) and self.starts[at] < time else None

    def spread(self, at: int) -> float:
        """The standard deviation of an ordinary move at one position, going by the other returns.

        Another large move the same way may be another split, and is left out. One that goes back is not, so
        a mistyped price is never far out.
        """
        positions = np.arange(len(self.returns))
        others = (positions != at) & (self.returns * np.sign(self.returns[at]) < _LARGE)
        near = self.returns[others & (np.abs(positions - at) <= _NEIGHBOURS)]
        usual = 1.5 * typical_size(self.returns[others])  # The median size is 0.67 sd for a normal.
        if np.count_nonzero(self.returns[others]) < _FEW_RETURNS:
            usual = max(usual, _SHARE_VOLATILITY / self.periods_per_year**0.5)
        # A return may span a gap in the data, and a split falls between two days even among intraday bars.
        days = (self.ends[at] - self.starts[at]) / np.timedelta64(1, "D")
        periods = max(1, (days - 7) / 365 * self.periods_per_year, self.periods_per_year / 365 / 4)
        local = ((near**2).sum() + (2 * _NEIGHBOURS - near.size) * usual**2) / (2 * _NEIGHBOURS)
        return math.sqrt(max(usual**2, local) * periods)


def adjusted_for_splits(
    table: Table,
    history: DatedColumn,
    moves: Moves,
    options: ReadOptions,
    asset: str | None,
    assets: Collection[str],
) -> np.ndarray:
    """The returns without the splits that the user and the table declare. Says in the table what was done.

    `asset` is this one's name among the `assets` that are read together, or None if the table gives none.
    """
    label, prices = table.label(history.column), options.kind == "prices"
    given, unclaimed = _entries_for(asset, assets, options)
    column = split_column(table, history.column) if prices else None
    listed = {} if column is None else listed_splits(table, column, history, options)
    declared = {x.day: x.ratio for x in given if x.day and not x.and_before}
    # Yahoo's Close is adjusted for the "Stock Splits" beside it, though not for dividends.
    yahoo = column is not None and {"stock", "splits"} <= set(names.words(table.label(column)))
    adjusted = names.names_adjusted(table.headers[history.column]) or yahoo

    ratios = _by_position(moves, {x.day: x.ratio for x in unclaimed if x.day})
    for at, ratio in ratios.items():
        if _shows(moves, at, ratio) is None:
            raise ValueError(
                f"The prices cannot show whether the split of {day(moves.ends[at])} is this asset's. "
                "Put its ticker before the date in --splits, or for a file of one asset leave it out."
            )
    ratios = {at: ratio for at, ratio in ratios.items() if _shows(moves, at, ratio)}
    for at, ratio in _by_position(moves, listed).items():
        ratios[at] = 1 / ratio if _shows(moves, at, 1 / ratio) else ratio
    own = _by_position(moves, declared)
    ratios = {at: ratio for at, ratio in sorted((ratios | own).items()) if ratio != 1}
    shown = {at: _shows(moves, at, ratio) for at, ratio in ratios.items()}
    plain = [x for x in shown.values() if x is not None]
    returns = moves.returns.copy()
    for at, ratio in ratios.items():
        split = f"{_worded(ratio)} split of {day(moves.ends[at])}"
        if shown[at] or (shown[at] is None and (any(plain) if plain else not adjusted)):
            returns[at] += math.log(ratio)
            table.notes.append(f"Adjusted for the {split}.")
        else:
            said = table.warnings if at in own and not adjusted else table.notes
            said.append(f"{label!r} was taken to be adjusted already for the {split}.")

    real = np.isin(np.arange(len(returns)), [at for at, ratio in own.items() if ratio == 1])
    for entry in given:
        if entry.and_before:
            real |= True if entry.day is None else moves.ends < np.datetime64(entry.day) + 1
    prefix = f"{asset}:" if asset and (len(assets) > 1 or options.ticker) else ""
    table.warnings += _check_moves(
        replace(moves, returns=returns), real, ratios, prices and not adjusted, prefix
    )
    return returns


def _entries_for(
    asset: str | None, assets: Collection[str], options: ReadOptions
) -> tuple[list[Split], list[Split]]:
    """The user's entries that are about an asset, and the splits that only its prices can claim for it."""
    own, unclaimed = [], []
    for split in parse_splits(options.splits):
        if split.ticker and asset:
            own += [split] * (same_name(split.ticker, assets) == asset)
        elif split.ratio == 1 or (not split.ticker and len(assets) == 1):
            own.append(split)
        else:
            unclaimed.append(split)
    return own, unclaimed


def _by_position(moves: Moves, ratios: dict[str, float]) -> dict[int, float]:
    """The ratio within each return. A month can hold two splits."""
    found: dict[int, float] = {}
    for date, ratio in ratios.items():
        if (at := moves.on(date)) is not None:
            found[at] = found.get(at, 1) * ratio
    return found


def _shows(moves: Moves, at: int, ratio: float) -> bool | None:
    """Whether a return holds a split of this ratio, or None if the split is too small to tell."""
    move, size = moves.returns[at], math.log(ratio)
    evidence = (move**2 - (move + size) ** 2) / (2 * moves.spread(at) ** 2)
    if abs(move + size) < abs(size) and evidence > _SHOWN:
        return True
    return False if evidence < _ABSENT else None


def _check_moves(
    moves: Moves, real: np.ndarray, declared: dict[int, float], stops: bool, prefix: str
) -> list[str]:
    """Warnings of moves that look like a split or a mistyped price. If `stops`, a far one is an error."""
    sizes, found = np.abs(moves.returns), []
    least = max(0.38, 10 * typical_size(moves.returns) * (len(sizes) > 2))
    never_closes = moves.periods_per_year % 365 == 0
    suspects = np.flatnonzero((sizes > _LARGE) & ~real)
    for at in sorted(suspects[np.argsort(-sizes[suspects])[:_MOST_SUSPECTS]].tolist()):
        misses, spread = np.abs(np.log(_USUAL) - sizes[at]), moves.spread(at)
        usual, miss = float(_USUAL[misses.argmin()]), misses.min()
        ratio = usual if moves.returns[at] < 0 else 1 / usual
        date = str(moves.ends[at].astype("M8[D]"))
        move = f"On {day(moves.ends[at])} the log return is {moves.returns[at]:+.2f}"
        cure = f"--splits {prefix}{date}={_worded(ratio).removesuffix('-for-1').replace('-for-', ':')}"
        outlying = stops and sizes[at] > _FAR * spread * (2 if never_closes or ratio < 1 else 1)
        matches = miss < max(min(0.1 * math.log(usual), 0.15), 3 * spread)
        if outlying and at in declared:
            raise ValueError(
                f"{move}, although a {_worded(declared[at])} split is declared. Correct its ratio with "
                "--splits, which counts new shares for each old one. If the move is real, add --splits none."
            )
        if outlying and matches:
            raise ValueError(
                f"{move}, as after an unadjusted {_worded(ratio)} split. If it was one, pass {cure} or use "
                f"adjusted prices. If the move is real, pass --splits {prefix}{date}=none, or --splits none."
            )
        if sizes[at] > least and (
            miss < (0.025 if usual == 1.5 else 0.07) or (stops and matches and ratio > 1)
        ):
            found.append(
                f"{move}, as after an unadjusted {_worded(ratio)} split. If it was one, pass {cure}."
            )
        elif outlying or sizes[at] > max(least, math.log(3)):
            found.append(f"{move}, far outside the rest. Check for a mistyped price or an unadjusted split.")
    return found[:5]


def _worded(ratio: float) -> str:
    """As in 4-for-1, 3-for-2 or 1-for-10."""
    fraction = Fraction(max(ratio, 1 / ratio)).limit_denominator(20)
    exact = math.isclose(fraction, max(ratio, 1 / ratio), rel_tol=1e-4)
    more, fewer = fraction.as_integer_ratio() if exact else (f"{max(ratio, 1 / ratio):.6g}", 1)
    return f"{more}-for-{fewer}" if ratio > 1 else f"{fewer}-for-{more}"
