"""The positions of a file, with an account of its every row and column."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from torchsej.data.table.cells import list_names
from torchsej.messages import Flag, InputError

_MOST_SPANS = 8


@dataclass(frozen=True, repr=False)
class Positions:
    """What was read from a table of positions or contracts. Printing it gives the account in words.

    Attributes:
        table: by line, the `asset`, the `quantity` and the `amount` of money, both negative if short, and the
            `price`, `multiplier`, `currency` and `group`. An `option` has its underlying as the asset, a
            `kind`, a `strike`, an `expiry` or else `years`, an `exercise`, and a `settlement` at the "open"
            or the "close", and perhaps an `implied_volatility`, and a `payoff` with its `barrier` and
            `monitoring`. A forward, a swap or a future is an `option` of no kind. `date` is there if the
            source has several. What it lacks is missing.
        size: the column of `table` that the reader was asked for, "amount" or "quantity".
        columns: by meaning, the headers that were taken.
        ignored_columns: the other headers.
        ignored_rows: by line, what a row is that holds no position.
        unread: by line, the fault of a position that could not be read.
        row_word: what the source calls a line.
        notes: what else a reader of the results should know.
    """

    table: pd.DataFrame
    size: str
    columns: dict[str, str]
    ignored_columns: list[str]
    ignored_rows: dict[int, str]
    unread: dict[int, str]
    row_word: str
    notes: list[str]

    def amounts(self) -> dict[str, float]:
        """The money held in each asset. Refuses a book that has anything else, or several currencies."""
        table = self.table
        if len(options := table[table.option]):
            raise ValueError(
                f"In {self.row_word} {options.index[0]} there is an option, and a book's risk covers only "
                "linear positions. Value the options with `torchsej price --contracts`, and delete their "
                "rows here."
            )
        for line, cause in sorted(self.unread.items()):
            raise ValueError(f"In {self.row_word} {line}, {cause} Correct or delete that row.")
        if len(shares := table[table.amount.isna()]):
            label = self.columns["quantity"]
            raise InputError(
                f"Found no amounts of money for {list_names(list(shares.asset.unique()))}, only a quantity "
                f"in {label!r}. Add their market value or their price. If that column holds money, pass ",
                Flag("column", repr(label)),
                ".",
            )
        self.require_one(
            "currency", "Give their values in one currency, under a header such as 'Value (USD)'."
        )
        return table.amount.groupby(table.asset, sort=False).sum().to_dict()

    def require_one(self, name: str, cure: str) -> None:
        """Refuse positions that differ in a column of `table`."""
        if len(found := sorted(set(self.table[name]) - {""})) > 1:
            where = repr(self.columns[name]) if name == "currency" else "their underlying"
            raise ValueError(f"The positions differ in {where}: {list_names(found)}. {cure}")

    def summary(self) -> dict[str, Any]:
        """The account in JSON's types."""
        names = ("columns", "ignored_columns", "ignored_rows", "unread", "notes")
        total = {"rows": len(self.table), "sum_of": self.size, "sum": float(self.table[self.size].sum())}
        return total | {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        count, values = len(self.table), self.table[self.size]
        taken = ", ".join(f"{meaning} from {label!r}" for meaning, label in self.columns.items())
        unit = "".join(f" {x}" for x in sorted(set(self.table.currency) - {""})) * (self.size == "amount")
        total, short = (f"{x:z,.2f}".removesuffix(".00") for x in (values.sum(), values[values < 0].sum()))
        lines = [
            f"Columns: {taken}.",
            f"Read {count:,} row{'s' * (count != 1)}, whose {self.size} adds up to {total}{unit}"
            f"{f', with {short} short' * (short != '0')}.",
        ]
        if self.ignored_columns:
            lines.append(f"Ignored columns: {', '.join(map(repr, self.ignored_columns))}.")
        rows = self.ignored_rows | dict.fromkeys(self.unread, "unreadable")
        if listed := [
            f"{_spans([x for x in rows if rows[x] == why])} ({why})" for why in dict.fromkeys(rows.values())
        ]:
            lines.append(f"Ignored {self.row_word}s: {'; '.join(listed)}.")
        return "\n".join([*lines, *self.notes])


def _spans(lines: list[int]) -> str:
    """As in "1-3, 7"."""
    runs = [[line for _, line in run] for _, run in groupby(enumerate(sorted(lines)), lambda x: x[1] - x[0])]
    more = sum(map(len, runs[_MOST_SPANS:]))
    spans = (f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:_MOST_SPANS])
    return ", ".join(spans) + f" and {more:,} more" * bool(more)
