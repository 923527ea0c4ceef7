"""Each row's terms and size, or the reason why it is no position or cannot be read."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from torchsej.data.options.symbols import Symbol, parse_symbol
from torchsej.data.positions import vocabulary as known_words
from torchsej.data.positions.columns import Columns
from torchsej.data.positions.layout import Known, filled, subset
from torchsej.data.positions.vocabulary import CURRENCIES, TOTALS, key, said, text, words
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Row, Table, is_blank, show
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.dates import read_dates
from torchsej.data.table.names import asset_rank
from torchsej.data.table.numbers import is_number, read_numbers

_TICKER = re.compile(r"[A-Z]{1,5}(?:[./-][A-Z]{1,2})?")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DESCRIBED_OPTION = re.compile(
    rf"(?=.*\b(?:call\b|put\b|[CP] ?\d)).*(?:\d/\d\d?/\d\d|\d{{4}}-\d\d-\d\d|\d ?{_MONTH}|\b{_MONTH} ?'?\d)",
    re.IGNORECASE,
)
#: Under a header that says "side", these are sides too.
_SHORTHAND = dict.fromkeys(("+", "1", "+1", "k", "a", "c"), "long") | dict.fromkeys(("-", "-1", "v"), "short")
_SIZES = ("amount", "quantity", "strike")


def is_note(row: Row, taken: Columns, known: Known, among_figures: bool) -> bool:
    """Whether a row is a title or a remark, with nothing of a position in it."""
    cells = {meaning: row[i] for meaning, (i, *_) in taken.items() if i < len(row) and not is_blank(row[i])}
    name, width = text(cells.get("asset", "")), len(filled(row))
    if any(is_number(cells[x]) for x in _SIZES if x in cells) or (width > 1 and any(map(is_number, row))):
        return False
    pieces = re.split(r"[;|,\s]+", text(filled(row)[0]))  # A row may have another separator than the rest.
    return not (
        known(name)
        or any(map(parse_symbol, row))
        or (width > 1 and (said("kind", cells.get("kind", "")) or (name and among_figures)))
        or (_TICKER.fullmatch(name) and key(name) not in CURRENCIES | TOTALS and not said("side", name))
        or (any(map(is_number, pieces)) and any(known(x) or key(x) in ("call", "put") for x in pieces))
    )


class Rows:
    """Reads columns by their meaning. `unread` gathers the first fault of each line."""

    def __init__(self, table: Table, taken: Columns, options: ReadOptions) -> None:
        self.table, self.taken, self.options = table, taken, options
        self.unread: dict[int, str] = {}

    def frame(self, known: Known, needs: str, exercise: str | None) -> pd.DataFrame:
        """By line. `role` says whether a row is a "position", a "total" or "cash"."""
        self._refuse_shifted_cells()
        names, symbols = self.texts("asset"), self._symbols()
        roles = np.array(
            ["total" if self._is_total(at, x, known) else "position" for at, x in enumerate(names)]
        )
        frame = pd.DataFrame({"role": roles}, pd.Index(self.table.lines, name="line"))
        frame["named"] = [bool(name or symbol) for name, symbol in zip(names, symbols, strict=True)]
        frame["option"] = self._options(names, symbols) & (roles != "total")
        frame["asset"] = [known(x) or x for x in self._assets(names, symbols, frame.option.tolist())]
        self._terms(frame, symbols, exercise)
        self._sizes(frame, needs)
        frame.loc[self._cash(frame, names, known), "role"] = "cash"
        frame["currency"] = [x if x[:2].isupper() else x.upper() for x in self._most_varied("currency")]
        frame["group"], frame["detail"] = self.texts("group"), self._said("detail")
        return frame

    def texts(self, meaning: str) -> list[str]:
        cells = self.table.column(self.taken[meaning][0]) if meaning in self.taken else [""] * len(self)
        return ["" if is_blank(cell) and text(cell) != "NA" else text(cell) for cell in cells]

    def numbers(self, meaning: str, *, strict: bool = True) -> np.ndarray:
        """NaN where blank. Anything else that is no number is a fault, if the column is read `strict`ly."""
        values = np.full(len(self), np.nan)
        if meaning not in self.taken:
            return values
        index, mark = self.taken[meaning][0], self.options.decimal_mark
        valid = np.array([is_number(cell) for cell in self.table.column(index)])
        if strict:
            self.refuse(~valid & (np.array(self.texts(meaning)) != ""), meaning, "is not a number.")
        commas = self.table.origin.separator == ","  # A comma inside such a file's numbers marks thousands.
        with suppress(*() if strict else (ValueError,)):
            read = read_numbers(self.table, index, mark, np.flatnonzero(valid).tolist(), any_scale=commas)
            if read.percent:
                raise ValueError(
                    f"The column {self.table.label(index)!r} has percent signs. Give plain numbers."
                )
            values[valid] = read.values
        return values

    def dates(self, meaning: str, wanted: np.ndarray) -> np.ndarray:
        """Of the `wanted` rows. The other columns of dates help to settle the order of day and month."""
        days = np.full(len(self), "NaT", "M8[D]")
        if meaning not in self.taken:
            return days
        index, cells = self.taken[meaning][0], self.texts(meaning)
        valid = wanted & [is_date(cell) or (is_number(cell) and len(cell) > 4) for cell in cells]
        self.refuse(wanted & ~valid & (np.array(cells) != ""), meaning, "is not a date.")
        if valid.any():
            table = subset(self.table, np.flatnonzero(valid).tolist())
            shape = re.sub(r"\d+", "0", text(table.column(index)[0]))
            alike = [
                i
                for i in range(len(table.headers))
                if i != index
                and all(is_date(x) and re.sub(r"\d+", "0", text(x)) == shape for x in table.column(i))
            ]
            read = read_dates(table, [index, *alike], self.options.date_order, years_ahead=30)
            days[valid] = read.local[: valid.sum()]
        return days

    def refuse(self, faulty: np.ndarray | pd.Series, meaning: str | None, problem: str) -> None:
        """`problem` continues the sentence that quotes a row's cell, or with no `meaning` stands alone."""
        for at in np.flatnonzero(faulty):
            cause = problem
            if meaning is not None:
                index, row = self.taken[meaning][0], self.table.rows[at]
                cell = show(row[index] if index < len(row) else "")
                cause = f"column {self.table.label(index)!r}: {cell} {problem}"
            self.unread.setdefault(self.table.lines[at], cause)

    def __len__(self) -> int:
        return len(self.table.rows)

    def _each(self, meaning: str) -> list[tuple[str, ...]]:
        """By row, the cells of all the columns that have a meaning."""
        columns = [map(text, self.table.column(index)) for index in self.taken.get(meaning, ())]
        return list(zip(*columns, strict=True)) or [()] * len(self)

    def _most_varied(self, meaning: str) -> list[str]:
        columns = [
            ["" if is_blank(x) else x for x in column] for column in zip(*self._each(meaning), strict=True)
        ]
        return max(columns, key=lambda cells: len(set(cells) - {""}), default=[""] * len(self))

    def _said(self, meaning: str, read: Callable[[str], str | None] | None = None) -> np.ndarray:
        """The one thing that a row's cells say of a meaning, else ""."""
        found = [
            {read(x) if read else said(meaning, x) for x in cells} - {None} for cells in self._each(meaning)
        ]
        if meaning in self.taken:
            self.refuse(np.array([len(x) > 1 for x in found]), meaning, "disagrees with another column.")
        return np.array([x.pop() if x else "" for x in found], object)

    def _refuse_shifted_cells(self) -> None:
        """A separator inside a number, as in 1,000, cuts it in two."""
        rows, width = self.table.rows, len(self.table.headers)
        cure = "Put quotes around numbers that contain the separator."
        sizes = [self.taken[x][0] for x in _SIZES if x in self.taken and self.table.origin.separator == ","]
        usual = max(width, min(map(len, rows)))
        for line, row in zip(self.table.lines, rows, strict=True):
            pairs = (f"{text(row[i])},{text(row[i + 1])}" for i in sizes if i + 1 < len(row))
            rest = r"\d{3}" if len(row) > usual else r"0\d\d"
            if filled(row[width:]):
                self.unread[line] = (
                    f"there are {len(row)} cells, more cells than the table's {width} columns. {cure}"
                )
            elif cut := [pair for pair in pairs if re.fullmatch(rf"[^\d,]*\d{{1,3}},{rest}(\.\d+)?", pair)]:
                self.unread[line] = f"{show(cut[0])} may be one number or two. {cure}"

    def _symbols(self) -> list[Symbol | None]:
        return [next(filter(None, map(parse_symbol, cells)), None) for cells in self._each("symbol")]

    def _is_total(self, at: int, name: str, known: Known) -> bool:
        """A fund may be called "Total Stock Market", so beside a name only the bare word counts."""
        cells = [words(cell) for cell in self.table.rows[at] if isinstance(cell, str) and text(cell) != name]
        if name and (known(name) or TOTALS.isdisjoint(words(name))):
            return any("".join(cell) in TOTALS for cell in cells)
        return bool(name) or any(TOTALS.intersection(cell) for cell in cells)

    def _options(self, names: list[str], symbols: list[Symbol | None]) -> np.ndarray:
        """Whether anything in a row says that it is an option."""

        def says(row: Row, name: str) -> bool:
            texts = [cell for cell in row if isinstance(cell, str)]
            worded = any(key(cell) in known_words.OPTIONS and text(cell) != name for cell in texts)
            return worded or any(map(_DESCRIBED_OPTION.match, (cell[:100] for cell in texts)))

        struck = np.array([cell not in ("", "0", "0.0", "0.00") for cell in self.texts("strike")])
        worded = np.array(list(map(says, self.table.rows, names)))
        return struck | worded | (self._said("kind") != "") | np.array([x is not None for x in symbols])

    def _assets(self, names: list[str], symbols: list[Symbol | None], options: list[bool]) -> list[str]:
        """For an option, its underlying. A column such as "Name" may hold only a label for the leg."""
        tickers = "asset" in self.taken and asset_rank(self.table.label(self.taken["asset"][0])) == 3
        found = []
        for name, under, symbol, option in zip(
            names, self.texts("underlying"), symbols, options, strict=True
        ):
            first = name.partition(" ")[0]
            named = first if tickers or _TICKER.fullmatch(first) else ""
            found.append((symbol.underlying if symbol else under or named) if option else name or under)
        return found

    def _terms(self, frame: pd.DataFrame, symbols: list[Symbol | None], exercise: str | None) -> None:
        """An option's terms: from their columns, or else as its symbol implies."""

        def implied(name: str, default: object) -> np.ndarray:
            return np.array([getattr(x, name, None) or default for x in symbols])

        def require(sound: np.ndarray, meaning: str, what: str) -> None:
            lacking = f"it is an option, and nothing gives {what}. Add a column {meaning!r}."
            present = meaning in self.taken
            self.refuse(
                option & ~sound, meaning if present else None, f"is not {what}." if present else lacking
            )

        option, listed = frame.option.to_numpy(), np.array([x is not None for x in symbols])
        expiries = self.dates("expiry", option)
        frame["expiry"] = np.where(np.isnat(expiries), implied("expiry", None).astype("M8[D]"), expiries)
        frame["years"] = self._years(option & frame.expiry.isna().to_numpy())
        require((frame.expiry.notna() | frame.years.notna()).to_numpy(), "expiry", "a date of expiry")
        strikes, kinds = self.numbers("strike"), self._said("kind")
        frame["strike"] = np.where(np.isnan(strikes), implied("strike", np.nan), strikes)
        frame["kind"] = np.where(kinds == "", implied("kind", ""), kinds)
        require(frame.strike.to_numpy() > 0, "strike", "a positive strike")
        require(frame.kind.to_numpy() != "", "kind", "call or put")
        other = (frame.kind != implied("kind", "")) | ~np.isclose(frame.strike, implied("strike", np.nan))
        other |= (frame.expiry - implied("expiry", None).astype("M8[D]")).abs() > pd.Timedelta(days=2)
        self.refuse(option & listed & other, None, "its symbol and its columns give different terms.")

        styles, settled = self._styles(option)
        usual = np.where(listed, exercise or "american", "")
        styles = np.where(styles == "", implied("exercise", ""), styles)
        frame["exercise"] = np.where(styles == "", usual, styles)
        frame["settlement"] = np.where(settled == "", implied("settlement", "close"), settled)

        multipliers = self.numbers("multiplier")
        futures = np.array([key(cell) in known_words.FUTURES for cell in self.texts("class")])
        unknown = listed | futures | (option & ("multiplier" in self.taken))
        usual_size = np.where(unknown, implied("multiplier", np.nan), 1.0)
        frame["multiplier"] = np.where(np.isnan(multipliers), usual_size, multipliers)
        require(frame.multiplier.to_numpy() > 0, "multiplier", "a multiplier")

    def _years(self, wanted: np.ndarray) -> np.ndarray:
        meaning = next((x for x in ("years", "days", "term") if x in self.taken and wanted.any()), None)
        if meaning is None:
            return np.full(len(self), np.nan)
        values = np.where(wanted, self.numbers(meaning), np.nan)
        seen = values[~np.isnan(values)]
        if meaning == "term" and ((seen > 30).any() or ((seen > 5).any() and (seen % 1 == 0).all())):
            label = self.table.label(self.taken["term"][0])
            raise ValueError(f"{label!r} may not be in years. Rename it 'days' or 'years'.")
        return values / 365 if meaning == "days" else values

    def _styles(self, option: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exercise and the settlement. "AM" is American beside "EU", and the morning beside "PM"."""
        styles, settled = np.full((2, len(self)), "", object)
        for index in self.taken.get("exercise", ()):
            label, cells = self.table.label(index), self.table.column(index)
            found = np.array([said("exercise", cell) or "" for cell in cells], object)
            if "close" not in found and "settle" not in key(label):
                if "european" not in found and "exercise" not in key(label) and "am" in map(key, cells):
                    raise ValueError(
                        f"In the column {label!r}, 'AM' may mean American or settled in the morning. Name "
                        "the column 'exercise' or 'settlement'."
                    )
                found[np.array([key(cell) == "am" for cell in cells])] = "american"
            written = np.array([not is_blank(cell) for cell in cells])
            self.refuse(option & written & (found == ""), "exercise", "is not european or american.")
            timed = np.isin(found, ("open", "close"))
            styles, settled = np.where(timed | ~written, styles, found), np.where(timed, found, settled)
        return np.where((styles == "") & (settled == "open"), "european", styles), settled

    def _sizes(self, frame: pd.DataFrame, needs: str) -> None:
        """A position is short if its side, its quantity or its amount says so."""
        quantities, amounts = self.numbers("quantity"), self.numbers("amount", strict=needs == "amount")
        prices = self.numbers("price", strict=False)
        sides = self._said("side", lambda cell: said("side", cell) or _SHORTHAND.get(cell.lower()))
        held, negative = frame.role.to_numpy() == "position", quantities < 0
        if needs == "amount":
            negative |= amounts < 0
        elif "quantity" not in self.taken and "amount" not in self.taken:
            quantities = np.where(held, 1.0, np.nan)
        if "side" in self.taken:
            self.refuse(held & (sides == ""), "side", "is neither long nor short, nor buy or sell.")
            self.refuse(held & (sides == "long") & negative, "side", "has a negative amount or quantity.")
        signs = np.where(negative | (sides == "short"), -1.0, 1.0)
        frame["quantity"] = np.where(held, signs * np.abs(quantities), quantities)
        frame["amount"] = np.where(held, signs * np.abs(amounts), amounts)
        frame["price"] = np.where(prices > 0, prices, np.nan)

    def _cash(self, frame: pd.DataFrame, names: list[str], known: Known) -> list[int]:
        """The lines of cash and money market funds. A share called CASH has a price."""
        lines = []
        plain = (frame.role == "position") & ~frame.option & ~((frame.price - 1).abs() > 0.01)
        plain &= ~((frame.quantity - frame.amount).abs() > 0.01 * frame.amount.abs())
        cells = zip(names, self._each("description"), self._each("class"), strict=True)
        for line, may_be, (name, described, classes) in zip(frame.index, plain, cells, strict=True):
            texts = (name, *described, *classes)
            spelled = [set(words(cell)) - known_words.BESIDE_CASH for cell in texts]
            worded = any(x and x <= known_words.CASH for x in spelled) or "moneymarket" in key(
                " ".join(texts)
            )
            if may_be and worded and not known(name):
                lines.append(line)
        return lines
