"""Record which file a run's returns came from, and read the later returns for an update. Loads no torch."""

import warnings
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsej.data.options import ReadOptions
from torchsej.filters.reading import read_for

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model


def source_settings(data: str, options: ReadOptions) -> dict[str, Any]:
    """Where the returns are from, and how they are read, in the form that a config takes."""
    from torchsej.data.builtin import NAMES

    reading = {name: value for name, value in asdict(options).items() if value is not None}
    return {"data": data if data in NAMES else str(Path(data).expanduser().resolve()), **reading}


def read_later(
    known: "pd.Series", data: str, config: dict[str, Any], changes: dict[str, Any], model: "Model"
) -> tuple["pd.Series", dict[str, Any], "pd.Series"]:
    """The returns in `data` that follow a run's, read with its own options but for any `changes`.

    Also gives the settings that read the whole longer series from `data`, or none if it is not all there,
    and all that was read.
    """
    if changes.get("periods_per_year", config["periods_per_year"]) != config["periods_per_year"]:
        raise ValueError(f"The run has {config['periods_per_year']:g} periods a year, and keeps them.")
    kept: dict[str, Any] = {
        option.name: config[option.name]
        for option in fields(ReadOptions)
        if option.name in config.keys() - {"end"}
    }
    options = ReadOptions(**kept | changes)
    later, given = _later(known, data, options, model)
    first, last = known.index[0], (later if len(later) else known).index[-1]
    options = replace(options, start=f"{first:%Y-%m-%d}", end=f"{last:%Y-%m-%d}")
    return later, source_settings(data, options) if given.index[0] <= first else {}, given


def _later(
    known: "pd.Series", data: str, options: ReadOptions, model: "Model"
) -> tuple["pd.Series", "pd.Series"]:
    """The returns that follow the run's, and all those in `data`."""
    import pandas as pd

    from torchsej.data.builtin import NAMES
    from torchsej.data.history import read_history
    from torchsej.data.sources import read_table
    from torchsej.filters.continuation import OVERLAP_CURE, later_returns

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data begin on")
        given = read_for(model, data, options)
    # A file's first price has no return, but shows for certain whether the first return follows the run's.
    from_prices = model.observed is None and options.kind == "prices" and str(data).lower() not in NAMES
    if given.index[0] > known.index[-1] and from_prices:
        dates = pd.DatetimeIndex(read_history(read_table(data, options), options).dates)
        if (before := dates[dates < given.index[0]][-1]) != known.index[-1]:
            raise ValueError(
                f"Days are missing: the run ends on {known.index[-1]:%Y-%m-%d}, but the first return in "
                f"{data} is from {before:%Y-%m-%d} to {given.index[0]:%Y-%m-%d}. {OVERLAP_CURE}"
            )
        return later_returns(known, pd.concat([known[-1:], given]), model), given
    return later_returns(known, given, model), given
