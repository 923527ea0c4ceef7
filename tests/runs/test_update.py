import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsej as sej
from tests.known import sp500
from tests.runs.cases import (
    CUT,
    LONG,
    OF_AN_UPDATE,
    PMMH,
    SHORT,
    SOUND,
    UPDATE,
    assert_same,
    contents,
    summary,
    torchsej,
    watched_filters,
)


def prices(path, start, end, change=lambda prices: prices):
    """In cents, from an arbitrary level."""
    closes = (1000 * np.exp(sp500(start, end).cumsum())).round(2).rename("close")
    change(closes).to_csv(path / "prices.csv")
    return path / "prices.csv"


def test_900_days_and_100_more_are_1000_at_once(long_run, learned, tmp_path, capsys):
    folder = shutil.copytree(learned(*LONG, *SOUND, "--end", CUT), tmp_path / "run")
    assert (summary(folder)["observations"], summary(long_run)["observations"]) == (900, 1000)
    assert all(summary(x)["diagnostics"]["closing_check"] for x in (folder, long_run))
    in_python, whole = sej.load_run(folder).update(sp500("2007", LONG[-1])), sej.load_run(long_run)
    assert in_python.states.equals(whole.states) and in_python.summary().equals(whole.summary())

    assert torchsej("update", folder, "sp500", "--end", LONG[-1]) == 0
    assert_same(folder, long_run, apart_from=OF_AN_UPDATE)
    assert (folder / "report.html").read_text() == LONG[-1]
    assert (folder / "config.yaml").read_text() == (long_run / "config.yaml").read_text()
    events = EventAccumulator(str(folder / "tensorboard"), size_guidance={"scalars": 0}).Reload()
    assert [event.step for event in events.Scalars("volatility/mean")] == list(range(4, 1001, 4))

    before = contents(folder)
    assert torchsej("update", folder, "sp500", "--end", LONG[-1]) == 0
    assert contents(folder) == before and "Nothing new" in capsys.readouterr().out


def test_the_check_can_be_asked_for(unchecked):
    run, _ = unchecked
    assert torchsej("update", run, "sp500", "--end", "2007-04-03", "--check") == 0
    assert summary(run)["diagnostics"]["closing_check"]["observations"] == summary(run)["observations"] == 43


@pytest.mark.parametrize("start", ["2007-01-03", "2007-03-30"])
def test_rounded_prices_go_on_from_the_run_and_the_config_reads_the_whole_series(start, run, tmp_path):
    assert torchsej("update", run, prices(tmp_path, start, "2007-04-10")) == 0
    returns, config = sej.load_run(run).returns, yaml.safe_load((run / "config.yaml").read_text())
    assert returns[:"2007-03"].tolist() == sp500("2007-02", "2007-03").tolist()
    np.testing.assert_allclose(returns, sp500("2007-02", "2007-04-10"), atol=2e-5)
    again = sej.load_returns(config["data"], **{key: config.get(key) for key in ("start", "end", "kind")})
    np.testing.assert_allclose(again, returns, atol=2e-5)


@pytest.mark.parametrize(
    ("start", "change", "message"),
    [
        (
            "2007-02",
            lambda x: x.mask(x.index == "2007-03-14", x * 1.001),
            "on 2 of 40 common dates: 2007-03-14 was",
        ),
        ("2007-02", lambda x: x**1.2, "same series"),
        ("2007-02", lambda x: x.drop(pd.Timestamp("2007-03-14")), "missing from the new data: 2007-03-14"),
        ("2007-04-02", lambda x: x, "ends on 2007-03-30, but the first return in"),
        ("2007-03-29", lambda x: x.drop(pd.Timestamp("2007-03-30")), "from 2007-03-29 to 2007-04-02"),
    ],
)
def test_other_data_are_refused_with_the_place(start, change, message, run, tmp_path, capsys):
    before = contents(run)
    assert torchsej("update", run, prices(tmp_path, start, "2007-04-10", change)) == 2
    assert message in capsys.readouterr().err and contents(run) == before


@pytest.mark.parametrize("then", [["resume"], ["update", *UPDATE]], ids=["resume", "update"])
def test_an_interrupted_update_keeps_the_old_results_and_can_be_finished(then, unchecked):
    run, whole = unchecked
    before = summary(run)
    with watched_filters(lambda calls: calls[-1][1] > 1):
        assert torchsej("update", run, *UPDATE) == 143
    assert summary(run) == before
    assert torchsej(then[0], run, *then[1:]) == 0
    assert_same(run, whole)


def test_a_method_that_cannot_be_updated_says_so(learned, capsys):
    folder = learned(*SHORT, *PMMH)
    assert (
        torchsej("update", folder, "sp500") == 2 and "pmmh run cannot be updated" in capsys.readouterr().err
    )
    with pytest.raises(ValueError, match="pmmh result cannot be updated"):
        sej.load_run(folder).update(sp500("2007-04", "2007-04"))


def test_a_split_stops_an_update_and_once_named_is_remembered(run, tmp_path, capsys):
    def split(closes):
        return closes.where(closes.index < "2007-04-03", closes / 1.5)

    before = contents(run)
    assert torchsej("update", run, file := prices(tmp_path, "2007-03-01", "2007-04-03", split)) == 2
    assert "--splits" in capsys.readouterr().err and contents(run) == before
    assert torchsej("update", run, file, "--splits", "2007-04-03=3:2") == 0
    assert torchsej("update", run, prices(tmp_path, "2007-03-01", "2007-04-10", split)) == 0
    np.testing.assert_allclose(sej.load_run(run).returns, sp500("2007-02", "2007-04-10"), atol=2e-5)
