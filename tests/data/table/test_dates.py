import numpy as np
import pandas as pd
import pytest

from torchsej.data.prices.frequency import later_bars
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")


def frame(dates):
    return pd.DataFrame({"date": dates, "close": 100.0 + np.arange(len(dates))})


def read(dates, **options):
    """The dates of the returns, which leave out the first."""
    return list(load_returns(frame(dates), **options).index.astype(str))


@pytest.mark.parametrize(
    "spelling",
    [
        "2021/3/{}",
        "{}.03.2021",
        "3/{}/21",
        "{}/03/21",
        "21-03-{}",
        "{}-Mar-21",
        "21-Mar-{}",
        "March {}th, 2021",
        "Mon, {} Mar 2021 16:00:00 GMT",
        "{}. März 2021",
        "{} de marzo de 2021",
        "2021年3月{}日",
        "202103{}",
        "{}032021",
        "202103{}160000",
        "202103{}1600",
        "202103{}16",
        "20,210,3{}",
        "202103{} 16:00",
        "3/{}/2021 4:00 PM",
        "2021-03-{}T00:00:00+09:00",
        "2021-03-{} 23:30:00.000-0500",
    ],
)
def test_spellings_give_the_day_as_written(spelling):
    assert read([spelling.format(day) for day in (15, 16, 17)]) == ["2021-03-16", "2021-03-17"]


@pytest.mark.parametrize(
    ("first", "step"),
    [(44270, 1), (44270.67, 1), *((1615766400 * 10**k, 86400 * 10**k) for k in (0, 3, 6, 9))],
)
def test_serials_and_unix_times(first, step):
    assert read([first, first + step]) == ["2021-03-16"]


def test_unix_times_may_change_their_unit_on_any_row():
    times = [(1615766400 + 86400 * day) * 1000**power for day, power in enumerate((1, 0, 3, 2))]
    assert read(times) == ["2021-03-16", "2021-03-17", "2021-03-18"]


