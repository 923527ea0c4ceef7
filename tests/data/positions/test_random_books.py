"""A random book in a random broker's layout is read exactly or refused, and never anything else."""

import csv
import warnings
from collections import Counter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsej.data.positions.reader import read_positions

ASSETS = ["AAA", "BBB", "BRK.B", "LOW", "CASH", "TOT", "7203"]
SIDES = [("Buy", "Sell"), ("Long", "Short"), ("B", "S"), ("Kauf", "Verkauf"), ("Achat", "Vente")]
SIDES += [("Debit", "Credit"), ("BOT", "SLD"), ("Compra", "Venta"), ("1", "-1"), ("买入", "卖出")]
NAMES = {
    "name": ["Symbol", "Ticker", "asset", "Financial Instrument", "Kürzel", "Wertpapier"],
    "quantity": ["Quantity", "Qty", "Net Qty", "Position", "Anzahl", "Qty (Quantity)", "Kappale"],
    "price": ["Price", "Last", "MarkPrice", "Kurs", "Hinta"],
    "value": [
        "Market Value",
        "Mkt Val",
        "PositionValue",
        "Value (USD)",
        "Marktwert",
        "Current Value",
        "Arvo",
    ],
    "side": ["Side", "Action", "Buy/Sell", "L/S", "Type", "Suunta"],
    "detail": ["LevelOfDetail", "DataDiscriminator", "Taso"],
    "date": ["ReportDate", "As of", "Date", "Päivä"],
    "currency": ["Currency", "Ccy", "Valuutta"],
    "expiry": ["Expiry", "Expiration Date", "Verfall"],
    "strike": ["Strike", "Strike Price", "Basispreis"],
    "kind": ["Put/Call", "Right", "Option Type"],
    "multiplier": ["Multiplier", "Contract Size"],
}
OTHERS = {"Trader": ["kim", "lee"], "Cost Basis": [12.5, 70000], "Rating": ["Buy", "Sell"], "Foo": [3, 17.25]}


def random_book(rng, options):
    """Lots, each with its cells in a plain layout, and the true quantity or amount of each instrument."""
    lots, truth, by_symbol = [], Counter(), rng.random() < 0.5
    for at, name in enumerate(rng.sample(ASSETS, rng.randint(1, 5))):
        sign, price, strike, kind = (
            rng.choice([1, 1, -1]),
            rng.randint(200, 40000) / 100,
            90 + at,
            rng.choice("CP"),
        )
        terms = {"expiry": "2019-03-15", "strike": strike, "kind": kind, "multiplier": 100}
        terms = (
            ({"name": f"AAA   190315{kind}{1000 * strike:08}"} if by_symbol else terms)
            if options
            else {"name": name}
        )
        size, group = 100 if options else 1, []
        for _ in range(rng.choice([1, 1, 2, 3])):
            quantity = sign * rng.randint(1, 3000)
            group.append(terms | {"quantity": quantity, "price": price, "value": quantity * price * size})
            truth[(strike, kind) if options else name] += quantity * (size if options else price)
        lots.append(group)
    return lots, truth


def added(rows, **cells):
    return {"value": sum(row["value"] for row in rows)} | cells


def random_rows(rng, lots, options):
    """With summaries, subtotals, totals, cash and an earlier date. Also says whether no reading is right."""
    rows, summaries, subtotals = [], rng.random() < 0.25, rng.random() < 0.2
    marked, label = rng.random() < 0.7, "name" if "name" in lots[0][0] else "expiry"
    for group in lots:
        if summaries and (marked or len(group) > 1):
            whole = group[0] | added(group, quantity=sum(row["quantity"] for row in group))
            rows.append(whole | {"detail": "Summary"} if marked else whole)
        rows += [row | {"detail": "Lot"} if summaries and marked else row for row in group]
        if subtotals:
            rows.append(added(group) | {label: rng.choice(["Subtotal", "Total", "Summe"])})
    every = [row for group in lots for row in group]
    if not options and rng.random() < 0.2:
        rows.append(cash := {"name": "Cash & Cash Investments", "value": rng.randint(1, 10**6) / 100})
        every.append(cash)
    if rng.random() < 0.3:
        rows.append(
            added(every) | {label: rng.choice(["Total", "Account Total", ""][: 2 + (len(every) > 1)])}
        )
    elif rng.random() < 0.15:
        earlier = [row | {"date": "2018-12-28"} for group in lots for row in group]
        rows = earlier + [row | {"date": "2018-12-31"} for row in rows]
    if foreign := len(lots) > 1 and rng.random() < 0.08:
        last, other = lots[-1][0]["price"], rng.choice(["VND", "GBp", "JPY"])
        rows = [row | {"currency": other if row.get("price") == last else "GBP"} for row in rows]
    return rows, foreign


