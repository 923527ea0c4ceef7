"""What column names mean, in the main languages of data vendors."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache


def fold(text: str) -> str:
    """Lower case, without accents or full-width forms."""
    if text.isascii():
        return text.lower()
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return unicodedata.normalize("NFC", plain).casefold()


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name: "adjClose", "<ADJ_CLOSE>" and "Adj. Close*" all give ("adj", "close")."""
    return tuple(re.findall(r"[^\W_]+|%", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def loose(ticker: str) -> str:
    """What is left of a ticker without any punctuation, or the zeros that a spreadsheet drops."""
    return "".join(words(ticker)).lstrip("0")


def _vocabulary(*lines: str) -> frozenset[str]:
    return frozenset(fold(" ".join(lines)).split())


_DATE = _vocabulary(
    "date dates datetime timestamp time day month year period week dt datum zeit tag fecha data dato jour",
    "tarih päivä tradedate caldt dlycaldt datadate yyyymmdd unix дата 日期 交易日期 时间",
    "日付 日付け 年月日 날짜 일자",
)
_ADJUSTED = _vocabulary(
    "adj adjusted adjclose adjustedclose closeadj bereinigt bereinigter angepasst angepasster ajusté ajustée",
    "ajustado ajustada aggiustata aggiustato rettificata rettificato aangepast скорр 调整后收盘价 調整後終値",
    "수정종가 qfq hfq",
)
_CLOSE = _vocabulary(
    "close closing closeprice schluss schlusskurs schlußkurs schlusspreis clôture fermeture cierre chiusura",
    "fechamento fecho slot slotkoers slutkurs stängningskurs sluttkurs lukkekurs zamknięcie kapanış",  # noqa: RUF001
    "закрытие закрытия 收盘 收盘价 收盤 收盤價 終値 종가",
    "prccd prccm clsprc",
)
_LAST = _vocabulary(
    "last lastprice letzter zuletzt dernier último última laatste senaste siste ostatnio şimdi последняя",
    "最新价",
)
_PRICE = _vocabulary(
    "price prices prc px kurs preis prix cours precio prezzo preço cotação cotización koers prijs pris cena",
    "fiyat цена курс settle settlement nav 价格 価格 基準価額 가격 dlyprc mthprc",
)
_OTHER_PRICE = _vocabulary(
    "open opening high low bid ask erster eröffnung eröffnungskurs hoch tief ouverture ouv haut bas apertura",
    "abertura máximo mínimo máxima mínima massimo max min otwarcie открытие откр 开盘 开盘价 始値 高値 安値",
    "시가",
)
_HIGH = _vocabulary(
    "high hoch haut máximo máxima massimo max hoog najwyzszy макс 最高 最高价 高値 고가 askhi"
)
_LOW = _vocabulary("low tief bas mínimo mínima minimo min laag najnizszy мин 最低 最低价 安値 저가 bidlo")
_RETURN = _vocabulary("return returns ret logret logreturn rendite rendement rendimiento rendimento retorno")
# CRSP's and Compustat's factors, by which a price is divided to adjust it.
_CUMULATIVE_SPLITS = _vocabulary("cfacpr cfacshr dlycumfacpr mthcumfacpr ajexdi ajexm")
_SPLITS = _CUMULATIVE_SPLITS | _vocabulary(
    "split splits splitfactor splitratio splitcoefficient stocksplits facpr facshr dlyfacprc"
)
_OF_SPLITS = _vocabulary("stock share coefficient coeff coef cumulative cum fac pr adjustment")
_EVENTS = _SPLITS | _vocabulary("dividend dividends")
_NOT_PRICE = _RETURN | _vocabulary(
    "volume vol volumen volumes umsatz stücke turnover shares interest factor",
    "change chg % pct percent var variation prev previous prior vortag veille",
    "pre preceding yesterday yest lag lagged vorheriger précédent précédente precedente vorige",
    "anterior ratio объем 成交量 出来高 거래량",
)
_DIFFERENCE = _vocabulary("spread diff difference minus gap range")
# Names of a column of assets, without spaces or punctuation, from the surest to the least sure.
_PERMANENT_IDS = _vocabulary("permno lpermno secid")
_TICKERS = _vocabulary(
    "ticker tickers tic symbol symbols sym tickersymbol stocksymbol stockticker tradingsymbol tckrsymb ric",
    "tscode stockcode securitycode scripcode sccode stkcd symbole símbolo kürzel тикер 代码 股票代码",
    "证券代码 銘柄コード コード 종목코드",
)
_SECURITY_IDS = _vocabulary("isin cusip sedol wkn figi gvkey permco")
_ASSETS = _vocabulary(
    "code id identifier name asset instrument security stock share company firm fund coin pair comnam conm",
    "aktie wertpapier titre valeur empresa 名称 股票名称 銘柄 종목명",
)
_VOLUME = _vocabulary("volume vol volumen")
CURRENCIES = _vocabulary(
    "usd eur gbp gbx jpy chf cad aud nzd cny rmb hkd sgd inr krw sek nok dkk pln czk huf rub try brl mxn zar",
    "ils twd thb idr usdt",
)
_FILLER = CURRENCIES | _vocabulary("in de of the value index daily unadjusted raw trade official dly mth")
_KNOWN = _DATE | _ADJUSTED | _CLOSE | _LAST | _PRICE | _OTHER_PRICE | _NOT_PRICE | _EVENTS


def known_words(text: str) -> int:
    """How many words of a text belong in a header."""
    return len(_KNOWN.intersection(words(text)))


def names_dates(name: str) -> bool:
    """Whether a name is that of a column of dates: "Date" or "Trade date", but no sentence."""
    return len(words(name)) <= 3 and not _DATE.isdisjoint(words(name))


def names_other_price(header: Sequence[str]) -> bool:
    """Whether a header speaks of an open, high, low, bid or ask."""
    return not _OTHER_PRICE.isdisjoint(words(" ".join(header)))


def extreme_rank(header: Sequence[str], which: str) -> int:
    """2 for the period's "high" or "low", 1 for an adjusted one, else 0. LOW is also a ticker."""
    said, others = set(words(" ".join(header))), _CLOSE | _NOT_PRICE | _DATE - {"day"} | {"open", "52"}
    if (
        said.isdisjoint(_HIGH if which == "high" else _LOW)
        or said & others
        or (which == "low" and said & _HIGH)
    ):
        return 0
    return 1 if said & _ADJUSTED else 2


def names_no_price(header: Sequence[str]) -> bool:
    """Whether a header speaks of a volume, a change or the like."""
    return not (_NOT_PRICE | _EVENTS).isdisjoint(words(" ".join(header)))


def names_splits(header: Sequence[str]) -> bool:
    """Whether a header is that of share splits: "Split Ratio" or "DlyFacPrc", but no split-adjusted price."""
    said = {word for part in header for word in (*words(part), "".join(words(part)))}
    return not _SPLITS.isdisjoint(said) and said.isdisjoint(_CLOSE | _DATE | _VOLUME | _ADJUSTED)


def names_cumulative_splits(header: Sequence[str]) -> bool:
    """Whether a header is that of a factor that holds all the splits up to, or since, its date."""
    return any("".join(words(part)) in _CUMULATIVE_SPLITS or "cumulative" in words(part) for part in header)


def names_adjusted(header: Sequence[str]) -> bool:
    """Whether a header says that its prices are adjusted."""
    said = set(words(" ".join(header)))
    return not _ADJUSTED.isdisjoint(said) and said.isdisjoint({"not", "non", "un"})


def date_words(header: Sequence[str]) -> frozenset[str]:
    """The words of a header that speak of dates."""
    return _DATE.intersection(words(" ".join(header)))


def asset_rank(name: str) -> int:
    """How surely a column tells assets apart.

    4 is a number that outlasts a change of ticker, 3 a ticker, 2 a code such as the ISIN, 1 a word such as
    "name" or "company", and 0 anything else.
    """
    joined = "".join(words(name))
    for rank, vocabulary in ((4, _PERMANENT_IDS), (3, _TICKERS), (2, _SECURITY_IDS)):
        if joined in vocabulary:
            return rank
    said = set(words(name)) - _FILLER
    return int(bool(said) and said <= _ASSETS | _TICKERS | _SECURITY_IDS)


def names_tickers(name: str) -> bool:
    """Whether a column of this name can hold nothing but the identifiers of assets."""
    return asset_rank(name) > 1


def names_permanent_id(name: str) -> bool:
    """Whether a name is that of a vendor's number for an asset, which outlasts a change of ticker."""
    return asset_rank(name) == 4


def names_volume(name: str) -> bool:
    """Whether a name is that of the traded volume."""
    return not _VOLUME.isdisjoint(words(name))


def names_plain_price(name: str) -> bool:
    """Whether a name says nothing but that it is a price: "Close Price", but not "Close T-1"."""
    return set(words(name)) <= _ADJUSTED | _CLOSE | _LAST | _PRICE | CURRENCIES


def price_rank(header: Sequence[str]) -> int:
    """4 for an adjusted close, 3 for a close, 2 for a last price, 1 for a price, else 0."""
    found = [set(words(part)) for part in header]
    found = [part for part in found if part.isdisjoint(_NOT_PRICE | _DIFFERENCE | _DATE - {"day"})]
    every = set().union(*found)
    if every & _CLOSE:  # Whatever else is said: LOW is also a ticker, and a close may be "split-adjusted".
        return 4 if every & _ADJUSTED else 3
    if names_other_price(header) or names_no_price(header):
        return 0
    return 4 if every & _ADJUSTED else 2 if every & _LAST else 1 if every & _PRICE else 0


def return_rank(header: Sequence[str]) -> int:
    """1 for a column of returns, else 0."""
    return int(not _RETURN.isdisjoint(words(" ".join(header))))


def subject(header: Sequence[str]) -> frozenset[str]:
    """The words of a header that may name an asset: "SPX" in "SPX Close (USD)"."""
    said = frozenset(word for word in words(" ".join(header)) if len(word) > 1) - _KNOWN - _FILLER
    return said - _OF_SPLITS if names_splits(header) else said
