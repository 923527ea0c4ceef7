"""Price tables with a column for each asset."""

import numpy as np
import pandas as pd
import pytest

from torchsej import load_returns

DATES = pd.bdate_range("2021-03-01", periods=40, name="Date")
PRICES = pd.DataFrame(
    100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 3)).cumsum(0)), DATES, ["AAA", "LOW", "7203.T"]
)
PRICES.iloc[:5, 1] = PRICES.iloc[20, 2] = np.nan  # a later listing, and a holiday
FIELDS = pd.concat({"Close": PRICES, "Open": PRICES[::-1].set_axis(DATES), "Volume": PRICES.round()}, axis=1)


@pytest.mark.filterwarnings("ignore:.*rows? with no value")
@pytest.mark.parametrize(
    "table",
    [
        PRICES,
        FIELDS.rename_axis(columns=["Price", "Ticker"]),
        FIELDS.swaplevel(axis=1).rename_axis(columns=["Ticker", "Price"]),
        FIELDS.set_axis([f"{asset}.{field}" for field, asset in FIELDS], axis=1),
        FIELDS.set_axis([f"{field}_{asset}" for field, asset in FIELDS], axis=1),
    ],
    ids=["plain", "fields first", "tickers first", "suffixes", "prefixes"],
)
def test_each_asset_of_a_wide_table_keeps_its_own_dates(table, tmp_path):
    table = table.rename(columns=lambda name: name.replace("LOW", "LOW" if table is PRICES else "BBB"))
    table.to_csv(path := tmp_path / "prices.csv")
    returns = load_returns(path, ticker="all")
    assert list(returns) == ["AAA", "LOW" if len(table.columns) == 3 else "BBB", "7203.T"]
    for name, (_, prices) in zip(returns, PRICES.items(), strict=True):
        assert np.allclose(returns[name].dropna(), np.log(prices.dropna()).diff()[1:], rtol=0, atol=1e-12)
    assert load_returns(path, ticker="aaa").equals(returns.AAA.rename("log_return"))
    with pytest.raises(ValueError, match=r"no ticker 'ZZZ'.*'AAA'"):
        load_returns(path, ticker="ZZZ")


def test_the_fields_of_one_asset_are_not_taken_for_assets():
    table = FIELDS.xs("AAA", axis=1, level=1).assign(VWAP=PRICES.AAA + 1)
    assert load_returns(table, ticker="all").shape == (39, 1)
