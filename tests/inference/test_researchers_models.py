import pytest

import torchsej as sej
from tests.researchers_models import Epidemic, Ricker, with_data


@pytest.mark.filterwarnings("ignore::torchsej.filters.filtering.SlowerEngineWarning")
@pytest.mark.parametrize(("kind", "periods"), [(Ricker, 50), (Epidemic, 14)])
def test_it_converges_with_default_settings(kind, periods):
    model, data = with_data(kind, periods)
    posterior = sej.learn(model, data, seed=0)
    assert posterior.converged and posterior.diagnostics["closing_check"]["confirmed"]
    summary = posterior.summary()
    assert all(abs(summary["mean"][x] - true) < 4 * summary["sd"][x] for x, true in model.at.items())
