"""The columns that a model names."""

import numpy as np
import pytest

from torchsej.data.prices.named_columns import read_columns
from torchsej.data.read_options import ReadOptions

TEXT = "date,a,b\n2021-03-17,3,\n2021-03-16,,\n2021-03-16,,\n2021-03-15,1,-2\n2021-03-12,oops,0\n"


def test_values_stand_as_they_are_and_blank_rows_are_kept(write):
    reading = read_columns(str(write(TEXT)), ("b", "a"), ReadOptions(start="2021-03-15"))
    np.testing.assert_array_equal(reading.dates, np.arange("2021-03-15", "2021-03-18", dtype="M8[D]"))
    np.testing.assert_array_equal(reading.returns, [[-2, 1], [np.nan, np.nan], [np.nan, 3]])
    assert reading.periods_per_year == 252 and "repeating a date" in reading.warnings[0]


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [(TEXT + "2021-03-17,3,5\n", ("b",), "Conflicting rows for 2021-03-17"), (TEXT, ("c",), "'c'")],
)
def test_mistakes(write, text, names, message):
    with pytest.raises(ValueError, match=message):
        read_columns(str(write(text)), names, ReadOptions())
