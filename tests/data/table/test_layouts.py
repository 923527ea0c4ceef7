"""The same three prices, laid out as vendors and people lay them out."""

import numpy as np
import pytest

from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = np.diff(np.log([1000.5, 1010.25, 995.0]))
HEADER = "date,close\n"
ROWS = "2021-03-15,1000.5\n2021-03-16,1010.25\n2021-03-17,995\n"


def assert_expected(returns):
    assert list(returns.index.astype(str)) == ["2021-03-16", "2021-03-17"]
    np.testing.assert_allclose(returns, EXPECTED, rtol=1e-12)


LAYOUTS = {
    "no header": ROWS,
    "titles and notes": "My prices, all of them\nExported,2021-04-01\n\n" + HEADER + ROWS + "\nSource: me\n",
    "export stamps": "2021-04-01\n" + HEADER + ROWS + "01/04/2021 10:00\n",
    "latest quote on top": "2021-04-01,1234.5\n" + HEADER + ROWS,
    "comment inside": HEADER + ROWS.replace("25\n", "25\n# checked to here\n\n"),
    "header repeated": HEADER + ROWS.replace("25\n", "25\n" + HEADER),
    "units row": HEADER + ",USD\n" + ROWS,
    "numeric ticker": "Date,7203\n" + ROWS,
    "declared separator": "sep=;\n" + (HEADER + ROWS).replace(",", ";"),
    "spaces": (HEADER + ROWS).replace(",", "    "),
    "markdown": "".join(f"| {x.replace(',', ' | ')} |\n" for x in (HEADER + "---,---\n" + ROWS).split()),
    "whole lines quoted": "".join(f'"{line}"\r\n' for line in (HEADER + ROWS).split()),
    "two times a row": "timeOpen,timeClose,close\n"
    + "".join(f"{row[:10]}T00:00Z,{row[:10]}T23:59Z,{row[11:]}\n" for row in ROWS.split()),
    "spaces in every row": "The name,The date,Close price\n"
    + ROWS.replace("2021", "A B   C,2021")
    + "As is, no more.\n",
    "old Mac line ends": (HEADER + ROWS).replace("\n", "\r"),
    "row numbers": ",day,ACME\n0,2021-03-15,1000.5\n2,2021-03-16,1010.25\n3,2021-03-17,995\n",
    "R row names": '"Open" "Close"\n' + ROWS.replace(",", " 7 "),
    "German, newest first": "Datum;Erster;Schlusskurs\n17.03.2021;1;995\n16.03.2021;2;1.010,25\n"
    "15.03.2021;3;1.000,5\n",
    "quoted thousands": '"Date","Price","Open","Change %"\n"03/17/2021","995.00","1","-1.5%"\n'
    '"03/16/2021","1,010.25","2","1%"\n"03/15/2021","1,000.50","3","0%"\n',
    "dollars": "Date, Close/Last, Volume\n3/15/21, $1000.50, 5\n3/16/21, $1010.25, 6\n3/17/21, $995, 7\n",
    "yfinance": "Price,High,Close\nTicker,LOW,LOW\nDate,,\n" + ROWS.replace(",", ",7,"),
    "yfinance by ticker": "Ticker,X,X\nPrice,High,Close\nDate,,\n" + ROWS.replace(",", ",7,"),
    "angle brackets": "<TICKER>,<DATE>,<TIME>,<CLOSE>\nX,20210315,000000,1000.5\nX,20210316,000000,1010.25\n"
    "X,20210317,000000,995\n",
    "serials last": "close,date\n1000.5,44270\n1010.25,44271\n995,44272\n",
    "note on two lines": 'date,close,note\n2021-03-15,1000.5,"a\nb"\n2021-03-16,1010.25,\n2021-03-17,995,\n',
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layout(write, text):
    assert_expected(load_returns(write(text)))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Date,Close,Adj Close", "utf-8-sig"),
        ("Date,Close,Close (split-adjusted)", "utf-16"),
        ("date,close,adjClose", "utf-16-be"),
        ("Date,Prev Close,Close", "utf-32"),
        ("Date,Adj Open,Close", "ascii"),
        ("Date,Yesterday Close,Close", "ascii"),
        ("Date,Close-Open Diff,Last", "ascii"),
        ("Date,Price,Last", "ascii"),
        ("Date,PX_OPEN,PX_LAST", "ascii"),
        ("Date,X.Close,X.Adjusted", "ascii"),
        ("Date,Ouverture,Clôture", "cp1252"),
        ("Fecha,Apertura,Último", "cp1252"),
        ("Data,Otwarcie,Zamknięcie", "cp1250"),
    ],
)
def test_the_last_of_these_columns_is_chosen(write, header, encoding):
    assert_expected(load_returns(write(f"{header}\n{ROWS.replace(',', ',7,')}", encoding)))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Date,Ouverture,Clôture", "mac_roman"),
        ("Дата,Открытие,Закрытие", "cp1251"),
        ("日期,开盘价,收盘价", "gbk"),
        ("日付,始値,終値", "cp932"),
        ("날짜,시가,종가", "cp949"),
    ],
)
def test_a_header_in_another_code_page_asks_for_its_encoding(write, header, encoding):
    text = f"{header}\n{ROWS.replace(',', ',7,')}"
    with pytest.raises(ValueError, match="--encoding"):
        load_returns(write(text, encoding))
    assert_expected(load_returns(write(text, encoding), encoding=encoding))
    assert_expected(load_returns(write(text)))


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("date,AAA,BBB", "bbb"),
        ("date,Gold price,Oil", "Oil"),
        ("date,AAA Close,BBB Last", "bbb_last"),
        ("date,Open,High", "High"),
        ("date,close,close", "3"),
        ("Price,Close,Close\nTicker,LOW,HD\nDate,,", "HD"),
    ],
)
def test_a_doubt_about_the_column_is_a_question(write, header, column):
    path = write(f"{header}\n{ROWS.replace(',', ',7,')}")
    with pytest.raises(ValueError, match=r"Several columns could be meant: .*--column"):
        load_returns(path)
    assert_expected(load_returns(path, column=column))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ROWS + "Total,3005.75\n", "Skipped line 5, where numbers"),
        (
            HEADER + "2021-03-12,null\n" + ROWS + "2021-03-18,.\n",
            "2 rows with no value in 'close': lines 2, 6",
        ),
        (HEADER + ROWS + "2021-03-17,995.0\n", "repeating a date and its value: line 5"),
        (HEADER + "2021-03-16,1010.25\n2021-03-15,1000.5\n2021-03-17,995\n", "out of order, first in line 3"),
        (HEADER + ROWS + "\nYearly figures\n" + HEADER + "2021,5\n", "second table starts in line 7"),
        ("date,adj close,close\n" + ROWS.replace(",", ",,"), "'adj close' is empty"),
        ("date,open\n" + ROWS, "no closing price"),
        ("date,close,x\n" + ROWS.replace("5\n", "5,1\n", 2), "Cells are missing in line 4"),
    ],
)
def test_what_was_done_is_said(write, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_expected(load_returns(write(text)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1010.25", "0", "line 3.*zero or negative"),
        ("1010.25", "-37.6", "line 3.*zero or negative"),
        ("1010.25", "(1010)", "line 3.*zero or negative"),
        ("1010.25", "about 1010", "line 3.*neither a number nor a blank"),
        ("1010.25", "1010.25²", "line 3.*neither a number nor a blank"),
        ("1010.25", "1.01k", "line 3.*neither a number nor a blank"),
        ("1010.25", "1e999", "line 3.*not finite"),
        ("1000.5", "#DIV/0!", "line 2.*neither a number nor a blank"),
        ("1010.25", "1,010.25", "line 3 there are 3 cells"),
        ("1010.25", '"1010.25', "line 3 a quote is never closed"),
        ("995", '"995,5"', "line 4.*decimal mark"),
        ("1000.5\n2021-03-16,", "$1000.5\n2021-03-16,€", "line 3.*other units"),
        ("2021-03-16", "2021-03-15", "Conflicting rows for 2021-03-15.*line 2.*line 3"),
        ("2021-03-16", "", "line 3.*no date"),
        ("2021-03-16", "Subtotal", "line 3.*not a date"),
        ("2021-03-17", "2021", "line 4.*has no day"),
        ("2021-03-", "Mar 1, 20", "line 2 there are 3 cells"),
        ("2021-03-15", "2021-O3-15", "line 2.*not a date"),
        ("2021-03-17", "2021-02-30", "line 4.*not a date"),
        ("25\n", "25\ndate,volume\n", "second table seems to start in line 4"),
        ("close", "volume", "does not sound like prices"),
        ("close", "open,close", "header names 3 columns"),
        (ROWS, "", "no data rows"),
        (ROWS, "2021-03-15,1\n", "only one price"),
        (HEADER + ROWS, "", "empty"),
        (HEADER + ROWS, "open,close\n31000,31500\n31500,31600\n", "no dates"),
    ],
)
def test_a_fault_stops_the_read_and_is_named(write, old, new, message):
    with pytest.raises(ValueError, match=message):
        load_returns(write((HEADER + ROWS).replace(old, new)))


@pytest.mark.parametrize("others", [(990, 1000.5, 1010.25), (1010.25, 995, 990), (-1, 2, -3)])
def test_a_shifted_close_or_a_change_is_known_by_its_values(write, others):
    rows = "".join(f"{row},{other}\n" for row, other in zip(ROWS.split(), others, strict=True))
    assert_expected(load_returns(write("date,close,close_b\n" + rows)))


def test_a_fault_outside_the_dates_asked_for_does_not_matter(write):
    path = write(HEADER + "2021-03-11,oops\n2021-03-12,\n" + ROWS + "2021-03-18,-37.6\n")
    assert_expected(load_returns(path, start="2021-03-16", end="2021-03-17"))


def test_a_mark_that_may_be_decimal_or_thousands_is_a_question(write):
    path = write("date;close\n2021-03-15;998\n2021-03-16;1.002\n")
    with pytest.raises(ValueError, match=r"line 3.*--decimal-mark"):
        load_returns(path)
    assert load_returns(path, decimal_mark="comma").item() == pytest.approx(np.log(1002 / 998))


def test_another_column_settles_the_mark(write):
    path = write("date;open;close\n2021-03-15;997,5;998\n2021-03-16;999;1.002\n")
    assert load_returns(path).item() == pytest.approx(np.log(1002 / 998))
