import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsej.report.chart import Chart


def read_off(chart):
    """The first mark's points as a reader would take them: percent along, and the value by the y ticks."""
    x, y = np.array(re.findall(r"(-?\d+),(-?\d+)", chart.marks[0][1]), float).T
    at, labels = zip(*chart.y_ticks, strict=True)
    return x / 40, np.polyval(np.polyfit(at, [float(label.rstrip("%")) for label in labels], 1), y / 10)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 50), st.integers(-6, 6), st.floats(-20, 20), st.booleans())
def test_a_point_reads_off_the_axis_as_its_value(size, power, shift, percent):
    values = 10.0**power * (shift + np.random.default_rng(size).standard_normal(size))
    chart = Chart.over("", pd.RangeIndex(size), values, percent=percent).line(values)
    values = values * (100 if percent else 1)
    np.testing.assert_allclose(read_off(chart)[1], values, atol=np.ptp(values) / 500)


def test_a_long_series_keeps_its_crash_at_its_date():
    returns = pd.Series(0.0, pd.bdate_range("1980", "2012"))
    returns["1987-10-19"] = -0.229
    chart = Chart.over("", returns.index, returns).line(returns)
    x, y = read_off(chart)
    year = np.interp(x[y.argmin()], *zip(*((at, int(label)) for at, label in chart.x_ticks), strict=True))
    assert len(x) < len(returns) / 5 and y.min() == pytest.approx(-0.229, abs=0.001)
    assert year == pytest.approx(1987.8, abs=0.06)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.sampled_from(["5min", "h", "B", "W", "ME", "QE"]), st.sampled_from([4, 8]))
def test_every_span_has_a_few_distinct_dates_on_its_axis(size, step, most):
    chart = Chart.over("", pd.date_range("1931-03-07", periods=size, freq=step), [0, 1], ticks=most)
    places, labels = zip(*chart.x_ticks, strict=True)
    assert len(set(labels)) == len(labels) <= most + 1 and 0 <= min(places) <= max(places) <= 100
