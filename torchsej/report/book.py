"""A book's risk, scenario and backtest for people: as tables of text, and as the page `risk.html`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchsej import __version__
from torchsej.book_risk.book import Book
from torchsej.book_risk.history import OURS, Backtest
from torchsej.book_risk.risk import Risk
from torchsej.dates import day
from torchsej.evaluation.backtest import BASEL_DATES
from torchsej.forecasting.levels import levels_in, money_format
from torchsej.report.chart import Chart
from torchsej.report.findings import Finding
from torchsej.report.templates import template

_PAIRS = 10  # the strongest correlations are listed
_PERIODS = {"day": (230, 366), "week": (50, 53), "month": (12, 12), "quarter": (4, 4)}  # in a year
_UNITS = ((1e10, 1e9, " billions"), (1e7, 1e6, " millions"), (1e4, 1e3, " thousands"), (0, 1, ""))


@dataclass(frozen=True)
class TextTable:
    """A table of text. Its first `labels` columns are words, and the rest numbers."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int = 1


@dataclass(frozen=True)
class BookReport:
    """`stressed` is the risk after a scenario, if there is one."""

    book: Book
    now: Risk
    stressed: Risk | None
    past: Backtest | None

    def opening(self) -> str:
        amounts = self.book.amounts
        long, short = (self._money(abs(amounts[side].sum())) for side in (amounts > 0, amounts < 0))
        count = f"{len(amounts):,} position{'s' * (len(amounts) > 1)}"
        return f"{count} at the close of {day(self.book.returns.index[-1])}: {long} long and {short} short."

    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.now.notes, *(() if self.stressed is None else self.stressed.notes)]))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The figures, by name."""
        tables = {"risk": self.now, "contributions": self.now.contributions, "alone": self.now.alone}
        if (stressed := self.stressed) is not None:
            tables["scenario"] = stressed.scenario.stack().rename("loss").to_frame()
            tables |= {"scenario_risk": stressed, "scenario_contributions": stressed.contributions}
        return tables | ({} if self.past is None else {"backtest": self.past})

    def record(self) -> list[Finding]:
        """The last date's loss against its value at risk, and the traffic light."""
        if self.past is None or 1 not in self.past.index:
            return []
        days, tests = self.past.by_date.xs((1, OURS)), self.past.loc[1, OURS]
        loss, risk, light = days.loss.iloc[-1], days.value_at_risk_01.iloc[-1], tests.traffic_light
        outcome = f"{'lost' if loss > 0 else 'gained'} {self._money(abs(loss))}"
        return [
            Finding(
                "The last date",
                "Breach" if loss > risk else "No breach",
                f"On {day(days.index[-1])} these positions {outcome}, and their 1% value at risk was "
                f"{self._money(risk)}.",
                alarming=loss > risk,
            ),
            Finding(
                "Basel traffic light",
                f"{light.capitalize()} zone" if light else f"No Basel zone on fewer than {BASEL_DATES} dates",
                f"The 1% value at risk was breached on {tests.recent_breaches} of the last "
                f"{min(len(days), BASEL_DATES)} dates.",
                alarming=light in ("yellow", "red"),
            ),
        ]

    def listings(self) -> dict[str, TextTable]:
        found = {"risk": self._risk("Losses, with their Monte Carlo errors", self.now)}
        if len(self.book.amounts) > 1:
            found["contributions"] = self._contributions()
        if self.stressed is not None:
            found["scenario"] = self._scenario(self.stressed)
            found["stressed"] = self._risk("Further losses after the scenario", self.stressed)
        return found | ({} if self.past is None else {"backtest": self._backtest(self.past)})

    def page(self) -> str:
        """One file that needs no network and runs no script."""
        suffix, level = self._shortfall
        findings = [
            Finding(
                f"Over {self._periods(horizon)}",
                f"{self._money(row.value_at_risk_01)} at risk",
                f"A larger loss has a chance of 1%. The worst {_percent(level)} of losses average "
                f"{self._money(row[f'expected_shortfall_{suffix}'])}.",
            )
            for horizon, row in self.now.iloc[sorted({0, len(self.now) - 1})].iterrows()
        ]
        return template("book.html.jinja").render(
            opening=self.opening(),
            read=[] if self.book.positions is None else str(self.book.positions).splitlines(),
            findings=findings + self.record(),
            notes=self.notes(),
            listings=self.listings() | {"runs": self._runs(), "pairs": self._pairs()},
            degrees=self.now.degrees_of_freedom,
            charts=[] if self.past is None else [self._chart(x) for x in self.past.index.unique("horizon")],
            version=__version__,
        )

    @property
    def _shortfall(self) -> tuple[str, float]:
        """The level at which expected shortfall is featured: Basel's, if it is there."""
        return ("025", 0.025) if "025" in levels_in(self.now) else ("01", 0.01)

    def _periods(self, count: Any) -> str:
        per_year = self.book.periods_per_year
        unit = next((name for name, (least, most) in _PERIODS.items() if least <= per_year <= most), "period")
        return f"{count:,} {unit}{'s' * int(count != 1)}"

    def _money(self, amount: float) -> str:
        return format(amount, "z" + money_format(float(self.book.amounts.abs().sum())))

    def _risk(self, title: str, table: Risk) -> TextTable:
        names = [
            name + end for name in ("value_at_risk_{}", "expected_shortfall_{}") for end in ("", "_error")
        ]
        rows = [
            [str(horizon), _percent(level), *(self._money(row[name.format(suffix)]) for name in names)]
            for horizon, row in table.iterrows()
            for suffix, level in levels_in(table).items()
        ]
        return TextTable(
            title, ["horizon", "level", "value at risk", "error", "expected shortfall", "error"], rows, 2
        )

    def _contributions(self) -> TextTable:
        (suffix, level), horizon = self._shortfall, self.now.index[0]
        name, parts = f"expected_shortfall_{suffix}", self.now.contributions.loc[horizon]
        table = parts[["position", "value_at_risk_01", name]].assign(alone=self.now.alone.loc[horizon][name])
        table = table.iloc[np.argsort(-table[name].abs().to_numpy(), kind="stable")]
        rows = [[asset, *map(self._money, row)] for asset, row in [("all", table.sum()), *table.iterrows()]]
        headings = ["asset", "position", "VaR 1%", f"ES {_percent(level)}", "ES alone"]
        return TextTable(f"Contributions over {self._periods(horizon)}", headings, rows)

    def _scenario(self, stressed: Risk) -> TextTable:
        lost, amounts, dates = stressed.scenario.sum(), self.book.amounts, stressed.scenario.index
        rows = [["all", "", self._money(lost.sum())]]
        for asset in lost.abs().sort_values(ascending=False).index:
            rows.append([asset, f"{-lost[asset] / amounts[asset]:+z.1%}", self._money(lost[asset])])
        span = f", {day(dates[0])} to {day(dates[-1])}" if isinstance(dates, pd.DatetimeIndex) else ""
        return TextTable(
            f"The scenario of {self._periods(len(dates))}{span}", ["asset", "price move", "loss"], rows
        )

    def _backtest(self, past: Backtest) -> TextTable:
        suffix, level = self._shortfall
        rows = [
            [
                *map(str, key),
                f"{row.breaches_01} of {row.observations:,}",
                f"{row.breach_rate_01:.2%}",
                *(
                    _chance(row[name])
                    for name in ("kupiec_p_01", "independence_p_01", f"shortfall_p_{suffix}")
                ),
                f"{row.traffic_light} ({row.recent_breaches})" if row.traffic_light else "",
            ]
            for key, row in past.iterrows()
        ]
        tests = ["Kupiec p", "clusters p", f"ES {_percent(level)} p", "Basel"]
        dates = past.by_date.index.get_level_values("date")
        title = f"Backtest of VaR 1% and of expected shortfall, {day(dates.min())} to {day(dates.max())}"
        return TextTable(title, ["horizon", "method", "breaches", "rate", *tests], rows, 2)

    def _runs(self) -> TextTable:
        rows = [
            [asset, run.model.name, day(run.returns.index[-1]), f"{len(run.returns):,}"]
            for asset, run in self.book.runs.items()
        ]
        return TextTable("The runs", ["asset", "model", "last date", "returns"], rows, 3)

    def _pairs(self) -> TextTable:
        names, matrix = self.now.correlation.index, self.now.correlation.to_numpy()
        pairs = sorted(zip(*np.triu_indices(len(names), 1), strict=True), key=lambda pair: -abs(matrix[pair]))
        rows = [[names[i], names[j], f"{matrix[i, j]:.2f}"] for i, j in pairs[:_PAIRS]]
        return TextTable(
            "The strongest correlations of the next returns", ["asset", "with", "correlation"], rows, 2
        )

    def _chart(self, horizon: int) -> Chart:
        assert self.past is not None
        table, rival = (self.past.by_date.xs((horizon, x)) for x in (OURS, "historical simulation"))
        shown = np.concatenate([table.loss, table.value_at_risk_01, rival.value_at_risk_01])
        unit, word = next((unit, word) for least, unit, word in _UNITS if np.abs(shown).max() >= least)
        title = f"Loss over {self._periods(horizon)}{', in' * bool(word)}{word}"
        chart = Chart.over(title, table.index, shown / unit).line(table.loss / unit, "data", "loss")
        chart.line(rival.value_at_risk_01 / unit, "second", "1% historical simulation")
        chart.line(table.value_at_risk_01 / unit, "line", "1% value at risk")
        return chart.dots(table.loss.where(table.loss > table.value_at_risk_01) / unit, "alarm", "breach")


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _chance(p: float) -> str:
    return "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
