import numpy as np
import pytest

import torchsej as sej
from torchsej.models.registry import model_names


def five_years(source):
    if isinstance(source, str):
        return sej.load_returns(source, start="2010", end="2014")
    variance = source**2
    truth = {"mu": 0.02, "kappa": 4.0, "theta": variance, "sigma": 1.5 * source, "rho": -0.3}
    return sej.simulate(sej.get_model("heston"), truth, 1260, seed=0).returns[0].numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("source", ["sp500", "wti", 0.05, 1.0])
@pytest.mark.parametrize("name", model_names())
def test_every_model_learns_any_asset_without_a_warning(name, source):
    returns = five_years(source)
    posterior = sej.learn(sej.get_model(name), returns, seed=0)
    learned = np.sqrt(np.mean(posterior.states.volatility_q50.iloc[250:] ** 2))
    assert posterior.converged and learned == pytest.approx(np.std(returns[250:]) * 252**0.5, rel=0.3)
