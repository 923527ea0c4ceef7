"""Weekends and holidays that are filled with the last price."""

import numpy as np
import pandas as pd
import pytest

from torchsej.data.prices.builtin import builtin_prices
from torchsej.data.prices.holidays import all_holidays
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

STEPS = np.random.default_rng(0).normal(0, 0.02, 200)
COIN = pd.Series(100 * np.exp(STEPS.cumsum()), pd.date_range("2021-01-04", periods=200))


def assert_same_when_filled(clean, **options):
    with pytest.warns(UserWarning, match="Dropped .* weekend days and holidays"):
        returns = load_returns(clean.asfreq("D").ffill(), **options)
    pd.testing.assert_series_equal(returns, load_returns(clean, **options), check_exact=True)
    assert returns.attrs["periods_per_year"] == 252


def test_a_filled_calendar_gives_the_clean_returns():
    dates, prices = builtin_prices("sp500")
    clean = pd.Series(prices, dates)["2007":"2008"]
    assert clean["2008-01-03"] == clean["2008-01-02"]  # an open day without a move, which must stay
    assert_same_when_filled(clean)
    assert_same_when_filled(clean["2008-01-18":"2008-01-22"], periods_per_year=252)  # around a holiday


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu"])
def test_either_weekend_is_dropped(week):
    assert_same_when_filled(COIN[np.is_busday(COIN.index.to_numpy("M8[D]"), weekmask=week)])


def test_an_asset_that_trades_every_day_keeps_its_weekends():
    quiet_sunday = COIN.mask(COIN.index == "2021-01-10").ffill()
    returns = load_returns(quiet_sunday)
    assert len(returns) == 199 and returns.attrs["periods_per_year"] == 365
    assert len(load_returns(quiet_sunday["2021-01-09":"2021-01-11"], periods_per_year=365)) == 2


def test_a_price_that_seldom_moves_on_any_day_keeps_its_weekends():
    with pytest.warns(UserWarning, match="Stale prices"):
        assert len(load_returns(COIN.where(np.arange(200) % 15 == 0).ffill())) == 199


def test_a_weekly_price_dated_sunday_may_stand_still():
    weekly = pd.Series([100.0, 100.0], pd.date_range("2021-01-03", periods=2, freq="W"))
    assert len(load_returns(weekly, periods_per_year=52)) == 1


def test_a_holiday_is_told_from_a_missing_day():
    days = pd.DatetimeIndex(builtin_prices("sp500")[0])
    assert all_holidays(pd.DatetimeIndex(["2008-11-27"]), days[days < "2008-11-27"])
    assert not all_holidays(pd.DatetimeIndex(["2008-10-13"]), days[days < "2008-10-13"])
