"""Rows that repeat others: totals, the lots of a summary, and the positions of earlier dates."""

import numpy as np
import pandas as pd

from torchsej.data.table.cells import list_names

_TERMS = ["asset", "kind", "strike", "expiry", "years", "settlement", "exercise", "payoff", "barrier"]


def instruments(frame: pd.DataFrame) -> pd.Series:
    """By line, a number that the rows of one asset or one option share."""
    return frame.groupby(_TERMS, dropna=False, sort=False).ngroup()


def repeated_lots(frame: pd.DataFrame, size: str, row_word: str) -> list[int]:
    """The lines of lots that are marked as such, and whose summary is in the table too."""
    held, lines = frame[(frame.role == "position") & (frame.detail == "lot").any()], list[int]()
    for _, rows in held.groupby([instruments(held), "date"], dropna=False):
        lots, summaries = rows[rows.detail == "lot"], rows[rows.detail != "lot"]
        if len(lots) and len(summaries):
            if rows[size].notna().all() and not _agree(summaries[size].sum(), lots[size].to_numpy(), size):
                raise ValueError(
                    f"The lots of {rows.asset.iloc[0]!r} add up to {lots[size].sum():,.2f}, but its summary "
                    f"in {row_word} {summaries.index[0]} says {summaries[size].sum():,.2f}. Correct either."
                )
            lines += lots.index.tolist()
    return lines


def unlabelled_totals(frame: pd.DataFrame, size: str) -> list[int]:
    """The lines with no name whose figure is the sum of two or more rows above."""
    bare = frame.index[(frame.role == "position") & ~frame.named & ~frame.option]
    frame = frame.assign(role=frame.role.mask(frame.index.isin(bare), "total"))
    return [line for line in bare if _covered(frame, line, size, least=2) is not None]


def check_totals(frame: pd.DataFrame, row_word: str) -> set[int]:
    """Refuse a total that is the sum of no rows. Gives the lines that the totals vouch for."""
    vouched: set[int] = set()
    for line in frame.index[frame.role == "total"]:
        for size in ("amount", "quantity"):
            if np.isnan(total := frame.at[line, size]):
                continue
            if (lines := _covered(frame, line, size, least=1)) is None:
                found = frame[size][frame.role.isin(("position", "cash"))].sum()
                raise ValueError(
                    f"The total in {row_word} {line} is {total:,.2f}, which its rows do not add up to: all "
                    f"the rows come to {found:,.2f}. Look for a row that is missing or repeated."
                )
            vouched.update(lines)
            break
    return vouched


def refuse_unmarked_summaries(frame: pd.DataFrame, size: str, vouched: set[int], row_word: str) -> None:
    """A row that equals its asset's other rows may be their summary.

    Two equal rows are lots if they have one `shape`, which is the pattern of their blank cells.
    """
    held = frame[~frame.index.isin(vouched) & (frame.detail == "")]
    held = held.assign(instrument=instruments(held))
    held = held[held.instrument.duplicated(keep=False)]
    for by in (["instrument"], ["instrument", "group"]):
        groups = held.groupby(by)
        count, total = groups[size].transform("size"), groups[size].transform("sum")
        at_an_end = (groups.cumcount() == 0) | (groups.cumcount() == count - 1)
        unlike = (count > 2) | (groups["shape"].transform("nunique") > 1)
        equal = (held[size] != 0) & ((2 * held[size] - total).abs() < 0.005 * count)
        for line in held.index[at_an_end & unlike & equal]:
            raise ValueError(
                f"The {size} in {row_word} {line} is the sum of that position's other rows, so it may be "
                "their summary. Keep the summary or the lots, or add up the rows."
            )


def earlier_dates(frame: pd.DataFrame, label: str) -> list[int]:
    """The lines of positions that were held before the last date."""
    if frame.date.nunique() < 2:
        return []
    last, held = frame.date == frame.date.max(), instruments(frame)
    # An asset that is absent from the last date may have been sold, or only priced a day earlier.
    latest = frame.date.groupby(held).transform("max")
    previous = frame.date[~last].max()
    if frame.date.isna().any() or (latest == previous).any():
        dates = list_names([f"{day:%Y-%m-%d}" for day in sorted(frame.date.dropna().unique())])
        raise ValueError(f"The positions differ in {label!r}: {dates}. Give one date's positions.")
    return frame.index[~last].tolist()


def _covered(frame: pd.DataFrame, line: int, size: str, least: int) -> np.ndarray | None:
    """The lines that a total adds up: those above it or below it, back to a title or another total, or those
    of one asset, group or currency. It may leave out the cash, be gross, or be of one side."""
    lines, values, total = frame.index.to_numpy(), frame[size].to_numpy(), frame.at[line, size]
    roles, at = frame.role.to_numpy(), frame.index.get_loc(line)
    counted = np.isin(roles, ("position", "cash")) & ~np.isnan(values)
    parts = frame.section + (frame.date.ffill().diff().abs() > pd.Timedelta(0)).cumsum()
    breaks = np.flatnonzero((roles == "total") | (parts != parts.shift()).to_numpy())
    order = np.arange(len(frame))
    below = np.append(breaks[breaks > at + 1], len(frame))[0]
    blocks = [(start <= order) & (order < at) for start in (*breaks[breaks < at][::-1][:50], 0)]
    blocks += [(at < order) & (order < below), order >= 0]
    neighbour = np.flatnonzero(counted & (order < at))[-1:]
    for name in ("asset", "group", "currency", "date", "option"):
        blocks += [(frame[name] == frame[name].iloc[i]).to_numpy() for i in (at, *neighbour)]
    for block in blocks:
        for rows in (block & counted & x for x in (True, roles != "cash", values > 0, values < 0)):
            part = values[rows]
            if len(part) >= least and (_agree(total, part, size) or _agree(total, np.abs(part), size)):
                return lines[rows]
    return None


def _agree(total: float, parts: np.ndarray, size: str) -> bool:
    """To within the rounding of amounts, which are in whole units or in cents."""
    unit = 1e-4 if size == "quantity" else 0.01 if (parts % 1).any() and total % 1 else 1.0
    return bool(abs(total - parts.sum()) <= unit * (len(parts) + 1) / 2 + 1e-12 * abs(total))
