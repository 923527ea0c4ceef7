"""The options of the reader, shared by `load_returns`, the command line and a run's configuration."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Real
from typing import Any, Self

from torchsej.data.split_list import parse_splits, splits_text
from torchsej.messages import Flag, InputError, Option

ALL_TICKERS = "all"
#: The further series that a model may observe, each of which is given as an option of this name.
MEASURES = ("implied", "realised")
COLUMN, TICKER = Flag("column"), Flag("ticker")


def _option(purpose: str, default: str | None = None, choices: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"help": purpose, "choices": choices})


@dataclass(kw_only=True)
class ReadOptions:
    """How to read a file. Whatever is left at None is worked out from the file."""

    start: str | None = _option("Date of the first return: 1980-01-03, 1980-01 or 1980.")
    end: str | None = _option("Date of the last return, inclusive: 2012-12-31, 2012-12 or 2012.")
    column: str | None = _option("Column to read. Otherwise the adjusted close, close, last or price.")
    ticker: str | list[str] | None = _option(  # noqa: RUF009
        "Asset to read, from a file of several. inspect and learn also take AAA,BBB or all."
    )
    date_column: str | None = _option("Column that holds the dates.")
    kind: str = _option("What the column holds.", "prices", ("prices", "log-returns", "simple-returns"))
    units: str | None = _option("Units of returns in the file.", choices=("decimal", "percent"))
    splits: Any = _option(  # noqa: RUF009
        "Share splits in unadjusted prices: 2020-08-31=4, 2020-08-31=3:2 or AAA:2020-08-31=1:10, with commas "
        "between several. none, or 2020-08-31=none, says that a large move is real."
    )
    date_order: str | None = _option("Order of day, month and year.", choices=("dmy", "mdy", "ymd"))
    decimal_mark: str | None = _option("Mark before the decimals.", choices=("point", "comma"))
    separator: str | None = _option("Character between the cells of a text file, or tab, or space.")
    encoding: str | None = _option("Encoding of a text file, such as cp1251.")
    sheet: str | None = _option("Name of the sheet in a workbook.")
    periods_per_year: float | None = _option("Returns in a year. Otherwise inferred from the dates.")

    def __post_init__(self) -> None:
        self.decimal_mark = {".": "point", ",": "comma"}.get(str(self.decimal_mark), self.decimal_mark)
        for option in fields(ReadOptions):
            value, choices = getattr(self, option.name), option.metadata["choices"]
            if value is None:
                setattr(self, option.name, option.default)
            elif choices and value not in choices:
                raise InputError(Option(option.name), f" must be one of {', '.join(choices)}, not {value!r}.")
            elif option.name == "splits":
                self.splits = splits_text(parse_splits(value))
            elif option.name == "ticker" and isinstance(value, Iterable) and not isinstance(value, str):
                self.ticker = list(map(str, value))
                if not self.ticker:
                    raise InputError(
                        Option("ticker"), f" must name at least one asset, or be {ALL_TICKERS!r}."
                    )
            elif option.name != "periods_per_year":
                # YAML reads 2012 as a number and 2012-12-31 as a date; pandas names a column by a tuple.
                words = value if isinstance(value, tuple) else (value,)
                setattr(self, option.name, " ".join(map(str, words)))
        periods = self.periods_per_year
        if periods is not None and not (isinstance(periods, Real) and 0 < float(periods) < math.inf):
            raise InputError(
                Option("periods_per_year"), f" must be a positive number such as 252, not {periods!r}."
            )
        if self.kind == "prices" and self.units == "percent":
            raise ValueError(
                "--units percent applies to returns. Add --kind simple-returns or --kind log-returns, "
                "or leave --units out for prices."
            )

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> Self:
        """The options among other settings, such as those of a run or of a command."""
        return cls(**{x.name: settings[x.name] for x in fields(cls) if x.name in settings})

    def given(self) -> dict[str, Any]:
        """Those that are not left at None, by name."""
        return {name: x for name, x in asdict(self).items() if x is not None}

    def changed(self, changes: Mapping[str, Any], last: Any = None) -> Self:
        """These options of a run, with the `changes` of an update. Its splits are added to the run's.

        The run's "none" was said of the returns up to its `last` date, so a later split still stops the read.
        """
        splits = [
            replace(split, day=str(last)[:10]) if split.day is None and last is not None else split
            for split in parse_splits(self.splits)
        ]
        splits += parse_splits(changes.get("splits"))
        return replace(self, **{**changes, "splits": splits_text(splits)})

    @property
    def several_tickers(self) -> bool:
        """Whether the result is a table with a column per ticker, even if it turns out to have one."""
        return isinstance(self.ticker, list) or self.ticker == ALL_TICKERS
