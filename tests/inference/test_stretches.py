"""Dates are taken in stretches, and no result depends on where a stretch ends."""

import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.runs.cases import assert_same_posterior
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.joint_draws import spans_of
from torchsej.inference.methods.resample_move import ResampleMove
from torchsej.inference.options import method_options
from torchsej.inference.tables import LEVELS, summarise
from torchsej.observations.series import Observations

RETURNS = sej.load_returns("sp500", start="2007-01", end="2007-04")[:70]


def learned(name, returns, longest, **options):
    """The posterior, and what each step had to show."""
    options = method_options(
        "resample-move", {"draws": 32, "particles": 32, "closing_check": False} | options
    )
    learner = ResampleMove(sej.get_model(name), options, 0, torch.device("cpu"), Ranks())
    learner.longest_stretch = longest
    steps = list(learner.run(Observations.of(returns)))
    return learner.posterior(), steps


@pytest.mark.parametrize(
    ("name", "dates", "options"),
    [
        ("sv", 70, {}),
        ("gjr", 70, {}),
        ("switching-gbm", 40, {}),
        ("sv", 30, {"move": "metropolis"}),
        ("sv", 20, {"engine": "torch"}),
    ],
    ids=["kernel", "exact", "hamilton", "metropolis", "torch"],
)
def test_stretches_give_what_single_dates_do(name, dates, options):
    returns = RETURNS[:dates].copy()
    if name == "sv":  # a gap, and a price that goes stale
        returns.iloc[[-9, -6, -5, -4]] = math.nan, 0.0, 0.0, 0.0
    (whole, long_steps), (daily, short_steps) = (learned(name, returns, x, **options) for x in (64, 1))
    assert len(long_steps) < len(short_steps) and all(len(x.each()) == 1 for x in short_steps)
    assert_same_posterior(whole, daily)
    assert whole.particle_steps == daily.particle_steps
    ours, theirs = (
        [x for step in steps for x in step.each() if x.date] for steps in (long_steps, short_steps)
    )
    assert [x.date for x in ours] == list(returns.index)
    assert [(x.step, x.scalars) for x in ours] == [(x.step, x.scalars) for x in theirs]
    torch.testing.assert_close([x.draws for x in ours], [x.draws for x in theirs], rtol=0, atol=0)


def test_each_filter_supplies_its_share_of_a_dates_draws():
    weights = np.tile([0.0, 3.0, 0.0, 0.04, 1.0, 0.0], (1000, 1))
    spans, rows = spans_of(weights, 10, 0, 0)
    counts = np.stack([(rows == row).sum(1) for row in range(6)], 1)
    assert np.array_equal(counts, np.diff(np.ceil(spans))[..., 0].T)
    expected = 10 * weights[0] / weights[0].sum()
    assert (np.abs(counts - expected) < 1).all() and counts.mean(0) == pytest.approx(expected, abs=0.01)


def test_weighted_summaries_by_date_are_numpys():
    generator = np.random.default_rng(0)
    values, weights = generator.normal(size=(3, 50)), generator.exponential(size=(4, 50))
    weights[:, 7], weights[2, :20], values[:, 7] = 0.0, 0.0, math.inf
    for found, own in zip(summarise(values, weights), weights, strict=True):
        x, w = values[:, own > 0], own[own > 0]
        moments = np.average(x, 1, w), np.sqrt(np.cov(x, aweights=w, ddof=0).diagonal())
        quantiles = np.quantile(x, LEVELS, axis=1, weights=w, method="inverted_cdf")
        np.testing.assert_allclose(found, np.column_stack([*moments, *quantiles]), rtol=1e-12)
