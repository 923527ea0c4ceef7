"""The arguments of every command that reads DATA."""

from argparse import Action
from dataclasses import fields
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.data.read_options import MEASURES, ReadOptions


class _Text:
    """An argument type that keeps as text what a YAML file gives as a number or a date."""

    def __call__(self, value: object) -> str:
        return str(value)

    def __repr__(self) -> str:
        return "text"


class _Tickers(_Text):
    """One ticker, or a list of them, which the command line separates by commas."""

    def __call__(self, value: object) -> Any:
        names = value if isinstance(value, list) else str(value).split(",")
        names = [str(name).strip() for name in names]
        return names[0] if len(names) == 1 else names


class _Splits(_Text):
    """Splits as text, which a configuration file may also give as a mapping or a list."""

    def __call__(self, value: object) -> Any:
        return value if isinstance(value, str) else ReadOptions(splits=value).splits


class _Extend(Action):
    """A flag that is given again adds to its text, after a comma."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        setattr(namespace, self.dest, ",".join(filter(None, [getattr(namespace, self.dest, None), values])))


class _StoreIfGiven(Action):
    """argparse stores None for an absent positional, which would erase what a configuration file gave."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if values is not None:
            setattr(namespace, self.dest, values)


def add_data_arguments(parser: ArgumentParser) -> None:
    """Add the positional `data`, which a configuration file may supply instead, and a flag per option."""
    sources = "A CSV, TSV, xlsx or Parquet file, or sp500, nasdaq, vix or wti."
    parser.add_argument("data", nargs="?", type=_Text(), action=_StoreIfGiven, help=sources)
    group = parser.add_argument_group("Reading the data")
    types = {"periods_per_year": float, "ticker": _Tickers(), "splits": _Splits()}
    for option in fields(ReadOptions):
        choices = option.metadata["choices"]
        group.add_argument(
            f"--{option.name.replace('_', '-')}",
            action=_Extend if option.name == "splits" else "store",
            type=types.get(option.name, _Text()),
            default=option.default,
            metavar=f"{{{','.join(choices)}}}" if choices else None,
            help=option.metadata["help"],
        )


def add_measure_arguments(parser: ArgumentParser, otherwise: str = "") -> None:
    """Add a flag for each series that a model can observe beside the returns."""
    group, where = parser.add_argument_group("Further series"), "a file, FILE:COLUMN, or a column of DATA"
    helps = {
        "implied": f"An implied volatility such as the VIX, in percent or decimals: {where}.",
        "realised": f"Each period's realised variance: {where}; or range, for the highs and lows in DATA.",
    }
    for name, text in helps.items():
        group.add_argument(f"--{name}", type=_Text(), help=f"{text} {otherwise}".strip())


def given_measures(arguments: Namespace) -> dict[str, Any]:
    """The sources of those series among parsed arguments."""
    return {name: arguments[name] for name in MEASURES if arguments.get(name) is not None}


def read_options(arguments: Namespace) -> ReadOptions:
    """The reading options among parsed arguments."""
    return ReadOptions.among(vars(arguments))
