"""An option's terms: from their columns, or else as its symbol implies."""

import numpy as np
import pandas as pd

from torchsej.data.options.symbols import Symbol
from torchsej.data.positions.rows import Rows
from torchsej.data.positions.vocabulary import FUTURES, MONITORING, key, payoff_of, said, words
from torchsej.data.table.cells import is_blank


def add_terms(rows: Rows, frame: pd.DataFrame, symbols: list[Symbol | None], exercise: str | None) -> None:
    """Add the terms to a `frame` of the rows. A row that is no option gets only a multiplier."""

    def implied(name: str, default: object) -> np.ndarray:
        return np.array([getattr(x, name, None) or default for x in symbols])

    def require(sound: np.ndarray, meaning: str, what: str) -> None:
        lacking = f"it is an option, and nothing gives {what}. Add a column {meaning!r}."
        present = meaning in rows.taken
        rows.refuse(option & ~sound, meaning if present else None, f"is not {what}." if present else lacking)

    option, listed = frame.option.to_numpy(), np.array([x is not None for x in symbols])
    expiries = rows.dates("expiry", option)
    frame["expiry"] = np.where(np.isnat(expiries), implied("expiry", None).astype("M8[D]"), expiries)
    frame["years"] = _years(rows, option & frame.expiry.isna().to_numpy())
    require((frame.expiry.notna() | frame.years.notna()).to_numpy(), "expiry", "a date of expiry")
    strikes, (payoffs, kinds) = rows.numbers("strike"), _payoffs(rows, frame)
    frame["strike"] = np.where(np.isnan(strikes), implied("strike", np.nan), strikes)
    frame["kind"] = np.where(kinds == "", implied("kind", ""), kinds)
    linear = np.isin(payoffs, ("forward", "variance", "vix")) & (frame.kind == "").to_numpy()
    frame["strike"] = frame.strike.mask(linear & (payoffs == "vix") & frame.strike.isna(), 0.0)
    require(
        (frame.strike > 0).to_numpy() | (linear & (frame.strike == 0).to_numpy()),
        "strike",
        "a positive strike",
    )
    require(linear | (frame.kind != "").to_numpy(), "kind", "call or put")
    rows.refuse(
        np.isin(payoffs, ("forward", "variance")) & ~linear,
        None,
        "a forward or a swap is neither call nor put.",
    )
    if "strike" in rows.taken:
        decimal = (payoffs == "variance") & (strikes > 0) & (strikes < 1)
        rows.refuse(decimal, "strike", "is small for a swap's strike. Write a volatility of 20% as 20.")
    other = (frame.kind != implied("kind", "")) | ~np.isclose(frame.strike, implied("strike", np.nan))
    other |= (frame.expiry - implied("expiry", None).astype("M8[D]")).abs() > pd.Timedelta(days=2)
    rows.refuse(option & listed & other, None, "its symbol and its columns give different terms.")

    styles, settled = _styles(rows, option)
    usual = np.where(listed & (payoffs == ""), exercise or "american", "")
    styles = np.where(styles == "", implied("exercise", ""), styles)
    frame["exercise"] = np.where(styles == "", usual, styles)
    frame["settlement"] = np.where(settled == "", implied("settlement", "close"), settled)

    multipliers = rows.numbers("multiplier")
    named = zip(rows.table.rows, rows.texts("asset"), strict=True)
    futures = np.array([any(key(x) in FUTURES and x != name for x in row) for row, name in named]) & ~option
    frame["future"] = futures
    unknown = listed | futures | (option & ("multiplier" in rows.taken))
    usual_size = np.where(unknown, implied("multiplier", np.nan), 1.0)
    frame["multiplier"] = np.where(np.isnan(multipliers), usual_size, multipliers)
    require(frame.multiplier.to_numpy() > 0, "multiplier", "a multiplier")


def _payoffs(rows: Rows, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's payoff and kind, which one cell may give together. `frame` gains the exotic terms."""

    def kind_in(cell: str) -> str | None:
        return said("kind", cell) or next((word for word in words(cell) if word in ("call", "put")), None)

    payoffs, kinds, worded = rows.said("payoff", payoff_of), rows.said("kind"), rows.said("payoff", kind_in)
    if "payoff" in rows.taken:
        plain = ("", "vanilla", "plain", "plainvanilla", "european", "none")
        odd = [
            any(not (payoff_of(x) or said("kind", x) or key(x) in plain) for x in y)
            for y in rows.each("payoff")
        ]
        rows.refuse(frame.option & np.array(odd), "payoff", "is no payoff that can be valued.")
    levels, barred = rows.numbers("barrier"), np.array(["-and-" in x for x in payoffs], bool)
    rows.refuse(barred & ~(levels > 0), None, "it is a barrier option with no level. Add a column 'barrier'.")
    rows.refuse(~barred & (levels > 0), None, "it has a barrier, and no payoff such as down-and-out.")
    watched = np.array([MONITORING.get(key(x) or "continuous", "") for x in rows.texts("monitoring")])
    rows.refuse(barred & (watched == ""), "monitoring", "is not continuous or close.")
    frame["payoff"], frame["barrier"] = payoffs, np.where(barred, levels, np.nan)
    frame["monitoring"] = np.where(barred, watched, "")
    return payoffs, np.where(kinds == "", worded, kinds)


def _years(rows: Rows, wanted: np.ndarray) -> np.ndarray:
    meaning = next((x for x in ("years", "days", "term") if x in rows.taken and wanted.any()), None)
    if meaning is None:
        return np.full(len(rows), np.nan)
    values = np.where(wanted, rows.numbers(meaning), np.nan)
    seen = values[~np.isnan(values)]
    if meaning == "term" and ((seen > 30).any() or ((seen > 5).any() and (seen % 1 == 0).all())):
        label = rows.table.label(rows.taken["term"][0])
        raise ValueError(f"{label!r} may not be in years. Rename it 'days' or 'years'.")
    return values / 365 if meaning == "days" else values


def _styles(rows: Rows, option: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exercise and the settlement. "AM" is American beside "EU", and the morning beside "PM"."""
    styles, settled = np.full((2, len(rows)), "", object)
    for index in rows.taken.get("exercise", ()):
        label, cells = rows.table.label(index), rows.table.column(index)
        found = np.array([said("exercise", cell) or "" for cell in cells], object)
        if "close" not in found and "settle" not in key(label):
            if "european" not in found and "exercise" not in key(label) and "am" in map(key, cells):
                raise ValueError(
                    f"In the column {label!r}, 'AM' may mean American or settled in the morning. Name "
                    "the column 'exercise' or 'settlement'."
                )
            found[np.array([key(cell) == "am" for cell in cells])] = "american"
        written = np.array([not is_blank(cell) for cell in cells])
        rows.refuse(option & written & (found == ""), "exercise", "is not european or american.")
        timed = np.isin(found, ("open", "close"))
        styles, settled = np.where(timed | ~written, styles, found), np.where(timed, found, settled)
    return np.where((styles == "") & (settled == "open"), "european", styles), settled
