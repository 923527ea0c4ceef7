import pytest

import torchsej as sej
from tests.researchers_models import Epidemic, Multifractal, Ricker, with_data


@pytest.mark.filterwarnings("ignore::torchsej.filters.filtering.SlowerEngineWarning")
@pytest.mark.parametrize(
    ("kind", "periods"),
    [
        (Ricker, 50),
        pytest.param(Epidemic, 14, marks=pytest.mark.slow),
        pytest.param(Multifractal, None, marks=pytest.mark.slow),
    ],
)
def test_it_converges_with_default_settings(kind, periods):
    model, data = with_data(kind, periods)
    posterior = sej.learn(model, data, seed=0)
    assert posterior.converged and posterior.diagnostics["closing_check"]["confirmed"]
    if periods:  # of simulated data
        summary = posterior.summary()
        assert all(abs(summary["mean"][x] - true) < 4 * summary["sd"][x] for x, true in model.at.items())
