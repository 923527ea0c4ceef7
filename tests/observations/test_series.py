"""A series keeps its frequency, index and notes from the reader to the run, and only itself continues it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsej as sej
from torchsej.messages import DataNote
from torchsej.observations.continuation import RevisedError, continued, placed_after
from torchsej.observations.kinds import STALE
from torchsej.observations.series import Observations

SMALL = {"draws": 32, "seed": 0, "closing_check": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")


def normal_returns(dates, periods, volatility=0.12):
    draws = np.random.default_rng(0).standard_normal(len(dates))
    return pd.Series(draws / draws.std() * volatility / periods**0.5, dates)


WEEKLY = normal_returns(pd.date_range("2015-01-02", periods=100, freq="W-FRI"), 52)


def joined(known, new):
    known = Observations.of(known)
    return continued(known, placed_after(known, Observations.of(new))).table


@pytest.mark.parametrize(
    ("data", "periods"),
    [
        (lambda: sej.load_returns(100 * np.exp(WEEKLY.cumsum())), 52),
        (lambda: WEEKLY, 52),
        (lambda: WEEKLY.set_axis(WEEKLY.index.date), 52),
        (lambda: WEEKLY.set_axis(WEEKLY.index.strftime("%Y-%m-%d")), 52),
        (lambda: WEEKLY.set_axis(pd.period_range("2001-01", periods=100, freq="M")), 12),
        (lambda: sej.load_returns("sp500", start="2007", end="2007").resample("W").sum(), 52),
        (lambda: sej.load_returns("sp500", start="2007", end="2007", periods_per_year=260) * 2, 260),
        (
            lambda: sej.load_returns(np.exp(normal_returns(pd.date_range("2021", periods=40), 365).cumsum()))[
                2:6
            ],
            365,
        ),
        (lambda: WEEKLY.reset_index(drop=True), None),
    ],
)
def test_the_frequency_is_that_of_the_dates_unless_one_was_stated_for_them(data, periods):
    assert Observations.of(data()).periods_per_year == periods


def test_a_model_takes_the_frequency_of_the_data():
    model = sej.get_model("garch")
    posterior = sej.learn(model, WEEKLY, **SMALL)
    # 100 normal returns give their volatility a standard error of 7%.
    assert posterior.states.volatility_mean.iloc[20:].mean() == pytest.approx(0.12, rel=0.21)
    stated = sej.learn(sej.get_model("garch", periods_per_year=52), WEEKLY, **SMALL)
    assert posterior.states.equals(stated.states) and model.periods_per_year == 252


@pytest.mark.parametrize("name", ["sv", "heston", "ssejd", "heston+implied"])
def test_at_another_frequency_a_model_is_as_if_built_for_it(name):
    priors = {"mu": 0.0} if name != "ssejd" else {}
    moved, built = (
        sej.get_model(name, priors=priors).at_frequency(12),
        sej.get_model(name, periods_per_year=12, priors=priors),
    )
    draws = moved.sample_prior(4, seed=0)
    assert moved.dt == built.dt and all(x.equal(draws[k]) for k, x in built.sample_prior(4, seed=0).items())
    assert moved.log_prior(draws).equal(built.log_prior(draws))


def test_a_model_that_was_given_another_frequency_is_refused():
    with pytest.raises(ValueError, match="given 252 periods a year, but the data have 52"):
        sej.learn(sej.get_model("garch", periods_per_year=252), WEEKLY)


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [("W-FRI", "B", 1), ("W-FRI", "B", 30), ("B", "W-MON", 8), ("D", "B", 30), ("ME", "W", 2)],
)
def test_so_is_an_update_at_another_frequency(old, new, count):
    known = normal_returns(pd.date_range(end="2020-01-31", periods=40, freq=old), 52)
    with pytest.raises(ValueError, match="another frequency"):
        joined(known, pd.Series(0.01, pd.date_range("2020-02-01", periods=count, freq=new)))


@pytest.mark.parametrize("start", ["2007-10", "2008-10"])
@pytest.mark.parametrize(
    ("last", "following", "closed"),
    [("10-10", "10-14", False), ("11-10", "11-12", False), ("11-26", "11-28", True)],
)
def test_only_a_day_on_which_the_exchange_was_closed_may_be_skipped(start, last, following, closed):
    returns = sej.load_returns("sp500", start=start, end="2008-12")
    known, new = returns[: f"2008-{last}"], returns[f"2008-{following}" :]
    if closed:
        assert joined(known, new).equals(returns)
    else:
        with pytest.raises(ValueError, match="Days are missing"):
            joined(known, new)


def test_the_exchange_is_the_one_whose_holidays_the_series_has_kept():
    london = pd.bdate_range("2019-04-01", "2019-07-03").difference(
        pd.to_datetime(["2019-04-19", "2019-04-22", "2019-05-06", "2019-05-27"])
    )
    with pytest.raises(ValueError, match="Days are missing"):
        joined(normal_returns(london, 252), pd.Series([0.01], pd.to_datetime(["2019-07-05"])))
    known = normal_returns(london.union(pd.bdate_range("2019-07-04", "2019-08-23")), 252)
    assert len(joined(known, pd.Series([0.01], pd.to_datetime(["2019-08-27"])))) == len(known) + 1


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(-5, 2000), st.integers(1, 5), st.integers(20, 30), st.data())
def test_a_series_of_whole_numbers_is_continued_once_however_it_overlaps(first, step, cut, data):
    whole = normal_returns(np.arange(40) * step + first, 252)
    known, new = whole.iloc[:cut], whole.iloc[data.draw(st.integers(0, cut)) :]
    assert joined(known, new).equals(whole)
    assert joined(known, new.set_axis([f"row {k}" for k in range(len(new))])).equals(whole)
    with pytest.raises(ValueError, match="Give the values between"):
        joined(known, whole.iloc[cut + 1 :])
    with pytest.raises(RevisedError):
        joined(known, whole + 0.01)


@pytest.mark.parametrize("form", [lambda x: x, np.asarray])
def test_updating_with_the_whole_series_is_learning_it_at_once(form):
    returns, model = WEEKLY.iloc[:30].set_axis(range(1900, 1930)), sej.get_model("garch")
    updated = sej.learn(model, form(returns.iloc[:20]), **SMALL).update(form(returns))
    assert updated.states.equals(sej.learn(model, form(returns), **SMALL).states)
    assert list(updated.states.index) == list(getattr(form(returns), "index", range(30)))


def test_filled_weekends_are_dropped_from_a_series_and_from_its_update():
    clean, model = normal_returns(pd.bdate_range("2021-01-04", periods=45), 252), sej.get_model("garch")
    filled = clean.asfreq("D", fill_value=0.0)
    with pytest.warns(UserWarning, match="(?i)filled|weekend"):
        posterior = sej.learn(model, filled[:"2021-02-26"], **SMALL)
    posterior.update(filled["2021-02-27":"2021-02-28"]).update(filled["2021-02-27":"2021-03-01"])
    assert posterior.update(clean).states.equals(sej.learn(model, clean, **SMALL).states)


def test_notes_and_reading_options_stay_with_a_run(tmp_path):
    prices = pd.DataFrame({"close": 1.0, "mine": 100 * np.exp(WEEKLY.iloc[:30].cumsum())}).rename_axis("date")
    prices.iloc[10, 1] = np.nan
    prices.to_csv(file := tmp_path / "prices.csv")
    with warnings.catch_warnings(action="ignore"):
        returns = sej.load_returns(file, column="mine")
        sej.learn(sej.get_model("garch"), returns.iloc[:20], out=tmp_path / "run", **SMALL)
        assert sej.update(tmp_path / "run", file).returns.tolist() == returns.tolist()
    notes = [note for note in sej.load_run(tmp_path / "run").notes if isinstance(note, DataNote)]
    assert any("Skipped 1 row" in note for note in notes) and len(set(notes)) == len(notes)


def test_a_stale_period_is_still_one_after_any_arithmetic():
    returns = WEEKLY.iloc[:12].mask(np.isin(np.arange(12), [4, 5, 6, 7]), 0.0)
    for same in (returns, returns + 0.0, -returns):
        assert np.flatnonzero(Observations.of(same).kinds == STALE).tolist() == [6, 7]
