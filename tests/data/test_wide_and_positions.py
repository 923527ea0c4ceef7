"""Price tables with a column for each asset, and tables of positions."""

import numpy as np
import pandas as pd
import pytest

from torchsej import load_returns
from torchsej.data.positions import read_positions
from torchsej.data.read_options import ReadOptions

DATES = pd.bdate_range("2021-03-01", periods=40, name="Date")
PRICES = pd.DataFrame(
    100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 3)).cumsum(0)), DATES, ["AAA", "LOW", "7203.T"]
)
PRICES.iloc[:5, 1] = PRICES.iloc[20, 2] = np.nan  # a later listing, and a holiday
FIELDS = pd.concat({"Close": PRICES, "Open": PRICES[::-1].set_axis(DATES), "Volume": PRICES.round()}, axis=1)
HELD = {"AAA": 1250000.5, "BRK.B": -400000.0, "0700": 300.0}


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


def read(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "positions.csv").write_bytes(text.encode(encoding))
    return read_positions(path, ReadOptions(**options), list(HELD))


@pytest.mark.parametrize(
    "text",
    [
        "asset,amount\nAAA,1250000.5\nBRK.B,-4e5\n0700,300\n",
        "AAA,1250000.5\nbrk-b,-400000\n700,300",
        "Bestand am 31.12.2024\r\n\r\nKürzel;Anzahl;Marktwert\r\nAAA;7;1.250.000,50 €\r\n"
        "BRK.B;8;-400.000,00 €\r\n"
        "0700;9;300,00 €\r\nSumme;;850.300,50 €\r\n",
        'As of,2024-12-31\nName,Ticker,Market value\n"A\nInc",AAA,"$1,250,000.50"\n'
        'B,BRK.B,"($400,000)"\nT,0700,$300\n,,"$850,300.50"\n',
        "position\tside\tamount\nAAA\tLong\t1,250,000.50\nBRK.B\tShort\t400,000\n0700\tLong\t300\n",
        "amount asset\n1000000 AAA\n-400000 BRK.B\n250000.5 AAA\n300 0700\n",
    ],
    ids=["plain", "no header", "German", "accounts", "sides", "lots"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_positions_in_many_dialects(text, encoding, tmp_path):
    assert read(tmp_path, text, encoding) == HELD


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_positions_in_other_formats(ending, tmp_path):
    table, path = pd.DataFrame({"ticker": list(HELD), "exposure": HELD.values()}), tmp_path / f"a.{ending}"
    (table.to_excel if ending == "xlsx" else table.to_parquet)(path, index=False)
    assert read_positions(path, ReadOptions(), list(HELD)) == HELD


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,shares\nAAA,100\n", "no amounts of money.*'shares'"),
        ("asset,amount\nAAA,60%\nBRK.B,40%\n", "percent signs"),
        ("asset,a,b\nAAA,1,2\n", "Several columns.*--column"),
        ("asset,amount\nAAA,1,000,000\n", "line 2 there are 4 cells"),
        ("asset,amount\nAAA,\nBRK.B,5\n", "line 2.*no amount for 'AAA'"),
        ("asset,amount\nAAA,5\nBRK.B,lots\n", "line 3.*'lots'"),
        ("asset,amount\n,5\nAAA,7\n", "line 2.*names no asset"),
        ("asset;amount\nAAA;1.250\n", "--decimal-mark"),
        ("asset,amount,ccy\nAAA,1,USD\nBRK.B,1,JPY\n", "differ in 'ccy'"),
        ("date,asset,amount\n2024-01-02,AAA,1\n2024-01-03,AAA,1\n", "differ in 'date'"),
        ("asset,side,amount\nAAA,long,-1\n", "negative amount"),
        ("asset,amount\n", "no positions"),
    ],
)
def test_doubtful_positions_are_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_name_with_no_run_is_kept_to_be_named(tmp_path):
    assert read(tmp_path, "=ZZZ,5\n'=ZZZ,1\nAAA,7\n") == {"=ZZZ": 6, "AAA": 7}
