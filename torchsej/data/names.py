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
    "수정종가",
)
_CLOSE = _vocabulary(
    "close closing closeprice schluss schlusskurs schlußkurs schlusspreis clôture fermeture cierre chiusura",
    "fechamento fecho slot slotkoers slutkurs stängningskurs sluttkurs lukkekurs zamknięcie kapanış",  # noqa: RUF001
    "закрытие закрытия 收盘 收盘价 收盤 收盤價 終値 종가",
)
_LAST = _vocabulary(
    "last lastprice letzter zuletzt dernier último última laatste senaste siste ostatnio şimdi последняя",
    "最新价",
)
_PRICE = _vocabulary(
    "price prices prc px kurs preis prix cours precio prezzo preço cotação cotización koers prijs pris cena",
    "fiyat цена курс settle settlement nav 价格 価格 基準価額 가격",
)
_OTHER_PRICE = _vocabulary(
    "open opening high low bid ask erster eröffnung eröffnungskurs hoch tief ouverture ouv haut bas apertura",
    "abertura máximo mínimo máxima mínima massimo max min otwarcie открытие откр 开盘 开盘价 始値 高値 安値",
    "시가",
)
_RETURN = _vocabulary("return returns ret logret logreturn rendite rendement rendimiento rendimento retorno")
_EVENTS = _vocabulary("dividend dividends split splits")
_NOT_PRICE = _RETURN | _vocabulary(
    "volume vol volumen volumes umsatz stücke turnover shares interest factor",
    "change chg % pct percent var variation prev previous prior vortag veille",
    "anterior ratio объем 成交量 出来高 거래량",
)
CURRENCIES = _vocabulary(
    "usd eur gbp gbx jpy chf cad aud nzd cny rmb hkd sgd inr krw sek nok dkk pln czk huf rub try brl mxn zar",
    "ils twd thb idr usdt",
)
_FILLER = CURRENCIES | _vocabulary("in de of the value index daily unadjusted raw trade official")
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


def names_no_price(header: Sequence[str]) -> bool:
    """Whether a header speaks of a volume, a change or the like."""
    return not (_NOT_PRICE | _EVENTS).isdisjoint(words(" ".join(header)))


def price_rank(header: Sequence[str]) -> int:
    """4 for an adjusted close, 3 for a close, 2 for a last price, 1 for a price, else 0."""
    found = [set(words(part)) for part in header]
    found = [part for part in found if part.isdisjoint(_NOT_PRICE) and part.isdisjoint(_DATE - {"day"})]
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
    return frozenset(word for word in words(" ".join(header)) if len(word) > 1) - _KNOWN - _FILLER
