"""What `torchsej price` and `torchsej calibrate` print."""

from typing import TYPE_CHECKING

from torchsej.cli.output.tables import shown

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.pricing.basis import Assumptions
    from torchsej.pricing.calibration.calibrate import Calibration
    from torchsej.pricing.option_book import OptionBook
    from torchsej.pricing.price_grid import PriceGrid

_MOST_CONTRACTS, _MOST_OUTLIERS = 40, 10
_CASES = {"I": "the posterior of that date", "II": "the final posterior", "III": "the posterior means"}
_FORMATS = {"expiry": "%Y-%m-%d", "strike": "g", "kind": "", "payoff": "", "barrier": "g", "exercise": ""}
_FORMATS |= {"lots": "g", "quantity": "g", "implied_volatility": ".2%"}
_FORMATS |= dict.fromkeys(
    ("price", "stderr", "model_price", "gap", "price_q05", "price_q95", "delta"), "z.4f"
)
_FORMATS |= {"gamma": "z.3g"} | dict.fromkeys(("vega", "state_vega", "theta", "rho"), "z.2f")
_OUTLIER_COLUMNS = {
    "expiry": ("expiry", "%Y-%m-%d"),
    "strike": ("strike", "g"),
    "kind": ("kind", ""),
    "price": ("price", ".6g"),
    "model_price": ("model", ".6g"),
    "implied_volatility": ("vol", ".1%"),
    "model_volatility": ("model vol", ".1%"),
}


def grid_text(grid: "PriceGrid") -> str:
    import pandas as pd

    (case, first), *others = grid.surface.groupby("case", sort=False)
    columns = {"days": (first.maturity * 365).map("{:.4g}".format), "strike": first.strike.map("{:g}".format)}
    columns |= {name: first[name] for name in first if name.startswith(("price", "stderr"))}
    volatilities = {f"vol{band}": first[f"implied_volatility{band}"] for band in ("", "_q05", "_q95")}
    volatilities |= {f"vol_{name}": other.implied_volatility for name, other in others}
    columns |= {name: (100 * x).map("{:.2f}".format, na_action="ignore") for name, x in volatilities.items()}
    if first.extrapolated.any():
        columns["extrapolated"] = first.extrapolated.map({True: "yes", False: ""})
    american = grid.exercise == "american"
    twins = ", and are those of European options with the same terms" * american
    levels = ", ".join(f"{level:.2f} (Case {name})" for name, level in grid.vix.items())
    lines = [
        _opening(grid, first, f"{'American ' * american}{grid.kind}s by {grid.method}"),
        " ".join(f"Case {name} uses {_CASES[name]}." for name in grid.vix),
        f"Case {case}, with 5-95% bands. Implied volatilities (vol) are in percent{twins}.\n",
        pd.DataFrame(columns).to_string(index=False, float_format="{:.4f}".format, na_rep="-"),
        f"\nThe model's own VIX: {levels}",
    ]
    return "\n".join(lines)


