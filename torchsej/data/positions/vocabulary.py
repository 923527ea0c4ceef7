"""What the headers and cells of a table of positions mean, for brokers and in the main languages."""

import re
from functools import lru_cache

from torchsej.data.options import quote_columns
from torchsej.data.table import names
from torchsej.data.table.cells import Cell


def _listed(text: str) -> frozenset[str]:
    return frozenset(names.fold(text).split())


def _spelled(**meanings: str) -> dict[str, str]:
    return {word: meaning for meaning, text in meanings.items() for word in _listed(text)}


CURRENCIES = names.CURRENCIES | _listed("vnd myr php cnh aed sar qar clp cop ars ron isk egp ngn pkr zac ila")
CONVERTED = CURRENCIES | _listed("base reporting account acct")
_FILLER = CONVERTED | _listed("in en of the net current total local signed ccy currency held")

#: By meaning, the headers without case, spaces, punctuation and `_FILLER`.
_NAMES = {x: quote_columns.NAMES[x] for x in ("strike", "expiry", "years", "days", "term", "kind")} | {
    "asset": "financialinstrument product produkt symbolisin instrumentsymbol contract securityid index",
    "description": "description securitydescription investmentname bezeichnung libellé",
    "underlying": "underlying underlyingsymbol underlyingticker underlier und undl root rootsymbol basiswert "
    "sousjacent subyacente sottostante",
    "amount": "value values val mv marketvalue mktval mktvalue marketval positionvalue holdingvalue netliq "
    "liq exposure marketexposure notional notionalvalue money valuation wert marktwert kurswert valeur "
    "markvalue valorisation valor valore controvalore waarde värde marknadsvärde 市值 評価額",
    "amount or quantity": "amount amounts amt betrag montant importe importo bedrag",
    "quantity or amount": "position positions pos netposition holding holdings posición posizione bestand",
    "quantity": "quantity qty netqty openqty openquantity shares sharesheld noshares numbershares units "
    "lots contracts size nocontracts numbercontracts positionsize anzahl stück stückzahl menge quantité "
    "cantidad quantità quantidade aantal antal количество 数量",
    "price": "markprice mark marketprice lastprice last closeprice closingprice close closing shareprice "
    "price pxlast kurs slotkoers koers cours prix precio prezzo",
    "implied volatility": "impliedvolatility impliedvol impliedvolatility% impliedvol% implvol iv iv% ivol",
    "barrier": "barrier barrierlevel barriere knockoutlevel knockinlevel",
    "monitoring": "monitoring monitored barriermonitoring observation observed watched",
    "multiplier": "multiplier mult contractmultiplier contractsize lotsize pointvalue multiplikator "
    "pricemultiplier sharespercontract unitspercontract",
    "side": "side direction buysell longshort bs ls sign kaufverkauf richtung sens achatvente compraventa",
    "exercise": "exercise exercisestyle exercisetype optionstyle ausübung ausübungsart",
    "currency": "currency ccy cur curr crncy currencyprimary instrumentcurrency pricecurrency währung devise "
    "moneda divisa moeda valuta",
    "exchange rate": "fxrateto",
    "class": "assetclass assetcategory assettype securitytype sectype instrumenttype producttype",
    "as of": "reportdate asof as asdate asofdate valuationdate positiondate businessdate cobdate stichtag",
    "group": "group account accountnumber accountid accountname portfolio book desk strategy konto depot",
}
_RANKED = {meaning: names.fold(text).split() for meaning, text in _NAMES.items()}

#: A header with one of these words holds nothing that a value or a risk depends on.
HARMLESS = _listed(
    "cost basis gain loss pnl pl profit unrealized unrealised realized change chng chg % pct percent "
    "price bid ask mid premium iv vol volatility delta gamma vega theta rho forward discount error spot rate "
    "yield dividend div income interest earnings pe market low high beta fee fees commission id conid "
    "line row index unnamed rating recommendation consensus term period name notes comment sector exchange "
    "early moneyness"
)
#: Headers that say little, so that the cells decide. Besides "side", only these may head a column of sides.
GENERAL = _listed("type typ tipo side action position pos transactiontype positiontype style") | {""}
OF_TRADES = _listed("trade open opened acquired purchase purchased entry lot")
OPINIONS = _listed("rating ratings recommendation consensus analyst signal term period")
#: A header with one of these words, or a cell with one of `EXOTIC`, changes what a position is worth.
TERMS = _listed(
    "barrier barriere knock knockout knockin ko ki rebate trigger payout payoff averaging digital binary "
    "exotic scale factor leverage participation ownership bezugsverhältnis multiplier deliverable strike cap "
    "floor"
)
EXOTIC = re.compile(
    r"\b(barrier|knock ?(out|in)|(up|down) (and )?(out|in)|lookback|bermudan|quanto|cliquet)\b"
    r"|^(ko|digital|binary|asian|turbo|one touch|no touch)( (call|put|option))?$"
)
SCALE = re.compile(
    r"\b(thousands?|millions?|billions?|tausend|tsd|millionen|mio|mln|milliers|millones|migliaia|milioni|lakhs?"
    r"|crores?|[tkm](eur|usd|chf|gbp|sek))\b|(?<![\d,.'])\b000'?s\b|(?<![\d])['\u2019$€£(]000|\bin 1?[,.]?000"
    r"|(?:[$€£]|\b(?:usd|eur|gbp|in) )(?:k|m|mm|mn|bn)\b(?![./-])|[千万][元円]",
    re.IGNORECASE,
)

