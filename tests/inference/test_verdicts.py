"""Each thing that a sequential run can say of itself."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torchsej.inference.methods import verdicts
from torchsej.inference.methods.resample_move import judged
from torchsej.inference.options import ResampleMoveOptions

DATES = pd.bdate_range("2020-01-01", periods=200)


def by_date(move="importance", **dips):
    healthy = {
        "ess": 200.0,
        "variety": np.nan,
        "acceptance": 0.3,
        "particles": 64,
        "resamplings": 0,
        "sweeps": 0,
    }
    table = pd.DataFrame(healthy, DATES)
    for column, (rows, value) in dips.items():
        table.loc[DATES[rows], column] = value
    return judged(table, ResampleMoveOptions(move=move), 4)[0]


def checked(log_evidence=100.0, ess=500.0, pareto_k=0.3):
    figures = {"log_evidence": log_evidence, "ess": ess, "standard_error": ess**-0.5, "pareto_k": pareto_k}
    return verdicts.closing_check(SimpleNamespace(figures=lambda: figures), 100.0, 0.1)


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
    ],
)
def test_the_closing_check(found, kind, words, used):
    figures, verdict = checked(**found)
    assert len(verdict.problems + verdict.notes) == 1 and words in getattr(verdict, kind)[0]
    assert figures["used"] is used and figures["replaced"] is (found.get("log_evidence", 0) > 101)


def test_a_closing_check_with_no_weight_leaves_the_run_unchecked():
    figures, verdict = verdicts.closing_check(None, 100.0, math.nan)
    assert figures is None and "none of its draws had any weight" in verdict.notes[0]
