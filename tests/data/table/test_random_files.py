"""The awkward features of real downloads, moved into random files that are saved in random ways."""

import csv
import io
import random
import re
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.chains import chain
from tests.data.table.test_dialects import QUICK
from torchsej.data.options.quotes import load_quotes
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FEW = settings(QUICK, max_examples=30)
SEEDS = st.integers(0, 2**32 - 1)
DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", "%d.%m.%Y"]


def saved(rng, columns, titles=(), shuffled=True):
    """The bytes of (name, cells) pairs, in a random order, letter case, dialect and encoding."""
    separator, case = rng.choice(",;\t|"), rng.choice([str, str.upper, str.lower])
    mark = rng.choice(".,") if separator == ";" else "."
    columns = rng.sample(columns, len(columns)) if shuffled else columns
    table = zip(*([name, *cells] for name, cells in columns), strict=True)
    rows = [*rng.choice([[], [["Données du marché"], []]]), *titles, *table]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"])).writerows(
        [f"{x:.12g}".replace(".", mark) if isinstance(x, float) else case(str(x)) for x in row]
        for row in rows
    )
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def long_prices(rng):
    """A file with a row per asset and day, and each asset's prices."""
    tickers = rng.sample(
        ["AAA", "BRK.B", "NA", "000042.SZ", "XYZ/USD", "7203", "MAY", "LOW"], rng.randint(2, 4)
    )
    in_turn, size, parts = rng.random() < 0.3, rng.randint(25, 35), []
    days = pd.bdate_range(date(rng.randint(1990, 2020), rng.randint(1, 12), 1), periods=4 * size)
    for number, ticker in enumerate(tickers):
        level = rng.choice([8, 300]) * np.exp(np.cumsum([rng.gauss(0, 0.02) for _ in range(size + 1)]))
        level, first = level.round(2), number * size if in_turn else rng.randint(0, 5)
        part = {"day": days[first : first + size], "close": level[1:], "before": level[:-1]}
        parts.append(pd.DataFrame(part).assign(ticker=ticker, number=10001 + number))
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.sort_values(rng.choice(["day", ["number", "day"]]), ascending=rng.random() < 0.7)
    spelling = rng.choice([*DATE_FORMATS, "unix"])
    dates = [
        int(day.timestamp()) * rng.choice([1, 1000, 10**6]) if spelling == "unix" else f"{day:{spelling}}"
        for day in rows.day
    ]
    named = rng.choice(["Ticker", "Symbol", "ts_code", "Company Name", *["Wert"] * (not in_turn)])
    columns = [(rng.choice(["Date", "trade_date"]), dates), (named, rows.ticker)]
    if rng.random() < 0.3 and named != "Wert":
        columns += [("PERMNO", rows.number), ("PRC", [x * rng.choice([1, 1, -1]) for x in rows.close])]
    else:
        columns += [(rng.choice(["Close", "Close Price"]), rows.close)]
        derived = [
            (rng.choice(["pre_close", "Prev Close", "Close T-1"]), rows.before),
            ("Spread Close-Open", (rows.close - rows.before).round(2)),
        ]
        columns += rng.sample(derived, rng.randint(0, 2))
    return saved(rng, columns), {part.ticker[0]: part.set_index("day").close for part in parts}


def option_chain(rng):
    """A file, the arguments that supply what it lacks, and its quotes."""
    spot, day = rng.choice([40.0, 1000.0, 52_000.0]), date(2021, rng.randint(1, 12), rng.randint(13, 28))
    moneyness = sorted(rng.sample([0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.25], rng.randint(4, 8)))
    quotes = chain(spot, rng.uniform(0.3, 0.9), rng.randint(30, 400), moneyness, day)
    strike_unit, premium_unit = rng.choice([(1, 1), (1000, 1), (1, spot)])
    spelling, expiry, wide = rng.choice(DATE_FORMATS), quotes.expiry[0], rng.random() < 0.4
    rows = quotes[::2] if wide else quotes
    columns, titles, options = [], [], {}
    terms = {"date": day, "expiry": expiry, "spot": spot}
    if not wide and strike_unit == 1 and rng.random() < 0.5:
        form = rng.choice(["ETH-{0:%d%b%y}-{1:g}-{2}", "XYZ{0:%y%m%d}{2}{3:08.0f}"])
        symbols = [
            form.format(terms["expiry"], q.strike, q.type[0], 1000 * q.strike) for q in rows.itertuples()
        ]
        columns.append((rng.choice(["instrument_name", "Contract"]), symbols))
        del terms["expiry"]
    else:
        columns.append((rng.choice(["Strike", "strike_price"]), rows.strike * strike_unit))
        columns += [] if wide else [("cp_flag", rows.type.str[0])]
    for side in ("bid", "ask"):
        premiums = quotes[side] / premium_unit
        halves = [(f"Call {side}", premiums[::2]), (f"Put {side}", premiums[1::2])]
        columns += halves if wide else [(rng.choice([side, f"best_{side}_price"]), premiums)]
    for name, value in terms.items():
        written = value if name == "spot" else f"{value:{spelling}}"
        place = rng.choice(["column", "argument", "title"])
        if place == "column":
            columns.append((name, [written] * len(rows)))
        elif place == "title":
            titles.append(rng.choice([[name, written], [f"{name}: {written}"]]))
        else:
            options[name] = value
    if spelling in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y") and expiry.day <= 12:
        options["date_order"] = "mdy" if spelling.startswith("%m") else "dmy"
    return saved(rng, columns, titles), options, quotes


