"""Each thing that a run can say of itself."""

import math

import numpy as np
import pandas as pd
import pytest

from torchsej.inference.methods import verdicts
from torchsej.inference.options import ResampleMoveOptions

DATES = pd.bdate_range("2020-01-01", periods=200)


def by_date(move="importance", **dips):
    table = pd.DataFrame({"ess": 200.0, "variety": np.nan}, DATES)
    for column, (rows, value) in dips.items():
        table.loc[DATES[rows], column] = value
    return verdicts.on_resample_move(table, ResampleMoveOptions(move=move), 4)


def checked(log_evidence=100.0, ess=500.0, pareto_k=0.3, limit=0.7):
    figures = {"log_evidence": log_evidence, "ess": ess, "standard_error": ess**-0.5, "pareto_k": pareto_k}
    return verdicts.on_closing_check(figures | {"pareto_k_limit": limit}, 100.0, 0.1)


def test_a_healthy_run_has_nothing_to_say():
    figures, verdict = checked(100.3)
    assert by_date() == verdict == verdicts.Verdict()
    assert figures["confirmed"] and figures["used"] and not figures["replaced"]


def test_a_low_ess_is_a_problem_from_its_first_date():
    (problem,) = by_date(ess=(slice(50, 60), 3.0)).problems
    assert (
        "Not converged: from 2020-03-11, the results of 10 dates rest on fewer than 40 effective draws"
        in problem
    )


def test_so_are_moves_that_leave_only_copies_until_the_next_moves():
    verdict = by_date("metropolis", variety=([50, 70], [4.0, 90.0]))
    assert (
        "from 2020-03-11, the results of 20 dates rest on fewer than 18 distinct draws" in verdict.problems[0]
    )


def test_a_rough_start_that_has_been_outlived_is_a_note():
    verdict = by_date(ess=(slice(2, 4), 3.0))
    assert not verdict.problems and "Early in the series, from 2020-01-03" in verdict.notes[0]


@pytest.mark.parametrize(
    ("found", "kind", "words", "used"),
    [
        ({"log_evidence": 101.2}, "notes", "found more mass", True),
        ({"log_evidence": 98.8}, "notes", "found less mass", True),
        ({"log_evidence": 106.0}, "problems", "results by date miss mass", True),
        ({"log_evidence": 106.0, "ess": 5.0}, "problems", "its own ESS is 5", True),
        ({"log_evidence": 95.0}, "problems", "cannot confirm the evidence", False),
        ({"ess": 5.0}, "notes", "so the result is unchecked", False),
        ({"pareto_k": 0.9}, "notes", "heavy tail", True),
        ({"pareto_k": 0.65, "limit": 0.6}, "notes", "heavy tail", True),
    ],
)
def test_the_closing_check(found, kind, words, used):
    figures, verdict = checked(**found)
    assert len(verdict.problems + verdict.notes) == 1 and words in getattr(verdict, kind)[0]
    assert figures["used"] is used and figures["replaced"] is (found.get("log_evidence", 0) > 101)


def test_a_closing_check_with_no_weight_leaves_the_run_unchecked():
    figures, verdict = verdicts.on_closing_check(None, 100.0, math.nan)
    assert figures is None and "none of its draws had any weight" in verdict.notes[0]


def chains(r_hat=1.009, ess=400, tail_ess=400):
    figures = {"iterations": 2000, "acceptance": 0.3, "noise": 1.0, "r_hat": {"a": 1.0, "b": r_hat}}
    return verdicts.on_chains(figures | {"ess": {"a": ess, "b": 900}, "tail_ess": {"a": 900, "b": tail_ess}})


def peak(settled=True, remaining=0.9):
    figures = dict.fromkeys(("log_likelihood", "aic", "bic", "rounds"), 5)
    return verdicts.on_maximum_likelihood(
        figures, settled=settled, remaining=remaining, held=["a"], contradicted=True
    )


def guide(gain=0.4, error=2.9):
    return verdicts.on_variational_fit(np.zeros(10), np.full(10, gain), error)


def thresholds(jumps=10):
    return verdicts.on_peaks_over_threshold(jumps, ["a"])


@pytest.mark.parametrize(
    ("judge", "beyond", "words"),
    [
        (chains, {"r_hat": 1.011}, "R-hat is at most 1.011 (b)"),
        (chains, {"ess": 399}, "ESS at least 399 (a)"),
        (chains, {"tail_ess": 399}, "ESS at least 399 (b)"),
        (peak, {"remaining": 1.1}, "1.1 standard errors away. Raise --iterations"),
        (peak, {"settled": False}, "after 5 rounds"),
        (guide, {"gain": 0.6}, "still rose by 0.6"),
        (guide, {"error": math.nan}, "Raise --iterations, or use resample-move"),
        (thresholds, {"jumps": 9}, "only 9 returns"),
    ],
)
def test_each_limit_of_the_other_methods(judge, beyond, words):
    assert judge().notes and not judge().problems
    (problem,) = judge(**beyond).problems
    assert isinstance(problem, verdicts.NotConverged)
    assert words in problem.for_command(["--iterations"])