def book_text(book: "OptionBook") -> str:
    table = book.contracts
    idle = {"lots": (table.lots == table.quantity).all(), "payoff": (table.payoff == "vanilla").all()}
    formats = {name: form for name, form in _FORMATS.items() if name in table and not idle.get(name)}
    marks = table.extrapolated.map({True: "extrapolated ", False: ""})
    marks += table.settlement.map({"open": "ends at the open", "close": ""})
    marks += table.get("monitoring", table.kind).map(lambda x: " watched at closes" * (x == "close"))
    columns = {name: (name.replace("implied_volatility", "vol"), form) for name, form in formats.items()} | (
        {"note": ("", "")} if any(marks) else {}
    )
    bands = f"Bands are 5-95% over {book.draws} draws." if book.draws > 1 else "Nothing is uncertain."
    lines = [
        f"{book.positions}\n\n{_opening(book, table, 'options')}",
        f"{bands} Greeks are per option: the vegas and rho per 100 points, theta per year.",
        f"Vega moves implied volatility, and state_vega the model's own. Calendar: {book.calendar}.\n",
        shown(table.assign(note=marks + " ", gamma=table.gamma.round(9))[:_MOST_CONTRACTS], columns),
    ]
    if (more := len(table) - _MOST_CONTRACTS) > 0:
        lines.append(f"and {more:,} more in contracts.csv")
    if book.totals is None or book.shocks is None:
        return "\n".join(
            [*lines, "\nThere are no totals, since skipped.csv has lines that could not be valued."]
        )
    among = f", {table.extrapolated.sum():,} of them extrapolated" * bool(table.extrapolated.any())
    among += f", without the {len(book.skipped):,} that expired" * bool(len(book.skipped))
    totals = {name: (name, "z,.4f" if name == "gamma" else "z,.2f") for name in book.totals.index}
    grid = book.shocks.change.unstack().rename(index="{:+.1%}".format, columns=lambda x: f"{100 * x:+g}")
    lines += [
        f"\nTotals of {len(table):,} contracts{among}:\n",
        shown(book.totals.to_frame().T, totals),
        "\nVega by expiry:\n",
        shown(
            book.vega_by_expiry.reset_index()[:_MOST_CONTRACTS],
            {"expiry": ("expiry", "%Y-%m-%d"), "vega": ("vega", "z,.2f")},
        ),
        "\nChange in value, by shock to the spot and to implied volatility, in points:\n",
        grid.rename_axis(index=None, columns=None).to_string(float_format="{:z,.2f}".format, na_rep="-"),
    ]
    return "\n".join(lines)


def calibration_text(fit: "Calibration") -> str:
    used, dates = len(fit.quotes), len(fit.markets)
    when = f"{dates:,} dates" if dates > 1 else f"{fit.last_date:%Y-%m-%d}"
    lines = [f"Using {used:,} of {used + sum(fit.dropped.values()):,} quotes, on {when}."]
    lines += [f"  dropped {count:>6,} {reason}" for reason, count in fit.dropped.items()]
    market = fit.markets[fit.last_date]
    terms = market.curve.at(market.longest)
    lines.append(
        f"At the last date's longest expiry the spot is {market.curve.spot:g}, the rate {terms.rate:.2%} and "
        f"the dividend yield {terms.dividend:.2%}."
    )
    lines.append(f"\n{fit!r}")
    if len(junk := fit.outliers):
        worst = junk.loc[junk.error.abs().nlargest(_MOST_OUTLIERS).index].set_index("line").sort_index()
        lines.append(f"\nOutliers, left out of the fit{' (the largest)' * (len(junk) > len(worst))}:\n")
        lines.append(shown(worst, _OUTLIER_COLUMNS))
    errors = fit.errors()
    errors[["mean_error", "rmse"]] *= 100
    lines.append("\nBy days to expiry and strike over forward, model less market, in points:\n")
    return "\n".join([*lines, errors.to_string(float_format="{:.2f}".format)])


def _opening(used: "Assumptions", table: "pd.DataFrame", what: str) -> str:
    """The market and the premia. The rate and the yield may differ by expiry."""
    rate, dividend = (
        " to ".join(dict.fromkeys(f"{x:z.2%}" for x in (table[name].min(), table[name].max())))
        for name in ("rate", "dividend")
    )
    cash = ", ".join(f"{amount:g} on {day}" for day, amount in used.cash_dividends.items())
    premia, fitted = (", ".join(f"{name} {x:.4g}" for name, x in y.items()) for y in (used.premia, used.free))
    opening = (
        f"{used.model} on {used.date:%Y-%m-%d}: {what}, at a spot of {used.spot:g}.\nThe rate is {rate} and "
        f"the dividend yield {dividend}{f', besides cash dividends of {cash}' * bool(cash)}, with "
        f"{f'the risk premia {premia}' if premia else 'no risk premia'}"
        f"{f' and the fitted {fitted}' * bool(fitted)}."
    )
    if used.calibrated and used.calibrated < used.date:
        opening += f"\nThe calibration is rolled from {used.calibrated:%Y-%m-%d}, and keeps what it fitted."
    return "\n".join([opening, *(f"About the run's data: {note}" for note in used.notes)])