def test_small_unix_times_around_1970_keep_the_unit_of_the_others():
    days = pd.date_range("1969-12-01", "1980", freq="7D")
    assert read((days - pd.Timestamp(0)) // pd.Timedelta("1ms")) == list(days[1:].astype(str))


@pytest.mark.parametrize(
    "months", [["2020-01", "2020-02"], [202001, 202002], ["Jan-20", "Feb-20"], ["2020M01", "2020M02"]]
)
def test_a_month_is_dated_by_its_last_day(months):
    assert read(months) == ["2020-02-29"]


def test_two_digit_years_cross_the_century():
    assert read(["12/30/99", "12/31/99", "01/03/00"]) == ["1999-12-31", "2000-01-03"]
    assert read(["12/30/57", "12/31/57"]) == ["1957-12-31"]


def test_one_late_date_settles_day_and_month():
    assert read(["10/02/2020", "11/02/2020", "13/02/2020"]) == ["2020-02-11", "2020-02-13"]
    assert read(["02/10/2020", "02/11/2020", "02/13/2020"]) == ["2020-02-11", "2020-02-13"]


def test_dates_that_suit_both_orders_are_a_question():
    dates = ["01/02/2020", "01/03/2020"]
    with pytest.raises(
        ValueError, match="--date-order dmy for 2020-02-01 or --date-order mdy for 2020-01-02"
    ):
        read(dates)
    assert read(dates, date_order="dmy") == ["2020-03-01"]
    assert read(dates, date_order="mdy") == ["2020-01-03"]


def test_dates_that_suit_neither_order_are_refused():
    with pytest.raises(ValueError, match=r"row 3.*not a date when read day first"):
        read(["13/02/2020", "14/02/2020", "02/17/2020"])


def test_dates_half_converted_by_a_spreadsheet_are_refused():
    dates = [
        f"2020-{d.day:02}-03" if d.day <= 12 else f"{d:%d/%m/%Y}"
        for d in pd.bdate_range("2020-03", "2020-03-31")
    ]
    with pytest.raises(ValueError, match="swapped"):
        read(dates)


def test_two_columns_of_dates_are_a_question():
    data = frame(["2021-03-15", "2021-03-16"]).rename(columns={"date": "trade date"})
    data["settle date"] = ["2021-03-17", "2021-03-18"]
    with pytest.raises(ValueError, match="--date-column"):
        load_returns(data)
    assert load_returns(data, date_column="Settle Date").index[0] == pd.Timestamp("2021-03-18")


@pytest.mark.parametrize(
    ("step", "periods"), [("B", 252), ("D", 365), ("W-FRI", 52), ("BME", 12), ("QE", 4), ("h", 8760)]
)
def test_periods_per_year(step, periods):
    data = frame(pd.date_range("2001-01-01", periods=170, freq=step))
    assert load_returns(data).attrs["periods_per_year"] == periods
    assert load_returns(data, periods_per_year=250).attrs["periods_per_year"] == 250


def test_a_short_range_takes_its_frequency_from_the_whole_file():
    data = frame(pd.date_range("2021-03-01", periods=60))
    assert load_returns(data, start="2021-03-16", end="2021-03-17").attrs["periods_per_year"] == 365


def test_blank_weekends_are_not_trading_days():
    data = frame(pd.date_range("2021-03-01", periods=60))
    data.loc[data["date"].dt.day_of_week > 4, "close"] = np.nan
    with pytest.warns(UserWarning, match="Skipped 16 rows"):
        assert load_returns(data).attrs["periods_per_year"] == 252


def test_a_six_day_week_is_pointed_out():
    days = pd.date_range("1930-01-01", periods=400)
    with pytest.warns(UserWarning, match="about 313 dates a year; 252 periods"):
        load_returns(frame(days[days.day_of_week < 6]))


def test_times_in_their_own_column():
    data = frame(["2021-03-15"] * 3).assign(time=["09:30", "09:31", "09:32"])
    assert load_returns(data).index[-1] == pd.Timestamp("2021-03-15 09:32")


def test_the_hour_repeated_in_autumn_is_no_conflict():
    times = pd.date_range("2021-11-07", periods=5, freq="h", tz="America/New_York")
    assert list(load_returns(frame(times)).index.hour) == [5, 6, 7, 8]


def test_midnights_written_in_utc_are_pointed_out():
    times = pd.bdate_range("2021-03-01", periods=20, tz="Asia/Tokyo").tz_convert("UTC")
    with pytest.warns(UserWarning, match="a day early"):
        load_returns(frame(times))


@pytest.mark.parametrize(
    ("hours", "last", "days_a_year"),
    [
        ([("09:35", "16:00")], "2021-03-12 16:00", 252),
        ([("09:35", "16:00")], "2021-03-02 11:00", 252),
        ([("09:05", "11:30"), ("12:35", "15:00")], "2021-03-10 11:30", 252),
        ([("00:00", "23:55")], "2021-03-05 23:55", 365),
    ],
)
def test_later_bars_keep_the_hours_of_the_market(hours, last, days_a_year):
    grid = pd.date_range("2021-03-01", "2021-04-01", freq="5min")
    open_ = np.sort(np.concatenate([grid.indexer_between_time(*session) for session in hours]))
    bars = grid[open_][(grid[open_].day_of_week < 5) | (days_a_year == 365)]
    past, counts = bars[bars <= last][1:], np.array([1, 2, 60, 500])
    found = later_bars(past.to_numpy(), counts, days_a_year * (bars.day == 1).sum())
    assert list(found) == list(bars[bars > last][counts - 1])


@pytest.mark.parametrize("step", ["5min", "1604s"])
def test_bars_with_no_known_hours_keep_their_spacing(step):
    bars = pd.date_range("2021-03-01 09:35", periods=100, freq=step)
    assert list(later_bars(bars[:-3].to_numpy(), np.array([1, 3]), 19656)) == [bars[-3], bars[-1]]
