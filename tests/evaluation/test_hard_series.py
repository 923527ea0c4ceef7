"""Every model on every hard series, with its default settings. Each case has one right outcome."""

import pytest

import torchsej as sej
from tests.evaluation.hard_series import HARD_SERIES, hardly_traded, peg_floated, peg_reset
from torchsej.evaluation.fit_check import Mismatch
from torchsej.inference.methods.verdicts import NotConverged
from torchsej.models.registry import model_names

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning", "ignore:Stale prices"),
]

#: The model cannot describe the series, its figure is at least so many times too high, and the run must say
#: so. GARCH's variance never forgets the break, and `sejd` can explain the floating rate only by jumps, whose
#: size the break has set.
MISMATCHED = {(peg_reset, "garch"): 2.5, (peg_floated, "sejd"): 2.0}
#: A move of a thousand sds may leave the dates just after it with few effective draws, and the run then says
#: that it has not converged. That does not excuse a wrong figure fifty dates later.
BROKEN = peg_reset, peg_floated


@pytest.mark.parametrize("name", model_names())
@pytest.mark.parametrize("make", HARD_SERIES)
def test_the_value_at_risk_is_near_the_truth_unless_the_model_cannot_describe_the_series(make, name):
    series = make()
    run = sej.learn(sej.get_model(name, periods_per_year=series.periods_per_year), series.returns, seed=0)
    ratio = sej.forecast(run, horizons=1, paths=100, seed=0).value_at_risk_01[1] / series.value_at_risk
    print(f"The value at risk is {ratio:.2f} times the truth.", *run.problems)
    problems = {type(problem) for problem in run.problems}
    if (make, name) in MISMATCHED:
        assert ratio > MISMATCHED[make, name] and problems == {Mismatch}
    elif make is hardly_traded:  # too few trades to forecast from, and the figure must err on the safe side
        assert ratio > 1 and problems == {Mismatch}
    else:
        assert 1 / 2.5 < ratio < 2.5
        assert problems <= {NotConverged} if make in BROKEN else not problems
