"""Which dates of several assets are one period, and what a book says of its runs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsej as sej
from tests.book_risk.test_books import normal, three
from torchsej.book_risk.book import Book
from torchsej.book_risk.calendars import common_dates
from torchsej.messages import DataNote
from torchsej.report.book import BookReport

DESK = Path(__file__).parents[1] / "data" / "desk"


def every(step):
    return pd.date_range("2001-01-01", periods=60, freq=step)


@pytest.mark.parametrize(
    ("early", "late"), [("BME", "ME"), ("BQE", "QE"), ("BYE", "YE"), ("MS", "BMS"), ("W-FRI", "W-SUN")]
)
def test_calendar_and_business_ends_are_one_period(early, late):
    found = common_dates({"a": every(early), "b": every(late)[5:]})
    assert found["a"][5:].equals(found["b"]) and found["b"].equals(every(late)[5:])


def test_a_holiday_does_not_split_a_week():
    closes = every("W-FRI").where(np.arange(60) != 14, pd.Timestamp("2001-04-11"))
    assert common_dates({"a": closes, "b": every("W-FRI")})["a"].equals(every("W-FRI"))


@pytest.mark.parametrize("steps", [("W-WED", "W-FRI"), ("MS", "ME"), ("B", "D")])
def test_other_points_of_a_period_stay_apart(steps):
    found = common_dates({step: every(step) for step in steps})
    assert all(found[step].equals(every(step)) for step in steps)


def test_half_a_month_is_out_of_date_and_its_last_business_day_is_not():
    def run(dates):
        return normal(pd.Series(0.01, dates))

    runs = {"calendar": run(every("ME")), "business": run(every("BME"))}
    assert every("BME")[-1] < every("ME")[-1]
    for held in (runs, ["business"]):
        assert not Book.of(runs, dict.fromkeys(held, 1)).out_of_date()
    runs["half"] = run(every("ME")[:-1].append(pd.DatetimeIndex(["2005-12-15"])))
    (said,) = Book.of(runs, dict.fromkeys(runs, 1)).out_of_date()
    assert "'half', whose last return is on 2005-12-15" in said


def test_a_hedge_on_two_kinds_of_month_end_is_judged_by_the_month():
    prices = pd.read_csv(DESK / "11-period-ends.csv", parse_dates=["date"])
    returns = {name: np.log(x.set_index("date").close).diff()[1:] for name, x in prices.groupby("ticker")}
    amounts = pd.read_csv(DESK / "hedge.csv", index_col=0).iloc[:, 0]
    runs = {name: normal(x) for name, x in returns.items()}
    judged = sej.backtest(runs, amounts, horizons=1, seed=0).by_date.loc[1, "torchsej"]
    by_month = -np.expm1(pd.DataFrame({name: x.to_period("M") for name, x in returns.items()})) @ amounts
    assert judged.loss.tolist() == pytest.approx(by_month[20:].tolist())  # a correlation needs 20 months
    assert round(judged.loss.max()) == 32_182


@pytest.mark.parametrize(("dates", "given"), [(7, False), (249, False), (250, True)])
def test_basels_light_needs_250_dates(dates, given):
    book = Book.of(runs := {"a": three()["a"]}, {"a": 1e6})
    past = sej.backtest(runs, {"a": 1e6}, horizons=1, start=runs["a"].returns.index[-dates], seed=0)
    assert (past.observations == dates).all() and ((past.traffic_light != "") == given).all()
    page = BookReport(book, sej.risk(runs, {"a": 1e6}, horizons=1, seed=0), None, past).page()
    assert any(f"{colour} zone" in page for colour in ("Green", "Yellow", "Red")) == given


def test_notes_on_the_data_reach_the_risk_and_its_page():
    runs = {"a": replace(three()["a"], notes=[DataNote("A gap of 30 days."), "Of the sampler."])}
    now = sej.risk(runs, {"a": 1e6}, horizons=1, seed=0)
    assert now.notes == ["a: A gap of 30 days."]
    assert now.notes[0] in BookReport(Book.of(runs, {"a": 1e6}), now, None, None).page()
