"""The columns that a model names, such as its covariates, by date and as they stand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsej.data.prices.builtin import NAMES
from torchsej.data.prices.frequency import infer_frequency
from torchsej.data.prices.history import dated_rows, first_of_each_date
from torchsej.data.prices.returns import Reading
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.columns import date_column
from torchsej.data.table.numbers import read_numbers
from torchsej.data.table.sources import read_table
from torchsej.messages import DataNote
from torchsej.spelling import require_known


def read_columns(source: str, names: Sequence[str], options: ReadOptions) -> Reading:
    """A reading whose `returns` are the columns' values [T, K]. A blank cell is NaN, and its row is kept."""
    if source in NAMES:
        raise ValueError(
            f"The model needs the columns {', '.join(names)}, which {source} lacks. Give a file."
        )
    table = read_table(source, options)
    labels = [table.label(index) for index in range(len(table.headers))]
    for name in names:
        require_known(f"column of {source},", name, labels)
    columns = [labels.index(name) for name in names]
    keys = {date_column(table, options.date_column, column) for column in columns}
    if len(keys) > 1:
        raise ValueError(
            f"The columns {table.labels(columns)} have different columns of dates. Give them one."
        )
    rows = dated_rows(table, keys.pop(), None, replace(options, kind="log-returns"))
    values = np.column_stack(
        [
            read_numbers(table, column, options.decimal_mark, rows.positions.tolist()).values
            for column in columns
        ]
    )
    keep = first_of_each_date(table, rows.times[rows.positions], values, rows.positions)
    dates = rows.times[rows.positions[keep]]
    periods = options.periods_per_year or infer_frequency(dates).periods_per_year
    return Reading(dates, values[keep], periods, {}, table.notes, list(map(DataNote, table.warnings)))
