"""Positions and contracts as desks and brokers write them."""

from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from torchsej import load_quotes
from torchsej.data.options.symbols import parse_symbol
from torchsej.data.positions.reader import read_positions
from torchsej.data.read_options import ReadOptions

DESK = Path(__file__).parents[1] / "desk"
HELD = {"AAA": 1250000.5, "BRK.B": -400000.0, "0700": 300.0}
BOOK = {"AAA": 100_000.0, "BBB": -40_000.0}
pytestmark = pytest.mark.filterwarnings("ignore:A second table")


def desk(number):
    return next(DESK.glob(f"{number:02}-*"))


@pytest.fixture
def read(tmp_path):
    def positions(text, encoding="utf-8", needs="amount", **options):
        (path := tmp_path / "positions.csv").write_bytes(text.encode(encoding))
        return read_positions(path, ReadOptions(**options), [*HELD, "BBB"], needs=needs)

    return positions


def legs(found):
    assert not found.unread
    table = found.table
    terms = table.expiry.dt.strftime("%Y-%m-%d"), table.strike, table.kind, table.quantity * table.multiplier
    return list(zip(*terms, strict=True))


@pytest.mark.parametrize(
    ("number", "amounts", "ignored"),
    [
        (1, (220_000, -40_000), {}),
        (4, (101_000, 39_000), {2: "an earlier date", 3: "an earlier date"}),
        (5, (100_000, 40_000), dict.fromkeys((3, 4, 6), "lots of a summary")),
        (12, (100_000, 40_000), {1: "outside the table", 6: "cash", 7: "total"}),
        (17, (10_000, 4_000), {6: "outside the table", 7: "outside the table"}),
    ],
)
def test_a_desks_positions(number, amounts, ignored):
    found = read_positions(desk(number), assets=["AAA", "BBB", "CCC"])
    assert (
        found.amounts() == dict(zip(("AAA", "BBB"), amounts, strict=True)) and found.ignored_rows == ignored
    )
    assert f"Read 2 rows, whose amount adds up to {sum(amounts):,}" in str(found)
    assert ("A second table starts in line 6" in str(found)) == (number == 17)


@pytest.mark.parametrize(
    ("number", "cause"), [(6, "'currency': 'USD', 'VND'"), (7, "line 3 there is an option")]
)
def test_a_desks_positions_that_cannot_be_added_up(number, cause):
    with pytest.raises(ValueError, match=cause):
        read_positions(desk(number), assets=["AAA", "BBB"]).amounts()


def test_a_vendors_chain():
    quotes = load_quotes(desk(14), spot=100)
    assert quotes.maturity.tolist() == [74 / 365] * 4 and quotes.price.tolist() == [6.8, 1.8, 1.9, 6.9]
    assert quotes.kind.tolist() == ["call", "put"] * 2 and quotes.strike.tolist() == [95, 95, 105, 105]