def write(rng, rows, path, options):
    """Gives whether the layout leaves no right reading."""
    fields = list(dict.fromkeys(field for row in rows for field in row))
    for field in rng.sample(
        ["price", "value"] if options else ["quantity", "price", "value"], rng.choice([0, 1, 1])
    ):
        fields.remove(field)
    if rng.random() < 0.4:
        long, short = rng.choice(SIDES)
        fields.append("side")
        unsigned = [
            row | {x: abs(row[x]) for x in ("quantity", "value")} if "price" in row else row for row in rows
        ]
        rows = [
            new | {"side": short if row["quantity"] < 0 else long} if "price" in row else row
            for row, new in zip(rows, unsigned, strict=True)
        ]
    others = rng.sample(list(OTHERS), rng.randint(0, 3))
    rows = [row | {name: rng.choice(OTHERS[name]) for name in others if "price" in row} for row in rows]
    rng.shuffle(fields := fields + others)
    header = {field: rng.choice(NAMES.get(field, [field])) for field in fields}
    titles = rng.sample(
        [["Positions on 12/31/2018"], ["Account", "U123"], [], ["Prepared by kim"]], rng.randint(0, 2)
    )
    if scaled := not options and "value" in fields and rng.random() < 0.06:
        rows = [row | {"value": row["value"] / 1000} for row in rows]
        titles.append([rng.choice(["USD in thousands", "Werte in TEUR", "($000s)"])])
    separator, grouped = rng.choice(",,;\t"), rng.random() < 0.5

    def spelled(field, cell):
        if isinstance(cell, str):
            return cell
        text = format(cell, "," * grouped + (".2f" if field in ("value", "price") else ""))
        return text.translate(str.maketrans(",.", ".,")) if separator == ";" else text

    body = [[spelled(field, row.get(field, "")) for field in fields] for row in rows]
    after = [
        [],
        ["Trade Date", "Action", "Symbol", "Shares", "Net Amount"],
        ["12/14/2018", "Buy", "AAA", 10, -990],
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        footer = rng.choice([[], [], [["Past performance is no guide."]], after])
        csv.writer(file, delimiter=separator).writerows([*titles, list(header.values()), *body, *footer])
    return scaled, header


def outcome(seed, path, options):
    rng = Random(seed)
    lots, truth = random_book(rng, options)
    rows, foreign = random_rows(rng, lots, options)
    scaled, header = write(rng, rows, path, options)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read_positions(path, assets=ASSETS, needs="quantity" if options else "amount")
        if options:
            found.require_one("currency", "")
        amounts = None if options else found.amounts()
    except ValueError as error:
        assert raised_in(error).startswith("torchsej"), path.read_text()
        return "refused"
    if options:
        if found.unread or not found.table.option.all():  # There are then no totals.
            return "refused"
        table = found.table
        amounts = (
            (table.quantity * table.multiplier).groupby([table.strike, table.kind.str[0].str.upper()]).sum()
        )
    in_dollars = header.get("value") == "Value (USD)" and not options
    assert not scaled and (in_dollars or not foreign), path.read_text()
    assert dict(amounts) == pytest.approx(dict(truth), abs=0.05), path.read_text()
    return "read"


def raised_in(error):
    """The module in which an error was raised: one from numpy or pandas is a crash, and no refusal."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    return trace.tb_frame.f_globals["__name__"]


@pytest.mark.parametrize("options", [False, True], ids=["positions", "contracts"])
def test_a_random_book_is_read_exactly_or_refused(options, tmp_path):
    outcomes = Counter()

    @settings(max_examples=100, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 2**32))
    def check(seed):
        outcomes[outcome(seed, tmp_path / "book.csv", options)] += 1

    check()
    assert outcomes["read"] > 0.5 * outcomes.total() and outcomes["refused"]