@FEW
@given(SEEDS)
def test_long_price_files(write, seed):
    content, prices = long_prices(random.Random(seed))
    with pytest.raises(ValueError, match=f"{len(prices)} assets.*--ticker"):
        load_returns(write(content))
    returns = load_returns(write(content), ticker="all").rename(columns=str.upper)
    assert set(returns) == set(prices)
    for ticker, close in prices.items():
        assert returns[ticker].dropna().to_dict() == np.log(close).diff().dropna().to_dict()


@FEW
@given(SEEDS)
def test_option_chains(write, seed):
    content, options, expected = option_chain(random.Random(seed))
    quotes = load_quotes(write(content), **options)
    assert list(quotes.kind) == list(expected.type) and list(quotes.date) == list(expected.date)
    np.testing.assert_allclose(quotes.maturity, (expected.expiry - expected.date).dt.days / 365)
    amounts = ["strike", "spot", "bid", "ask"]
    np.testing.assert_allclose(quotes[amounts], expected[amounts], rtol=1e-9)


@FEW
@given(SEEDS, st.floats(0.1, 3), st.integers(30, 100))
def test_returns_in_percent_are_never_taken_for_decimals(seed, sd, size):
    steps = np.random.default_rng(seed).standard_normal(size)
    percent = pd.Series(sd * steps / steps.std(), pd.bdate_range("2021", periods=size))
    with pytest.raises(ValueError, match="--units percent"):
        load_returns(percent, kind="log-returns")
    np.testing.assert_array_equal(load_returns(percent, kind="log-returns", units="percent"), percent / 100)


JUNK = [
    *(
        "",
        "-",
        "0",
        "-1",
        "1e308",
        "-1e308",
        "1e-320",
        "1e999",
        "9" * 30,
        "9" * 5000,
        "nan",
        "inf",
        "12%",
        "(3)",
    ),
    *(
        "1,234",
        "1.234,5",
        "²",
        "٣",
        "\0",
        '"',
        "\n",
        ",",
        ";",
        "\t",
        " ",
        "é",
        "date",
        "strike",
        "ticker",
        "all",
    ),
    *("call", "P", "0000-00-00", "9999-12-31", "2021-02-30", "01/02/03", "25:61", "12:00", "2021Q5", "Total"),
    *("BTC-31FEB21-0-C", "X219999C00000000", "Last: 0", "Date: 99999999", "Expiry: 1 Jan 0001", "sep=;\n"),
]


def damaged(rng, content):
    """Change cells, lines, whole columns or bytes."""
    lines = [re.split(r"([,;\t|])", line) for line in content.decode("latin-1").splitlines()]
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(lines), rng.choice([4, 1000])))
        cell, junk = rng.randrange(0, len(lines[at]), 2), rng.choice(JUNK)
        match rng.randrange(6):
            case 0 | 1:
                lines[at][cell] = junk
            case 2:
                for line in lines[at:]:
                    line[cell : cell + 1] = [junk]
            case 3:
                lines.insert(at, list(rng.choice(lines)))
            case 4:
                lines = lines[: at + 1] if rng.random() < 0.5 else lines[at:]
            case 5:
                cut = rng.randint(0, len(lines[at][cell]))
                lines[at][cell] = lines[at][cell][:cut] + junk + lines[at][cell][cut + 1 :]
    text = "\n".join(map("".join, lines))
    return text.encode(rng.choice(["utf-8", "latin-1"]), "replace")


@pytest.mark.slow
@pytest.mark.parametrize("block", range(4))
def test_a_damaged_file_gives_a_result_or_one_of_our_messages(write, block):
    samples = [path.read_bytes() for path in sorted((Path(__file__).parents[1] / "awkward").iterdir())]
    readers = [
        (load_returns, {}),
        (load_returns, {"ticker": "all"}),
        (load_returns, {"ticker": "AAA", "start": "2021-03-10"}),
        (load_returns, {"kind": "simple-returns", "units": "percent"}),
        (load_quotes, {}),
        (load_quotes, {"date": "2021-03-15", "expiry": "2021-05-21", "spot": 4000}),
    ]
    results = 0
    for seed in range(500 * block, 500 * (block + 1)):
        rng = random.Random(seed)
        content = rng.choice(samples) if seed % 2 else rng.choice([long_prices, option_chain])(rng)[0]
        path = write(damaged(rng, content))
        for reader, options in readers:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", RuntimeWarning)
                    found = reader(path, **options)
            except ValueError as error:
                assert re.fullmatch(r"[A-Z\d'-].*\.", str(error), re.DOTALL), (
                    seed
                )  # Not a library's accident.
            else:
                results += 1
                assert len(found) and not np.isinf(pd.DataFrame(found).select_dtypes("float")).any(
                    axis=None
                ), seed
    assert results > 100
