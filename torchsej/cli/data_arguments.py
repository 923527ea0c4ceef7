"""The arguments of every command that reads DATA."""

from dataclasses import fields

from jsonargparse import ArgumentParser, Namespace

from torchsej.data.options import ReadOptions


def _text(value: object) -> str:
    """Keep as text what a YAML file gives as a number or a date."""
    return str(value)


def add_data_arguments(parser: ArgumentParser) -> None:
    """Add the positional `data`, which a configuration file may supply instead, and a flag per option."""
    parser.add_argument(
        "data", nargs="?", type=_text, help="A CSV, TSV, xlsx or Parquet file, or sp500, nasdaq, vix or wti."
    )
    group = parser.add_argument_group("Reading the data")
    for option in fields(ReadOptions):
        choices = option.metadata["choices"]
        group.add_argument(
            f"--{option.name.replace('_', '-')}",
            type=float if option.name == "periods_per_year" else _text,
            default=option.default,
            metavar=f"{{{','.join(choices)}}}" if choices else option.name.split("_")[-1].upper(),
            help=option.metadata["help"],
        )


def read_options(arguments: Namespace) -> ReadOptions:
    """The reading options among parsed arguments."""
    return ReadOptions(**{option.name: arguments[option.name] for option in fields(ReadOptions)})
