"""A corrected return, against a run that had it right from the start."""

import math

import pytest

import torchsej as sej
from tests.known import sp500
from tests.runs.cases import assert_same_posterior, brief_reports

RIGHT = sp500("2007-01", "2007-06")
CHANGED = RIGHT.index[-20]
GARCH = sej.get_model("garch")
pytestmark = pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")


def with_typo(returns):
    """One close is 5% too high, which spoils two returns."""
    wrong, place = returns.copy(), returns.index.get_loc(CHANGED)
    wrong.iloc[place : place + 2] += [0.05, -0.05]
    return wrong


def without_a_day(returns):
    wrong = returns.drop(CHANGED)
    wrong[wrong.index[wrong.index > CHANGED][0]] += returns[CHANGED]
    return wrong


@pytest.mark.parametrize(
    ("spoil", "options"),
    [(with_typo, {}), (without_a_day, {}), (with_typo, {"move": "metropolis"})],
)
def test_a_revised_run_is_the_run_on_the_corrected_returns(spoil, options):
    right = sej.learn(GARCH, RIGHT, seed=0, **options)
    run = sej.learn(GARCH, spoil(RIGHT)[:-2], seed=1, **options)
    before = run.parameters[: CHANGED - CHANGED.resolution].copy()
    with pytest.raises(ValueError, match="revise=True"):
        run.update(RIGHT)
    run.update(RIGHT[-30:], revise=True)
    assert run.returns.equals(right.returns) and run.converged
    assert run.parameters[: len(before)].equals(before)
    error = math.hypot(*(x.evidence.log_evidence_error.iloc[-1] for x in (run, right)))
    assert abs(run.sequential_log_evidence - right.sequential_log_evidence) < 4 * error < 2
    # The tables by date rest on at least 128 effective draws in each run.
    ours, theirs = (x.parameters.iloc[-1] for x in (run, right))
    for name in GARCH.free_priors:
        assert (
            abs(ours[f"{name}_mean"] - theirs[f"{name}_mean"]) < 4 * theirs[f"{name}_sd"] * (2 / 128) ** 0.5
        )


def test_particle_learning_starts_again():
    options = {"method": "particle-learning", "draws": 64, "seed": 0, "closing_check": False}
    run, right = (sej.learn(sej.get_model("merton"), x[-40:], **options) for x in (with_typo(RIGHT), RIGHT))
    assert_same_posterior(run.update(RIGHT, revise=True), right)


def test_a_folder_is_revised_and_data_that_cannot_revise_it_are_refused(tmp_path):
    with brief_reports():
        sej.learn(GARCH, with_typo(RIGHT)[-30:], draws=32, seed=0, out=tmp_path)
        with pytest.raises(ValueError, match="must reach the run's last date, 2007-06-29"):
            sej.update(tmp_path, RIGHT[:-5], revise=True)
        with pytest.raises(ValueError, match="very first return"):
            sej.update(tmp_path, RIGHT * 2, revise=True)
        sej.update(tmp_path, "sp500", reading={"end": "2007-07-02"}, revise=True)
    run = sej.load_run(tmp_path)
    assert run.returns[:-1].tolist() == RIGHT[-30:].tolist()
    assert len((tmp_path / "forecasts.csv").read_text().splitlines()) == 1 + 31
