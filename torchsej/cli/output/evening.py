"""What `update` prints of a run, and `learn`, `update` and `resume` of a book."""

from typing import TYPE_CHECKING, Any

from torchsej.cli.output.tables import shown
from torchsej.messages import InputError, Message
from torchsej.quoting import command

if TYPE_CHECKING:
    from torchsej.runs.books.work import BookOutcome

_NEW = {
    "date": ("date", "%Y-%m-%d"),
    "return": ("return", "+.2%"),
    "value_at_risk_01": ("its VaR 1%", ".2%"),
    "verdict": ("breached", ""),
}
_NEXT = {"value_at_risk_01": "VaR 1%", "expected_shortfall_025": "ES 2.5%", "value_at_risk_05": "VaR 5%"}
_LISTED = 5  # of many new returns the last few are shown, and every breach
_BOOK = {
    "observations": ("returns", ",.0f"),
    "last_date": ("to", ""),
    "added": ("new", ",.0f"),
    "return": ("last return", "+.2%"),
    "value_at_risk": ("its VaR 1%", ".2%"),
    "verdict": ("breached", ""),
    **{name: (f"next {heading}", ".2%") for name, heading in list(_NEXT.items())[:2]},
}


def text(found: dict[str, Any]) -> str:
    """The `update_figures` for people."""
    import pandas as pd

    revised = found["revised_from"]
    lines = [f"The returns were revised, and learned again from {revised}."] if revised else []
    if new := found["new_returns"]:
        table = pd.DataFrame(
            [row for at, row in enumerate(new, -len(new)) if row["breached"] or at >= -_LISTED]
        )
        table = table.assign(verdict=table.breached.map(_verdict))
        count = sum(row["breached"] for row in new)
        lines += [
            f"New log returns: {len(new):,}, of which {count} breached the value at risk from the day before."
        ]
        lines += [f"The last {_LISTED} are shown, and every breach."] * (len(table) < len(new))
        lines += [shown(table, _NEW), ""]
    if coming := found["next_risk"]:
        losses = ", ".join(f"{heading} {coming[name]:.2%}" for name, heading in _NEXT.items())
        lines.append(f"Risk of the next return: {losses}.")
    return "\n".join(lines)


def _verdict(breached: bool) -> str:
    return "YES" if breached else "no"


def print_book(outcome: "BookOutcome") -> dict[str, Any]:
    """Print a row for each asset, and give the result for --json. Assets that failed are named at the end."""
    from torchsej.data.table.cells import list_names

    rows, book = outcome.rows, outcome.book
    if rows:
        print(f"{_book_table(rows)}\n\nNext: {command('torchsej', 'risk', book.path, '--positions', 'FILE')}")
    if faults := outcome.faults:
        sharing = {reason: [x for x in faults if faults[x] == reason] for reason in faults.values()}
        causes = (Message(f"\nFor {list_names(assets)}: ", reason) for reason, assets in sharing.items())
        cure = f"\nOnce that is mended, go on with {book.resume_command}." if book.pending() else ""
        raise InputError(f"{len(faults)} of {len(faults) + len(rows)} assets failed.", *causes, cure)
    if doubtful := outcome.not_converged():
        print(f"Not converged: {', '.join(doubtful)}.")
    return {"book": str(book.path), "converged": not doubtful, "assets": rows}


def _book_table(rows: dict[str, dict[str, Any]]) -> str:
    import pandas as pd

    flat, remarks = {}, []
    for asset, row in rows.items():
        flat[asset] = row | (row["next_risk"] or {})
        if new := row["new_returns"]:
            last = new[-1]
            flat[asset] |= {"return": last["return"], "value_at_risk": last["value_at_risk_01"]}
            flat[asset]["verdict"] = _verdict(last["breached"])
        if row["revised_from"]:
            remarks.append(f"{asset} was revised, and learned again from {row['revised_from']}.")
        if earlier := [f"{day['date']:%Y-%m-%d}" for day in new[:-1] if day["breached"]]:
            remarks.append(f"{asset} breached its VaR 1% on {', '.join(earlier)}.")
    table = pd.DataFrame.from_dict(flat, "index").rename_axis("asset")
    if behind := list(table.index[table.last_date < table.last_date.max()]):
        remarks.append(f"No return on {table.last_date.max()}: {', '.join(behind)}.")
    return "\n".join([shown(table, {name: x for name, x in _BOOK.items() if name in table}), *remarks])