#: By meaning, what a cell may say.
CELLS = {
    "kind": _spelled(call="call calls c ce calloption", put="put puts p pe putoption"),
    "side": _spelled(
        long="buy bought long b l bot bto btc purchase kauf kaufen gekauft lang achat acheter compra comprar "
        "lng "
        "largo acquisto lungo koop kopen köp køb kjøp osto kupno nákup покупка 买 买入 多 買 買い 買建 매수",
        short="sell sold short shorts s ss sld sto stc sale write written verkauf verkaufen verkauft kurz "
        "leerverkauf vente vendre vendu venta vender corto venda vendita verkoop verkopen sälj salg kort "
        "sht shrt myynti sprzedaż prodej продажа 卖 卖出 空 売 売り 売建 매도",
    ),
    "exercise": _spelled(
        european="european euro eur eu e europäisch européenne",
        american="american amer a amerikanisch américaine",
        open="am morning",
        close="pm afternoon",
    ),
    "detail": _spelled(summary="summary aggregate", lot="lot lots taxlot detail"),
}
#: What a cell may call a contract that is not a plain option, perhaps with "call" or "put" beside it.
PAYOFFS = _spelled(
    asian="asian averageprice",
    digital="digital binary",
    forward="forward fwd",
    variance="varianceswap varswap",
    vix="vix vixfuture vixfutures",
) | {
    name: f"{way}-and-{effect}"
    for way in ("up", "down")
    for effect in ("in", "out")
    for name in (f"{way}{effect}", f"{way}and{effect}", f"{way[0]}{effect[0]}")
}
MONITORING = _spelled(continuous="continuous continuously", close="close closes closing daily discrete")
_BESIDE_A_SIDE = _listed("to open close opening closing cover position")
OPTIONS = _listed(
    "opt option options optionen fop call put calls puts equityoption indexoption stockoption futureoption "
    "stockindexoption equityandindexoptions war warrant warrants optionsschein"
)
FUTURES = _listed("fut future futures contractfutures")
#: Under a header with one of `UNITS`, each of `MULTIPLES` scales the figures.
UNITS = _listed("unit units uom denomination einheit unité unidad unità")
MULTIPLES = _listed("k m mm mn mil b bn bln 000 000s 1000 000000 1000000")
GONE = _listed("closed cancelled canceled deleted rejected void expired exercised assigned inactive")
LEDGER = _listed("debit credit dr cr d c soll haben débito crédito")
TOTALS = _listed(
    "total totals subtotal subtotals grandtotal sum summe zwischensumme gesamt gesamtsumme totale totaal "
    "totalt somme suma итого 合计 合計"
)
CASH = _listed("cash sweep pending bargeld liquidität liquidités espèces efectivo")
BESIDE_CASH = CURRENCIES | _listed("and investments equivalents balance fund ftx activity money market")
TRADES = _listed("transaction trade action commission commissions comm proceeds settlement")


def text(cell: Cell) -> str:
    """A cell as written, without the apostrophe that keeps a spreadsheet from running it."""
    if not isinstance(cell, str):
        return f"{cell:.15g}" if cell == cell else ""
    cell = cell.strip()
    return cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell


def words(cell: Cell) -> tuple[str, ...]:
    return names.words(text(cell))


def key(cell: Cell) -> str:
    """A cell's words run together."""
    return "".join(words(cell))


def said(meaning: str, cell: Cell) -> str | None:
    """What a cell says of one of the meanings in `CELLS`: "Sell to Open" gives the side "short"."""
    if meaning != "side":
        return CELLS[meaning].get(key(cell))
    sides = {CELLS["side"].get(word) for word in words(cell) if word not in _BESIDE_A_SIDE}
    return sides.pop() if len(sides) == 1 else None


def payoff_of(cell: Cell) -> str | None:
    """One of `PAYOFFS`, as in "Down-and-out put"."""
    return PAYOFFS.get("".join(word for word in words(cell) if word not in ("call", "put", "option")))


@lru_cache(maxsize=1024)
def meanings(header: str) -> dict[str, int]:
    """What a header may name, each with the place of that name in its list.

    A part in brackets must agree, as in "Qty (Quantity)", so "Value (000s)" names nothing.
    """

    def bare(part: str) -> str:
        return "".join(word for word in words(part) if word not in _FILLER)

    parts = [name for part in re.split(r"[()\[\]]", header) if (name := bare(part))]
    found = {}
    for meaning, known in _RANKED.items():
        whole = [name for name in (key(header), bare(header)) if name in known]
        if matched := whole or (parts if set(parts) <= set(known) else []):
            found[meaning] = known.index(matched[0])
    if key(header) in CURRENCIES:
        return {"amount or quantity": 0}
    return found or ({"asset": 0} if names.asset_rank(header) else {})
