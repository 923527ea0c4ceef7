import pytest

import torchsej as sej
from tests.evaluation.hard_series import HARD_SERIES, hardly_traded, peg_floated, peg_reset
from torchsej.models.registry import model_names

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning", "ignore:Stale prices"),
]


@pytest.mark.parametrize("name", model_names())
@pytest.mark.parametrize("make", HARD_SERIES)
def test_the_value_at_risk_is_near_the_truth_or_the_run_records_a_problem(make, name):
    series = make()
    run = sej.learn(sej.get_model(name, periods_per_year=series.periods_per_year), series.returns, seed=0)
    ratio = sej.forecast(run, horizons=1, paths=100, seed=0).value_at_risk_01[1] / series.value_at_risk
    print(f"The value at risk is {ratio:.2f} times the truth.", *run.problems)
    assert 1 / 2.5 < ratio < 2.5 or run.problems
    if make not in (peg_reset, peg_floated, hardly_traded):
        assert not [text for text in run.problems if "does not match its data" in text]
