"""Workbooks, Parquet, pandas objects, archives and the size limit."""

import gzip
import io
import pickle
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from torchsej.data.table import cells
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

PRICES = pd.Series([1.125, 1.25, 1.5], pd.date_range("2021-03-15", periods=3, name="Date"), name="Close")
TEXT = PRICES.to_csv().encode()
ROWS = [["Date", "Close"], *([day.to_pydatetime(), price] for day, price in PRICES.items())]


def assert_expected(returns):
    assert list(returns.index) == list(PRICES.index[1:])
    np.testing.assert_allclose(returns, np.diff(np.log(PRICES)))


def workbook(epoch=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


FILES = {
    "workbook": lambda: workbook(data=ROWS),
    "notes first": lambda: workbook(notes=[["Saved", datetime(2021, 4, 1)]], data=ROWS),
    "offset": lambda: workbook(data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "numbers as text": lambda: workbook(data=[[str(cell) for cell in row] for row in ROWS]),
    "1904 serials": lambda: workbook(MAC_EPOCH, data=[ROWS[0], *enumerate(PRICES, 42808)]),
    "parquet": lambda: PRICES.to_frame().to_parquet(),
    "gzip": lambda: gzip.compress(TEXT),
    "zip": lambda: zipped(prices=TEXT),
}


@pytest.mark.parametrize("make", FILES.values(), ids=FILES)
def test_a_file_is_known_by_its_content(write, make):
    assert_expected(load_returns(write(make())))


def test_several_sheets_are_a_question(write):
    path = write(workbook(a=ROWS[:3], b=ROWS))
    with pytest.raises(ValueError, match=r"'a', 'b'.*--sheet"):
        load_returns(path)
    with pytest.raises(ValueError, match="no sheet 'c'"):
        load_returns(path, sheet="c")
    assert_expected(load_returns(path, sheet="B"))


def test_a_fault_in_a_workbook_names_its_row(write):
    with pytest.raises(ValueError, match="row 5, column 'Close': 'True'"):
        load_returns(write(workbook(data=[*ROWS, [datetime(2021, 3, 18), True]])))


@pytest.mark.parametrize(
    "data",
    [
        PRICES,
        PRICES.rename(None).rename_axis(None),
        PRICES.tz_localize("Asia/Tokyo"),
        PRICES.astype("Float32"),
        PRICES.to_period("D"),
        PRICES.reset_index(),
        PRICES.rename("ACME").reset_index().iloc[[2, 1, 0]].set_axis([9, 4, 1]),
        pd.concat({("Close", "A"): PRICES, ("Open", "A"): PRICES[::-1].cumsum()}, axis=1, sort=True),
    ],
)
def test_pandas_objects(data):
    assert_expected(load_returns(data))


@pytest.mark.parametrize("column", ["B", "Close B", ("Close", "B")])
def test_a_yfinance_frame_of_several_tickers(column):
    data = pd.concat({("Close", "A"): PRICES**2, ("Close", "B"): PRICES, ("Low", "B"): PRICES**3}, axis=1)
    with pytest.raises(ValueError, match="'Close A', 'Close B'"):
        load_returns(data)
    assert_expected(load_returns(data, column=column))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps([1]), "pickle"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "old xls"),
        (b"<!DOCTYPE html><html>Please sign in</html>", "web page"),
        (b"[" * 200_000 + b"]" * 200_000, "JSON"),
        (b'[1, "a", ' * 50_000, "JSON"),
        (b'{"a":' * 200_000, "JSON"),
        (bytes(range(256)), "not a text"),
        (b"PAR1 and no more", "damaged"),
        (gzip.compress(TEXT)[:30], "damaged"),
        (zipped(a=TEXT)[:60], "damaged"),
        (zipped(**{"xl/workbook.xml": "<"}), "damaged"),
        (zipped(a=TEXT, b=TEXT), "zip of one text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        load_returns(write(content))


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        load_returns(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped(**{"xl/sheet1.xml": data})])
def test_the_size_limit_counts_unpacked_bytes(write, monkeypatch, pack):
    monkeypatch.setattr(cells, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="too large: the limit is"):
        load_returns(write(pack(TEXT * 1000)))


@pytest.mark.parametrize("kind", ["workbook", "parquet", "gzip"])
def test_the_row_limit(write, monkeypatch, kind):
    monkeypatch.setattr(cells, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="too large"):
        load_returns(write(FILES[kind]()))
