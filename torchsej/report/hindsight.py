"""The smoothed states that the report shows.

Smoothing a long series would be most of a day's update, though a new return changes only the last months.
So the table is kept in a file, its end is smoothed again on each update, and the whole of it now and then.
"""

import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as arrow

from torchsej import __version__
from torchsej.files import atomic_write
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.smoothed import Smoother

#: The smoothed paths have about so many dates in all, within bounds on their number.
_PATH_DATES, _FEWEST_PATHS, _MOST_PATHS = 100_000, 40, 100
#: Their filters have the sampler's particles, within these bounds.
_FEWEST_PARTICLES, _MOST_PARTICLES = 64, 128
#: Without the kernel, a longer run would wait too long for them.
_MOST_TORCH_PERIODS = 300
#: A kept table serves for so many further periods. The last `_END` are smoothed again, by filters that start
#: `_LEAD` periods earlier, so that they have forgotten their start.
_KEPT_FOR, _END, _LEAD = 64, 192, 128
_SHORTEST_KEPT = 2 * (_END + _LEAD)
_TOLD_BY_VOLATILITY = ("log_variance", "variance", "v1")


def path_count(posterior: PosteriorData) -> int:
    return min(max(_PATH_DATES // len(posterior.returns), _FEWEST_PATHS), _MOST_PATHS)


def hindsight(posterior: PosteriorData, engine: str, kept: Path | None) -> pd.DataFrame | None:
    """By date, the mean and band of each lasting state, and the chance of a `jump` or of a `large_jump`.

    `kept` is a file for the table, and needs a stationary model. None if the states cannot be smoothed.
    """
    returns = posterior.returns
    if kept is None or len(returns) < _SHORTEST_KEPT:
        return _smoothed(posterior, engine, len(returns))
    earlier = _read(kept, returns)
    if earlier is not None and len(earlier) < len(returns):
        end = _smoothed(posterior, engine, _END + _LEAD)
        if end is not None and end.columns.equals(earlier.columns):
            return pd.concat([earlier.iloc[: len(returns) - _END], end.iloc[_LEAD:]])
    if (table := _smoothed(posterior, engine, len(returns))) is not None:
        columns = arrow.table({name: x.to_numpy() for name, x in table.items()}, metadata=_seal(returns))
        options = arrow.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with atomic_write(kept) as file, arrow.ipc.new_stream(file, columns.schema, options=options) as out:
            out.write_table(columns)
    return table


def _read(path: Path, returns: pd.Series) -> pd.DataFrame | None:
    """The kept table, if it is of all these returns but the last few."""
    with suppress(OSError, arrow.ArrowException):
        columns = arrow.ipc.open_stream(path.read_bytes()).read_all()
        known = returns.iloc[: len(columns)]
        if len(returns) - len(columns) < _KEPT_FOR and columns.schema.metadata == _seal(known):
            return pd.DataFrame({x: columns[x].to_numpy() for x in columns.column_names}, known.index)
    return None


def _seal(returns: pd.Series) -> dict[bytes, bytes]:
    return {b"of": f"{__version__} {zlib.crc32(returns.to_numpy().tobytes())}".encode()}


def _smoothed(posterior: PosteriorData, engine: str, last: int) -> pd.DataFrame | None:
    """The table of the `last` periods, from those alone."""
    particles = min(max(posterior.state.log_weights.shape[1], _FEWEST_PARTICLES), _MOST_PARTICLES)
    smoother = Smoother(
        posterior, path_count(posterior), particles, 0, engine, posterior.returns.iloc[-last:]
    )
    if not smoother.fused and last > _MOST_TORCH_PERIODS:
        return None
    try:
        smoothed = smoother.run()
    except ValueError:  # no filter of so few particles got through the series
        return None
    hidden = _TOLD_BY_VOLATILITY if "volatility_mean" in smoothed else ()
    table = {
        column: values
        for column, values in smoothed.items()
        if column.endswith(("_mean", "_q05", "_q95"))
        and not (column.startswith("jump") or column.rpartition("_")[0] in hidden)
    }
    if smoothed.jump_probability is not None:
        table["jump" if "jump_probability" in smoothed.paths else "large_jump"] = smoothed.jump_probability
    return pd.DataFrame(table, smoothed.index).clip(-1e30, 1e30).astype(np.float32)
