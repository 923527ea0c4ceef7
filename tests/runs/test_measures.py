"""Runs that learn from an implied volatility and a realised variance as well."""

import math

import numpy as np
import pandas as pd
import pytest
import yaml

import torchsej as sej
from tests.models.measures.test_measured import LINE, RANGE, SV, TwoFactors, simulated
from tests.runs.cases import brief_reports, torchsej
from torchsej.runs.measured_data import with_measures

pytestmark = pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")

TABLE = simulated("sv+implied+realised", SV | LINE | RANGE, 30)[1].set_axis(
    pd.bdate_range("2021-03-02", periods=30, name="date")
)
RETURNS, INDEX, VARIANCE = TABLE["return"], (100 * TABLE.implied).round(2).iloc[3:], TABLE.realised
CUT = TABLE.index[23]
FIXED = {name: x for name, x in (SV | LINE | RANGE).items() if name not in ("sigma", "implied_level")}
OPTIONS = {"seed": 0, "draws": 16, "max_particles": 64, "closing_check": False}


def learned(returns=RETURNS, implied=INDEX, realised=VARIANCE, **options):
    model = sej.get_model("sv+implied+realised", priors=FIXED)
    return sej.learn(model, returns, implied=implied, realised=realised, **OPTIONS, **options)


def assert_same(first, second, end=None):
    for name in ("returns", "parameters", "states", "evidence"):
        pd.testing.assert_frame_equal(
            getattr(first, name)[:end], getattr(second, name)[:end], check_freq=False
        )


@pytest.fixture(scope="module")
def whole():
    return learned()


def test_an_index_in_decimals_gives_the_same_run(whole):
    assert_same(learned(implied=INDEX / 100, realised=VARIANCE * 1e4), whole)
    assert any("implied series has no value on 3 of the 30 dates" in note for note in whole.notes)


@pytest.mark.parametrize("name", ["returns", "implied", "realised"])
def test_a_changed_future_leaves_the_past_unchanged(whole, name):
    series = {"returns": RETURNS, "implied": INDEX, "realised": VARIANCE}[name]
    changed = learned(**{name: series.where(series.index <= CUT, 2 * series)})
    assert_same(changed, whole, CUT)
    ours, theirs = sej.predictions(changed), sej.predictions(whole)
    # The forecast of the first changed date is also the same, and so is its score if its return is.
    known = ["volatility", "value_at_risk_01"] + ["log_score", "pit"] * (name != "returns")
    pd.testing.assert_frame_equal(ours[known].iloc[:25], theirs[known].iloc[:25])
    assert (ours.volatility != theirs.volatility).iloc[25:].all()


def test_an_update_takes_the_new_values_of_each_series(whole):
    run, new = learned(RETURNS[:CUT]), TABLE.index[24:]
    with pytest.raises(ValueError, match="needs the implied series too"):
        run.update(RETURNS, realised=VARIANCE)
    with pytest.raises(ValueError, match="differ from the run's"):
        run.update(RETURNS, implied=INDEX + 1, realised=VARIANCE)
    run.update(RETURNS[new[:1]], implied=INDEX[new[:1]] / 100, realised=VARIANCE[new[:1]])
    assert_same(run.update(RETURNS[new], implied=INDEX, realised=VARIANCE[new]), whole)


@pytest.mark.slow
def test_a_late_value_is_skipped_unless_the_run_is_revised(whole):
    run = learned(RETURNS[:CUT])
    with pytest.warns(UserWarning, match="implied series has no value for the last return"):
        run.update(RETURNS.iloc[:25], implied=INDEX[:CUT], realised=VARIANCE)
    assert math.isnan(run.update(RETURNS, implied=INDEX, realised=VARIANCE).returns.implied.iloc[24])
    run.update(RETURNS, implied=INDEX, realised=VARIANCE, revise=True)
    pd.testing.assert_frame_equal(run.returns, whole.returns, check_freq=False)


def test_a_run_keeps_its_persistence(whole, tmp_path):
    model = sej.get_model("sv+implied+realised", priors=FIXED, implied_persistence=0.6)
    with brief_reports():
        sej.learn(model, RETURNS, implied=INDEX, realised=VARIANCE, out=tmp_path, **OPTIONS)
    assert sej.load_run(tmp_path).model.errors["implied"].persistence == 0.6
    assert sej.compare(whole, sej.load_run(tmp_path)).probability.gt(0).all()


def test_a_series_cannot_join_a_run_later():
    run = sej.learn(
        sej.get_model("sv", priors={"mu": 0, "alpha": -0.5, "beta": 0.95}), RETURNS[:3], **OPTIONS
    )
    with pytest.raises(ValueError, match="has no implied series"):
        run.update(RETURNS, implied=INDEX)
    with pytest.raises(ValueError, match="no value on any date"):
        learned(RETURNS[:3])


@pytest.mark.slow
def test_the_commands_remember_the_files_and_the_config_repeats_the_run(tmp_path):
    closes = 100 * np.exp(RETURNS.cumsum())
    spread = np.exp(np.sqrt(VARIANCE * math.log(2)))
    pd.DataFrame({"high": closes * spread, "low": closes / spread, "close": closes}).to_csv(
        tmp_path / "p.csv"
    )
    INDEX.to_csv(tmp_path / "index.csv")
    flags = [f"--{name.replace('_', '-')}={x}" for name, x in OPTIONS.items()] + [f"--priors={FIXED}"]
    series = "--implied", tmp_path / "index.csv", "--realised", "range"
    first, again, own = (tmp_path / name for name in ("first", "again", "own"))
    assert (
        torchsej(
            "learn", tmp_path / "p.csv", "--model=sv", *series, *flags, "--end=2021-04-01", "--out", first
        )
        == 0
    )
    assert torchsej("update", first, tmp_path / "p.csv") == 0
    run = sej.load_run(first)
    np.testing.assert_allclose(run.returns, TABLE.assign(implied=INDEX / 100).iloc[1:], rtol=1e-6)
    assert torchsej("learn", "--config", first / "config.yaml", "--out", again) == 0
    assert_same(sej.load_run(again), run)

    with brief_reports():  # no file has the series of a run from Python, so its config names its own table
        learned(out=own)
    assert yaml.safe_load((own / "config.yaml").read_text())["data"].endswith("returns.csv")
    assert torchsej("learn", "--config", own / "config.yaml", "--out", tmp_path / "repeated") == 0
    pd.testing.assert_frame_equal(
        sej.load_run(tmp_path / "repeated").returns,
        sej.load_run(own).returns,
        check_freq=False,
        check_names=False,
    )


@pytest.mark.slow
def test_a_run_of_a_users_model_opens_with_that_model(tmp_path):
    with brief_reports():
        run = sej.learn(TwoFactors(), RETURNS[:8], realised=VARIANCE, out=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match="not built in"):
        sej.load_run(tmp_path)
    for named in (TwoFactors(), "tests.models.measures.test_measured:TwoFactors"):
        assert_same(sej.load_run(tmp_path, model=named), run)


def test_a_model_that_cannot_use_the_series_says_so():
    with pytest.warns(UserWarning, match="garch follows from the returns alone"):
        with_measures(sej.get_model("garch"), RETURNS, {"implied": INDEX})
