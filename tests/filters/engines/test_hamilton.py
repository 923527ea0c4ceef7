import math
from itertools import pairwise, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import StudentT

import torchsej as sej
from experiments.benchmarks.switching_noise import ESTIMATES, RATES, WINDOW, repeated
from torchsej.filters.engines.periods import Periods
from torchsej.filters.particle_filter import filtering_of
from torchsej.models.builtin.switching import SwitchingGBM
from torchsej.observations.kinds import COMPLETE

ENGINES = ["fused", "torch"]
GBM, MODEL = ESTIMATES["switching-gbm"], sej.get_model("switching-gbm")


@pytest.fixture(scope="module")
def returns():
    return sej.load_returns("sp500", **WINDOW)


@pytest.mark.parametrize("engine", ENGINES)
def test_likelihood_matches_the_reference(returns, engine):
    pf = sej.ParticleFilter(MODEL, 500, engine)
    assert pf.exact and pf.particles == 3
    assert float(pf(returns, GBM).log_likelihood) == pytest.approx(12842.478, abs=5e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("regimes", [1, 2, 3])
@settings(derandomize=True, max_examples=10, deadline=None)
@given(seed=st.integers(0, 1000), days=st.lists(st.floats(-0.1, 0.1), min_size=1, max_size=4))
def test_the_filter_is_the_sum_over_all_paths(engine, regimes, seed, days):
    model = sej.get_model("switching-gbm", regimes=regimes)
    params = model.sample_prior(1, seed)
    p = model.bind(params)
    transition, stationary = model.transition_matrix(p)[0, 0].numpy(), model.stationary_law(p)[0, 0].numpy()
    mu, sigma = (np.array([params[name].item() for name in model.names(x)]) for x in ("mu", "sigma"))
    paths = np.array(list(product(range(regimes), repeat=len(days))))
    terms = stats.norm.logpdf(days, (mu - sigma**2 / 2)[paths] / 252, sigma[paths] / math.sqrt(252)).sum(1)
    terms += np.log(stationary[paths[:, 0]]) + sum(np.log(transition[i, j]) for i, j in pairwise(paths.T))
    days = Periods(torch.tensor(days, dtype=torch.float64), np.full(len(days), COMPLETE, np.uint8))
    pf = sej.ParticleFilter(model, engine=engine)
    result = filtering_of(pf).advance(filtering_of(pf).bind(params), days, None, 0, means=True)
    assert float(result.log_likelihood) == pytest.approx(special.logsumexp(terms), rel=1e-9)
    last = np.bincount(paths[:, -1], special.softmax(terms))
    np.testing.assert_allclose([result.means[name][0, -1] for name in model.names("regime")], last, atol=1e-9)
    np.testing.assert_allclose(result.state.weights[0], last, atol=1e-9)
    assert float(result.ess[0, -1]) == pytest.approx(1 / (last @ last), rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_pieces_and_blocks_give_what_the_whole_does(returns, engine):
    pf, params, days = (
        sej.ParticleFilter(MODEL, engine=engine),
        MODEL.sample_prior(400, seed=0),
        returns[:150],
    )
    whole, first = pf(days, params), pf(days[:1], params)
    rest = pf(days[1:], params, state=first.state)
    torch.testing.assert_close(torch.cat([first.increments, rest.increments], 1), whole.increments)
    alone = pf(days, {name: x[7] for name, x in params.items()})  # one row fits in one block
    torch.testing.assert_close(alone.means["regime_2"][0], whole.means["regime_2"][7])
    assert rest.state.time == 150 and whole.log_likelihood.isfinite().all()


def test_asking_for_particles_or_another_seed_changes_nothing(returns):
    pf, days = sej.ParticleFilter(MODEL), torch.tensor(returns[:30].to_numpy())
    result = filtering_of(pf).advance(filtering_of(pf).bind(GBM), days, None, 1, particles=64)
    assert result.state.log_weights.shape == (1, 3)
    assert torch.equal(result.increments, pf(days, GBM, seed=2).increments)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_bootstrap_filter_estimates_the_same_likelihood(returns, engine):
    pf, days = sej.ParticleFilter(MODEL, 512, engine, proposal="bootstrap"), returns[:100]
    assert not pf.exact and pf.particles == 512
    exact = sej.ParticleFilter(MODEL)(days, GBM).log_likelihood
    result = pf(days, repeated(GBM, 32), seed=0)
    ratios = (result.log_likelihood - exact).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(32)
    with pytest.raises(ValueError, match="exact filter"):
        sej.ParticleFilter(MODEL)(days, repeated(GBM, 32), state=result.state)


@pytest.mark.parametrize("engine", ENGINES)
def test_inadmissible_and_dead_rows_have_zero_likelihood_and_spare_the_others(engine):
    params, days = repeated(GBM, 3), [0.01, -0.6, 0.0]
    for name in RATES:
        params[name][0] = 0.0
    params["q_12"][1] = params["q_13"][1] = 0.0  # held in the calm regime, 100 sds from the crash
    pf = sej.ParticleFilter(MODEL, engine=engine)
    result = pf(days, params)
    assert result.increments.isneginf().tolist() == [[True] * 3, [False, True, True], [False] * 3]
    torch.testing.assert_close(result.increments[2], pf(days, GBM).increments[0])
    assert result.ess[:2, -1].tolist() == [0, 0] and result.means["regime"][:2, -1].isnan().all()
    assert pf(days, params, state=result.state).log_likelihood.isneginf().tolist() == [True, True, False]


def test_gradients_match_finite_differences(returns):
    pf, days = sej.ParticleFilter(MODEL), returns[:10]
    values = torch.tensor(list(GBM.values()), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: pf(days, dict(zip(GBM, x, strict=True))).log_likelihood, values)
    with pytest.raises(ValueError, match="cannot give gradients"):
        sej.ParticleFilter(MODEL, engine="fused")(days, dict(zip(GBM, values, strict=True)))


def test_a_users_own_law_of_returns_gets_the_exact_filter(returns):
    class HeavyTailed(SwitchingGBM):
        def observation(self, p, state):
            normal = super().observation(p, state)
            return StudentT(4.0, normal.loc, normal.scale)

    result = sej.ParticleFilter(HeavyTailed(regimes=1))(returns, {"mu_1": 0.02, "sigma_1": 0.2})
    expected = stats.t.logpdf(returns, 4, scale=0.2 / math.sqrt(252)).sum()
    assert float(result.log_likelihood) == pytest.approx(expected)


def test_quantiles_report_the_volatility(returns):
    frame = sej.ParticleFilter(MODEL)(returns[:20], GBM, quantiles=(0.5,)).to_frame()
    expected = sum(GBM[f"sigma_{i}"] * frame[f"regime_{i}_mean"] for i in (1, 2, 3))
    np.testing.assert_allclose(frame.volatility_mean, expected)


def test_meta_tensors_run():
    result = sej.ParticleFilter(MODEL).to("meta")([0.01, 0.02], repeated(GBM, 4))
    assert result.increments.is_meta and result.means["regime_1"].shape == (4, 2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_matches_the_reference(returns):
    result = sej.ParticleFilter(MODEL).to("cuda")(returns, GBM)
    assert float(result.log_likelihood) == pytest.approx(12842.478, abs=5e-4)
