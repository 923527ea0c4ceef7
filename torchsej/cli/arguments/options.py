"""The arguments that `price`, `calibrate` and `risk` share."""

from dataclasses import fields
from typing import Any

from jsonargparse import Namespace

from torchsej.data.read_options import ReadOptions
from torchsej.messages import Option

READING = ("date_order", "decimal_mark", "separator", "encoding", "sheet")


def add_reading_arguments(group: Any) -> None:
    """Add the flags for a file of quotes or positions, which a file of prices has too."""
    for option in (option for option in fields(ReadOptions) if option.name in READING):
        group.add_argument(Option(option.name).flag, type=str | None, help=option.metadata["help"])


def add_date_arguments(group: Any) -> None:
    group.add_argument(
        "--calendar",
        type=str | None,
        help="The exchange on whose trading days variance accrues, or 24/7. Otherwise XNYS.",
    )
    group.add_argument(
        "--cash-dividends", type=str, nargs="+", help="By ex-dividend date, as in 2021-03-19=1.25."
    )


def cash_dividends(arguments: Namespace) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for word in arguments.cash_dividends or ():
        day, _, amount = word.partition("=")
        try:
            amounts[day] = amounts.get(day, 0.0) + float(amount)
        except ValueError:
            raise ValueError(f"Write a cash dividend as 2021-03-19=1.25, not {word!r}.") from None
    return amounts
