"""Series as users derive and index them keep the right frequency, and are continued without a gap."""

from pathlib import Path

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.observations.test_series import SMALL, WEEKLY, joined, normal_returns
from torchsej.cli.main import main
from torchsej.observations.series import Observations
from torchsej.runs.migrations.format_2 import migrated
from torchsej.runs.model_data import as_observations

DAILY = normal_returns(pd.bdate_range("2021-01-04", periods=120), 252)
COIN = normal_returns(pd.date_range("2021-01-04", periods=168), 365)
HOURS = pd.date_range("2021-01-04", periods=24 * 12, freq="h")


@pytest.mark.parametrize(
    ("data", "periods"),
    [
        (lambda: DAILY[::2], 261 / 2),
        (lambda: DAILY[::3], 261 / 3),
        (lambda: COIN[::2], 365 / 2),
        (lambda: DAILY[np.random.default_rng(0).random(120) < 0.5], 252),
        (lambda: sej.load_returns(np.exp(COIN.cumsum())).resample("B").sum(), 252),
        (lambda: WEEKLY.set_axis(WEEKLY.index.strftime("%m/%d/%Y")), 52),
        (lambda: WEEKLY.set_axis(WEEKLY.index.strftime("%Y%m%d").astype(int)), 52),
        (lambda: WEEKLY[:24].set_axis([100 * y + m for y in (1998, 1999) for m in range(1, 13)]), 12),
    ],
)
def test_the_dates_show_the_frequency(data, periods):
    assert Observations.of(data()).periods_per_year == pytest.approx(periods, rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stock_beside_a_coin_keeps_its_own_days():
    table = sej.load_returns(
        np.exp(pd.DataFrame({"stock": DAILY.cumsum(), "coin": COIN.cumsum()})), ticker="all"
    )
    model = sej.get_model("garch")
    for returns in (table.stock, table.stock.dropna(), DAILY[1:].asfreq("D")):
        series = as_observations(returns, model)
        assert series.periods_per_year == 252 and series.index.equals(DAILY.index[1:])
    assert as_observations(table.coin, model).periods_per_year == 365
    assert len(sej.learn(model, DAILY[:20], **SMALL).update(DAILY[19:22].asfreq("D")).returns) == 22


@pytest.mark.parametrize(("exchange", "last"), [("XOSL", "2019-05-16"), ("XMEX", "2019-09-13")])
def test_a_smaller_exchanges_holiday_is_no_gap(exchange, last):
    returns = normal_returns(
        exchange_calendars.get_calendar(exchange, "2018-09-03", "2019-10-01").sessions, 252
    )
    assert joined(returns[:last], returns[last:][1:]).equals(returns)


@pytest.mark.parametrize(
    ("hours", "last", "following"),
    [
        (HOURS, "18:00", "00:00"),
        (HOURS[HOURS.hour.isin(range(10, 17)) & (HOURS.day_of_week < 5)], "16:00", "13:00"),
    ],
)
def test_no_bars_may_be_skipped_overnight(hours, last, following):
    returns = normal_returns(hours, 8760)
    assert joined(returns[:"2021-01-14"], returns["2021-01-15":]).equals(returns)
    with pytest.raises(ValueError, match="missing"):
        joined(returns[: f"2021-01-14 {last}"], returns[f"2021-01-15 {following}" :])


def test_an_update_takes_the_runs_time_zone():
    tokyo, hourly = DAILY.tz_localize("Asia/Tokyo"), normal_returns(HOURS.tz_localize("UTC"), 8760)
    assert joined(tokyo[:50], DAILY[45:]).equals(tokyo) and joined(DAILY[:50], tokyo[45:]).equals(DAILY)
    assert joined(hourly[:50], hourly[45:].tz_convert("Asia/Tokyo")).equals(hourly)
    with pytest.raises(ValueError, match="time zone"):
        joined(hourly[:50], hourly[45:].tz_localize(None))


def test_a_runs_parameters_keep_their_frequency_in_the_commands(tmp_path, capsys):
    sej.learn(sej.get_model("garch"), WEEKLY[:30], out=tmp_path / "run", **SMALL)
    known, out = ["--model", "garch", "--params", str(tmp_path / "run/summary.json")], str(tmp_path / "a.csv")
    assert main(["simulate", *known, "--periods", "30", "--seed", "0", "--out", out]) == 0
    assert sej.load_returns(out).attrs["periods_per_year"] == 52 and main(["filter", out, *known]) == 0
    assert main(["filter", "sp500", "--start", "2018-10", *known]) == 2
    assert "learned at 52 periods" in capsys.readouterr().err


def test_a_weekly_run_that_format_2_stored_as_daily_says_so():
    folder = Path(__file__).parents[1] / "runs/format-2"
    stored = (torch.load(path, weights_only=True) for path in sorted(folder.glob("*/checkpoint.pt")))
    old = max(stored, key=lambda x: len(x["returns"]["dates"]))
    assert not migrated(old)["data"]["notes"]
    weeks = pd.date_range("2015-01-02", periods=len(old["returns"]["dates"]), freq="W-FRI").to_numpy()
    old["returns"]["dates"] = torch.tensor(weeks.astype(old["returns"]["unit"]).astype(int))
    assert "52 periods a year" in migrated(old)["data"]["notes"][0]


def test_a_model_that_keeps_a_figure_from_its_frequency_is_not_moved_to_another():
    class Cached(type(sej.get_model("garch"))):
        def __init__(self, **options):
            super().__init__(**options)
            self.root = self.dt**0.5

    with pytest.raises(ValueError, match="Build it with periods_per_year=52"):
        sej.learn(Cached(), WEEKLY)


def test_bars_that_are_missing_from_the_end_of_a_session_are_a_gap():
    bars = normal_returns(HOURS[(HOURS.hour >= 10) & (HOURS.hour <= 16) & (HOURS.day_of_week < 5)], 1764)
    assert joined(bars[:-7], bars[-7:]).equals(bars)
    with pytest.raises(ValueError, match="Days are missing"):
        joined(bars[:-10], bars[-7:])