@pytest.mark.parametrize(
    "text",
    [
        "asset,amount\nAAA,1250000.5\nBRK.B,-4e5\n0700,300\n",
        "AAA,1250000.5\nbrk-b,-400000\n700,300",
        ",0\nAAA,1250000.5\nBRK.B,-4e5\n0700,300\n",
        ";amount\nAAA;1250000.5\nBRK.B;-4e5\n0700;300\n",
        "asset,USD\nAAA,1250000.5\nBRK.B,-4e5\n0700,300\n",
        "Bestand am 31.12.2024\r\n\r\nKürzel;Anzahl;Marktwert\r\nAAA;7;1.250.000,50 €\r\n"
        "BRK.B;-8;-400.000,00 €\r\n0700;9;300,00 €\r\nSumme;;850.300,50 €\r\n",
        'As of,2024-12-31\nName,Ticker,Market value\n"A\nInc",AAA,"$1,250,000.50"\n'
        'B,BRK.B,"($400,000)"\nT,0700,$300\n,,"$850,300.50"\n',
        "position\tside\tamount\nAAA\tLong\t1,250,000.50\nBRK.B\tShort\t400,000\n0700\tLong\t300\n",
        "amount asset\n1000000 AAA\n-400000 BRK.B\n250000.5 AAA\n300 0700\n",
    ],
    ids=["plain", "no header", "series", "no name", "currency", "German", "accounts", "sides", "lots"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_positions_in_many_dialects(text, encoding, read):
    assert read(text, encoding).amounts() == HELD


@pytest.mark.parametrize("ending", ["xlsx", "parquet", None])
def test_positions_in_other_formats(ending, tmp_path):
    table, path = pd.DataFrame({"ticker": list(HELD), "exposure": HELD.values()}), tmp_path / f"a.{ending}"
    if ending:
        (table.to_excel if ending == "xlsx" else table.to_parquet)(path, index=False)
    assert read_positions(path if ending else table.set_index("ticker"), assets=HELD).amounts() == HELD


BROKERS = {
    "Interactive Brokers, statement": """Statement,Header,Field Name,Field Value
Statement,Data,Period,"December 31, 2018"
Net Asset Value,Header,Asset Class,Prior Total,Current Long,Current Short,Current Total,Change
Net Asset Value,Data,Stock,59000,100000,-40000,60000,1000
Mark-to-Market Performance Summary,Header,Asset Category,Symbol,Prior Quantity,Current Quantity,Current Price
Mark-to-Market Performance Summary,Data,Stocks,AAA,900,1000,100
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,\
Cost Price,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,AAA,-,1000,1,90,100,100000
Open Positions,Data,Lot,Stocks,USD,AAA,"2018-03-01, 10:00:00",1000,,90,100,100000
Open Positions,Data,Summary,Stocks,USD,BBB,-,-500,1,85,80,-40000
Open Positions,Total,,Stocks,USD,,,,,,,60000
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,AAA,"2018-12-14, 10:00:00",100,99,-9900
""",
    "Interactive Brokers, query": """\
ClientAccountID,CurrencyPrimary,FXRateToBase,AssetClass,Symbol,Multiplier,Strike,\
Expiry,Put/Call,ReportDate,Quantity,MarkPrice,PositionValue,CostBasisMoney,PercentOfNAV,Side
U1,USD,1,STK,AAA,1,,,,20181231,1000,100,100000,90000,70,Long
U1,EUR,1.25,STK,BBB,1,,,,20181231,-400,80,-32000,-30000,30,Short
""",
    "Schwab": """"Positions for account Individual ...123 as of 04:00 PM ET, 2018/12/31","","",""

"Symbol","Description","Qty (Quantity)","Price","Price Chng % (Price Change %)","Mkt Val (Market Value)",\
"Cost Basis","Gain $ (Gain/Loss $)","Ratings","Reinvest?","% of Acct (% of Account)","Security Type",
"AAA","ALPHA TOTAL RETURN","1,000","$100.00","1.2%","$100,000.00","$90,000.00","$10,000.00",\
"C","No","70%","Equity",
"BBB","BETA COVERED CALL ETF","-500","$80.00","-1%","-$40,000.00","N/A","N/A","D","No","N/A","ETFs",
"Cash & Cash Investments","--","--","--","--","$2,500.00","--","--","--","--","2%","Cash and Money Market",
"Account Total","--","--","--","--","$62,500.00","$90,000.00","$10,000.00","--","--","--","--",
""",
    "Fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,\
Today's Gain/Loss Dollar,Percent Of Account,Cost Basis Total,Average Cost Basis,Type
Z1,Individual,SPAXX**,HELD IN MONEY MARKET,,,,$512.25,,0.5%,,,Cash,
Z1,Individual,AAA,ALPHA INC,1000,$100.00,+$0.50,$100000.00,+$500.00,70%,$90000.00,$90.00,Cash,
Z1,Individual,BBB,BETA INC,-500,$80.00,-$0.10,-$40000.00,+$50.00,-28%,$42500.00,$85.00,Short,
Z1,Individual,Pending Activity,,,,,-$12.00,,,,,,

"The data and information in this spreadsheet is provided to you solely for your use."

"Date downloaded 12/31/2018 4:05 PM ET"
""",
    "Vanguard": """Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
1,ALPHA TOTAL STOCK MARKET ETF,AAA,600,100,60000,
1,FEDERAL MONEY MARKET INVESTOR,VMFXX,12.5,1,12.5,

2,ALPHA TOTAL STOCK MARKET ETF,AAA,400,100,40000,
2,BETA,BBB,-500,80,-40000,


Account Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,Price,Net Amount,
1,2018-12-14,2018-12-18,Buy,ALPHA,AAA,10,99,-990,
""",
    "Degiro": """Product,Symbol/ISIN,Amount,Closing,Local value,,Value in EUR
CASH & CASH FUND & FTX CASH (EUR),,,,EUR,"12,50","12,50"
ALPHA,AAA,1000,"114,00",USD,"114000,00","100000,00"
BETA,BBB,-500,"80,00",EUR,"-40000,00","-40000,00"
""",
    "Saxo": """\
Instrument;L/S;Currency;Amount;Open price;Current price;P/L (EUR);Market value (EUR);Symbol;Status
Shares (2);;;;;;;;;
Alpha Inc;Long;USD;1000;90;114;5000;100000;AAA:xnas;Open
Beta AG;Short;EUR;500;85;80;2500;40000;BBB:xetr;Open
""",
    "shares and prices": "Ticker,Action,Shares,Last\nAAA US Equity,Buy,1000,100\nBBB,Sell Short,500,80\n",
    "subtotals": "Symbol,Value\nTech\nAAA,60000\nAAA,40000\nAAA Total,100000\nBanks\nBBB,-40000\n"
    "Subtotal,-40000\nGrand Total,60000\nGross total,140000\n",
    "accounts": "Account,Symbol,Value\n1,AAA,100000\n2,BBB,-40000\nAll,AAA,100000\nAll,BBB,-40000\n",
    "descriptions": "asset,amount,Size,Market cap\nAAA,100000,Large,$5 billion\nBBB,-40000,Small,$1 bn\n",
    "a rating": "asset,amount,Rating\nAAA,100000,Sell\nBBB,-40000,Buy\n",
}


@pytest.mark.parametrize("broker", BROKERS)
def test_brokers_layouts(broker, read):
    found = read(BROKERS[broker])
    assert found.amounts() == BOOK
    lines = [number for number, line in enumerate(BROKERS[broker].splitlines(), 1) if line.strip()]
    assert len(set(lines) - {*found.table.index, *found.ignored_rows}) == 1  # the header


def test_the_account_names_every_column(read):
    found = read("Desk,Symbol,Trader,Qty,Value,Beta\nA,AAA,kim,1,5,1.1\nB,BBB,lee,-1,-2,0.9\n")
    assert found.columns == {"asset": "Symbol", "group": "Desk", "quantity": "Qty", "amount": "Value"}
    assert found.ignored_columns == ["Trader", "Beta"] and "Ignored columns: 'Trader', 'Beta'." in str(found)
    assert (found.summary()["rows"], found.summary()["sum"]) == (2, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,shares\nAAA,100\n", "no amounts of money.*'shares'"),
        ("asset,Position\nAAA,100\n", "no amounts of money.*--column 'Position'"),
        ("asset,beta\nAAA,0.6\n", "no amounts of money"),
        ("asset,Amount,Last\nAAA,10,90\n", "money or shares"),
        ("asset,value,multiplier\nAAA,10,1000\n", "may scale the amount"),
        ("asset,value,Asset class\nAAA,10,Equity\nAAA,5,Bond\n", "differ in 'Asset class'"),
        ("asset,value,Run\nAAA,10,20181228\nAAA,11,20181231\n", "differ in 'Run'"),
        ("asset,Kappale\nAAA,100\n", "'Kappale' is not understood.*quantities or amounts"),
        ("asset,amount\nAAA,60%\nBRK.B,40%\n", "percent signs"),
        ("asset,value,notional\nAAA,1,2\n", "Several columns.*--column"),
        ("asset,amount\nAAA,1,000,000\n", "line 2, there are 4 cells"),
        ("asset,amount,note\nAAA,1,000\n", "line 2, '1,000' may be one number or two"),
        ("asset,amount\nAAA,\nBRK.B,5\n", "line 2.*no amount for 'AAA'"),
        ("asset,amount\nAAA,5\nZZZ,\n", "line 3.*no amount for 'ZZZ'"),
        ("asset,amount\nAAA,5\nBRK.B,7\nBBB;7\n", "line 4"),
        ("asset,amount\nAAA,5\nBRK.B,lots\n", "line 3.*'lots'"),
        ("asset,amount\n,5\nAAA,7\n", "line 2.*names no asset"),
        ("asset;amount\nAAA;1.250\n", "--decimal-mark"),
        ("asset,amount,ccy\nAAA,1,GBP\nBRK.B,1,GBp\n", "differ in 'ccy'"),
        ("asset,amount,Unit\nAAA,1,USD\nBRK.B,1,VND\n", "differ in 'Unit'"),
        ("asset,amount\nUSD\nAAA,1\nJPY\nBBB,1\n", "different currencies"),
        ("date,asset,amount\n2024-01-02,AAA,1\n2024-01-03,AAA,1\n", "differ in 'date'"),
        ("as of,asset,amount\n2024-01-02,AAA,1\n2024-01-03,BBB,1\n", "differ in 'as of'"),
        ("Päivä,asset,amount\n2024-01-02,AAA,1\n2024-01-03,AAA,2\n", "differ in 'Päivä'"),
        ("On 2024-01-02\nasset,amount\nAAA,1\nOn 2024-01-03\nasset,amount\nAAA,2\n", "different dates"),
        ("asset,side,amount\nAAA,long,-1\n", "negative amount"),
        ("asset,side,amount\nAAA,long,1\nBBB,,1\n", "line 3.*neither long nor short"),
        ("asset,amount,Geschäft\nAAA,1,Kauf\nBBB,1,Verkauf\n", "'Geschäft' is not understood.*'Verkauf'"),
        ("asset,amount,x\nAAA,1,B\nBBB,1,S\n", "'x' is not understood.*short"),
        ("asset,amount,x\nAAA,1,Debit\nBBB,1,Credit\n", "'x' is not understood.*short"),
        ("asset,amount,Book\nAAA,1,Equity Long\nBBB,1,Equity Short\n", "'Equity Short' may mark"),
        ("asset,amount,x\nAAA,1,LNG\nBBB,1,SHT\n", "'SHT' may mark"),
        ("asset,amount\nAAA,1\nCommon stocks sold short - 12% of net assets\nBBB,1\n", "line 3.*as short"),
        ("asset,amount,FX Rate\nAAA,10,1\nBBB,5000,0.009\n", "'FX Rate'.*several currencies"),
        ("asset,Trade Date,Qty,Price\nAAA,2015-01-05,10,20\n", "'Trade Date'.*the price paid"),
        ("asset,Qty,Price,Price\nAAA,10,90,100\n", "the price paid"),
        ("asset,amount,Is Short\nAAA,1,N\nBBB,1,Y\n", "'Is Short' is not understood"),
        ("asset,amount\nLong\nAAA,1\nShort positions\nBBB,1\n", "line 4.*as short"),
        ("asset,amount,Status\nAAA,1,Open\nBBB,1,Closed\n", "'Status' is not understood"),
        ("In thousands of dollars\nasset,amount\nAAA,1\n", "line 1, 'thousands'"),
        ("asset,amount\nAAA,1\nAll figures in EUR m\n", "line 3.*scaled"),
        ("asset,Value ($000)\nAAA,1\n", "'Value ..000.' is not understood"),
        ("asset,amount,Unit\nAAA,1,TEUR\n", "'Unit' is not understood"),
        ("asset,qty,price,value\nAAA,1000,100,100\n", "far from the quantity times the price"),
        ("asset,qty,price,Asset class\nAAA,2,2500,FUT\n", "no amounts of money"),
        ("asset,amount\nAAA,10\nAAA,6\nAAA,4\n", "line 2 is the sum.*summary"),
        ("asset,amount,Opened\nAAA,10,\nAAA,10,2018-01-02\n", "line 2 is the sum.*summary"),
        ("asset,level,amount\nAAA,Summary,10\nAAA,Lot,6\n", "lots of 'AAA' add up to 6"),
        ("asset,amount\nAAA,100\nBBB,40\nTotal,150\n", "total in line 4 is 150.*140"),
        ("asset,amount\nAAA,1\n\nticker,qty,value\nBBB,1,2\n", "different columns start in lines 1, 4"),
        ("asset,amount,Description\nAAA,1,PUT ALPHA $100 EXP 06/21/19\n", "line 2 there is an option"),
        ("asset,amount,Type\nAAA,1,Stock\nAAA,1,Option\n", "line 3 there is an option"),
        ("BBB,5\nasset,amount\nAAA,1\n", "line 1 a position stands outside"),
        ("asset,amount,Strategy\nAAA,1,Long\nBBB,1,Short\n", "'Strategy' is not understood"),
        *((f"asset,amount,Unit\nAAA,1,{x}\n", "'Unit' is not understood.*scale") for x in ("mn", "k", "000")),
        ("asset,Market Value,Asset Class\nAAA,5,Future\n", "future's exposure"),
        ("asset,Market Value,Qty,Price,Type\nAAA,5,1,5,Futures\n", "future's exposure"),
        ("asset,amount\n", "no positions"),
    ],
)
def test_doubtful_positions_are_refused(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text).amounts()


def test_a_future_is_read_by_its_exposure(read):
    assert read("asset,Notional,Type\nAAA,500,Future\n").amounts() == {"AAA": 500}
    assert read("asset,Qty,Last,Multiplier,Type\nAAA,2,5,50,Future\n").amounts() == {"AAA": 500}


def test_a_column_that_is_named_holds_the_amounts(read):
    assert read("asset,Position,b\nAAA,1,2\n", column="position").amounts() == {"AAA": 1}


def test_a_name_with_no_run_is_kept_to_be_named(read):
    assert read("=ZZZ,5\n'=ZZZ,1\nAAA,7\n").amounts() == {"=ZZZ": 6, "AAA": 7}
    assert read("asset,qty,price,Type\nCASH,2,20,Cash\n").amounts() == {"CASH": 40}


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Mark,Net Liq\n"
        'AAA   190315C00100000,OPTION,-5,"Mar 15, 2019",74d,100,Call,2.5,-1250\n'
        'AAA   190315P00090000,OPTION,3,"Mar 15, 2019",74d,90,Put,1,300\n',
        "Symbol,Qty,Market Value\nAAA 03/15/2019 100.00 C,-5,-1250\nAAA 03/15/2019 90.00 P,3,300\n"
        "Total,,-950\n",
        "Symbol,Quantity,Type\n -AAA190315C100,-5,Margin\n -AAA190315P90,3,Cash\n",
        "Financial Instrument,Position\nAAA Mar15'19 100 CALL,-5\nAAA 15MAR19 90 P,3\n",
        "Security,Action,Amount\nAAA US 03/15/19 C100 Equity,Sell to Open,5\nAAA 190315 P 90.00,Buy to "
        "Open,3\n",
        "Verfall;Basispreis;Typ;Richtung;Anzahl\n15.03.2019;100,0;Call;Verkauf;500\n"
        "15.03.2019;90,0;Put;Kauf;300\n",
        "date,expiry,strike,side,size\n2018-11-01,20190315,100,C,-500\n2018-12-03,20190315,90,P,300\n",
    ],
    ids=["tastytrade", "Schwab", "Fidelity", "Interactive Brokers", "Bloomberg", "German", "trades"],
)
def test_contracts_in_many_layouts(text, read):
    assert legs(read(text, needs="quantity")) == [
        ("2019-03-15", 100, "call", -500),
        ("2019-03-15", 90, "put", 300),
    ]


def test_a_list_of_symbols_is_one_contract_of_each(read):
    found = read("Symbol\nAAA   190315C00100000\nAAA   190315P00090000\n", needs="quantity")
    assert legs(found) == [("2019-03-15", 100, "call", 100), ("2019-03-15", 90, "put", 100)]


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        ("AAA190315C00100000", ("AAA", 100, "american", "close")),
        ("SPX   190315P02500000", ("SPX", 100, "european", "open")),
        ("SPXW190315P02500000", ("SPX", 100, "european", "close")),
        (".NDXP190315C7000", ("NDX", 100, "european", "close")),
        ("RUT 15MAR19 1400 P", ("RUT", 100, "european", "open")),
        ("OEX190315C01100000", ("OEX", 100, "american", "close")),
        ("BTC-15MAR19-4000-C", ("BTC", 1, "european", "close")),
    ],
)
def test_a_symbol_implies_its_terms(symbol, terms, read):
    (row,) = read(f"Symbol,Quantity\n{symbol},2\n", needs="quantity").table.itertuples()
    assert (row.asset, row.multiplier, row.exercise, row.settlement) == terms
    assert parse_symbol(symbol).expiry == date(2019, 3, 15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Symbol,Qty\nAAA1  190315C00100000,2\n", "nothing gives a multiplier"),
        ("expiry,strike,kind\nMar 2019,100,call\n", "not a date"),
        ("Symbol,Qty,Value\nAAA190315C00100000,2,-500\n", "negative, though the quantity is not"),
        ("Symbol,Strike,Qty\nAAA190315C00100000,95,2\n", "different terms"),
        ("expiry,strike,kind,qty,price,value\n2019-03-15,100,call,2,3,600\n", "Add a column 'multiplier'"),
        ("expiry,strike,kind,qty,Action\n2019-03-15,100,call,2,Sell\n2019-03-15,90,put,2,\n", "neither long"),
    ],
)
def test_a_doubtful_contract_is_unread(text, cause, read):
    (found,) = read(text, needs="quantity").unread.values()
    assert cause in found


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("Offen", "5", "'Offen' is not understood.*quantities"),
        ("Long,Short", "0,5", "'Long' is not understood"),
        ("Volume", "5", "'Volume' is not understood"),
        ("Market Value", "500", "no quantities"),
        ("qty,lots", "500,5", "Several columns could hold the quantity"),
        ("qty,KO level", "5,10", "'KO level' is not understood"),
        ("qty,Structure", "5,Lookback", "'Structure' is not understood"),
        ("qty,style", "5,AM", "American or settled in the morning"),
    ],
)
def test_doubtful_contracts_are_refused(columns, cells, message, read):
    with pytest.raises(ValueError, match=message):
        read(f"expiry,strike,kind,{columns}\n2019-03-15,100,put,{cells}\n", needs="quantity")
