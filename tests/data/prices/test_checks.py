import numpy as np
import pandas as pd
import pytest

from torchsej.data.prices.checks import check_returns

pytestmark = pytest.mark.filterwarnings("error")

NORMAL = np.random.default_rng(0).standard_normal(500)
DAYS = pd.bdate_range("2021-01-04", periods=500)


@pytest.mark.parametrize(
    "values",
    [
        [],
        [0.0],
        [0.01],
        [np.log(0.4)],
        [0.01, np.log(0.4)],
        [0.01] * 50,
        1.5 / 252**0.5 * NORMAL,
        1e-4 * NORMAL,
    ],
)
def test_returns_pass(values):
    assert check_returns(np.array(values)) is None


def test_no_window_of_a_wild_series_is_refused():
    values = 1.5 / 252**0.5 * NORMAL
    for size in (1, 2, 3, 5, 10, 30):
        assert all(check_returns(values[i : i + size]) is None for i in range(500 - size))


@pytest.mark.parametrize("level", [0.009, 1.1, 4000])
def test_prices_are_refused(level):
    with pytest.raises(ValueError, match="look like prices"):
        check_returns(level * np.exp(np.cumsum(0.005 * NORMAL)))


@pytest.mark.parametrize("values", [5 / 252**0.5 * NORMAL, NORMAL[:10], np.array([-22.9])])
def test_percent_is_refused(values):
    with pytest.raises(ValueError, match="look like percent"):
        check_returns(values)


def test_monthly_returns_may_be_larger():
    values = 1.5 / 12**0.5 * NORMAL
    assert check_returns(values, pd.date_range("1970", periods=500, freq="ME")) is None
    assert check_returns(values, periods_per_year=12) is None
    with pytest.raises(ValueError, match="percent"):
        check_returns(values, DAYS)


@pytest.mark.parametrize(("labels", "place"), [(None, "position 1"), (DAYS[:3], "2021-01-05 ")])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_value_that_is_not_finite_is_named(labels, place, value):
    with pytest.raises(ValueError, match=place):
        check_returns(np.array([0.01, value, 0.0]), labels)


def test_stale_prices():
    values = 0.01 * NORMAL
    values[5:25] = 0
    with pytest.warns(UserWarning, match="20 returns in a row are exactly zero, from 2021-01-11"):
        check_returns(values, DAYS)
