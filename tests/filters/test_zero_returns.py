"""Zeros that are rare count as small moves, and zeros that are common are skipped."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, Normal

import torchsej as sej
from tests.known import SE_PAPER, SV_2007, assert_unbiased, repeated, sv_grid_filter
from torchsej.models.registry import model_names
from torchsej.models.zero_returns import period_kinds
from torchsej.observations.kinds import HALF_TICK

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")

GARCH = {"mu": 0.0, "omega": 1e-4, "alpha": 0.1, "beta": 0.7}
REGIMES = {"mu_1": 0.1, "mu_2": -0.1, "sigma_1": 0.2, "sigma_2": 0.5, "q_12": 30.0, "q_21": 50.0}


class Constant(sej.Model):
    """It has no floor under its volatility."""

    plain_returns = deterministic = True

    def default_priors(self):
        return {"sd": LogNormal(-4.0, 1.0)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return Normal(0.0, p.sd)


def illiquid(size, share=0.4, seed=0):
    random = np.random.default_rng(seed)
    values = 0.025 * random.standard_normal(size) * (random.random(size) > share)  # half the zeros are -0.0
    return pd.Series(values, pd.bdate_range("2020-01-01", periods=size))


def skipped(returns):
    """The documented rule, one date at a time."""
    zero, flags = [abs(y) < 5e-7 for y in returns], []
    for t, now in enumerate(zero):
        before = zero[max(t - 60, 0) : t]
        flags.append(now and (before[-2:] == [True, True] or sum(before) >= max(2, 0.15 * len(before))))
    return np.array(flags)


@pytest.mark.parametrize("share", [0.05, 0.15, 0.4, 1.0])
@pytest.mark.parametrize("rounding", [0, 1e-7])
def test_the_periods_that_are_skipped_are_those_of_the_rule(share, rounding):
    returns = illiquid(400, share) + rounding * (-1) ** np.arange(400)
    increments = sej.ParticleFilter(Constant(), engine="torch")(returns, {"sd": 0.02}).increments[0]
    exact = np.where(skipped(returns), 0, stats.norm.logpdf(returns, 0, 0.02))
    np.testing.assert_allclose(increments, exact, atol=1e-5)


@pytest.mark.parametrize("source", ["sp500", "nasdaq", "wti"])
def test_no_period_of_a_liquid_series_is_skipped(source):
    returns = sej.load_returns(source).to_numpy()
    assert (returns == 0).any() and not period_kinds(returns, Constant()).any()


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_likelihood_of_zeros_is_bounded_in_a_model_with_no_floor(engine):
    result = sej.ParticleFilter(Constant(), engine=engine)(np.zeros(50), {"sd": [1e-9, 1e-15]})
    assert result.log_likelihood.tolist() == pytest.approx([2 * math.log(0.5 / HALF_TICK)] * 2)


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("auxiliary", [False, True])
def test_the_likelihood_is_that_of_the_series_without_its_stale_periods(engine, auxiliary):
    returns, params = illiquid(60), SV_2007 | {"alpha": -0.37}
    pf = sej.ParticleFilter(sej.get_model("sv"), 512, engine, auxiliary=auxiliary)
    result = pf(returns, repeated(params, 32), seed=0)
    assert_unbiased(result.log_likelihood, sv_grid_filter(returns[~skipped(returns)], **params)[0].sum())


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_hamiltons_filter_and_smoother_skip_them_too(engine):
    returns = illiquid(60)
    traded = returns[~skipped(returns)].replace(0.0, HALF_TICK)  # so that none of these is skipped
    pf = sej.ParticleFilter(sej.get_model("switching-gbm", regimes=2), engine=engine)
    assert float(pf(returns, REGIMES).log_likelihood) == pytest.approx(
        float(pf(traded, REGIMES).log_likelihood)
    )
    ours, exact = (sej.smooth(pf, x, REGIMES, lag=60).to_frame().regime_2_mean for x in (returns, traded))
    np.testing.assert_allclose(ours, exact.reindex(returns.index).ffill(), atol=1e-5)


def test_a_stale_period_reports_the_old_state_and_no_jump():
    returns = illiquid(30)
    table = sej.ParticleFilter(sej.get_model("se-m1"), 64, "torch", ess_threshold=0)(
        returns, SE_PAPER, seed=0
    )
    table, stale = table.to_frame(), skipped(returns)
    assert (table.jump_down_mean[stale] == 0).all() and (table.v1_mean.diff()[stale].abs() < 1e-7).all()
    model = sej.get_model("ssejd", regimes=2)
    means = sej.ParticleFilter(model, 64, "torch")(returns, model.sample_prior(1, seed=0), seed=0).means
    np.testing.assert_allclose(means["regime_1"] + means["regime_2"], 1, rtol=1e-5)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_series_or_a_batch_gives_the_same_whole_or_in_pieces(engine):
    pf = sej.ParticleFilter(sej.get_model("garch"), engine=engine)
    batch = np.stack([illiquid(90, share).to_numpy() for share in (0.2, 0.05)])
    for series in (batch[0], batch):
        state, pieces = None, []
        for piece in np.array_split(series, 18, -1):
            result = pf(piece, GARCH, state=state)
            state, pieces = result.state, [*pieces, result.increments]
        assert torch.equal(torch.cat(pieces, 1), pf(series, GARCH).increments)
    first = pf(batch[:, :70], GARCH).state.select(torch.tensor([1, 0]))
    assert torch.equal(
        pf(batch[::-1, 70:].copy(), GARCH, state=first).increments.flip(0), torch.cat(pieces, 1)[:, 70:]
    )


def test_the_gradient_passes_through_stale_periods():
    returns, pf = illiquid(40), sej.ParticleFilter(Constant(), engine="torch").double()
    sd = torch.tensor([0.02], dtype=torch.float64, requires_grad=True)
    pf(returns, {"sd": sd}).log_likelihood.backward()
    assert float(sd.grad) == pytest.approx(((returns[~skipped(returns)] / 0.02) ** 2 - 1).sum() / 0.02)


@pytest.mark.parametrize("dated", [True, False])
def test_particle_learning_skips_them_and_an_update_remembers_the_earlier_zeros(dated):
    returns = illiquid(40) if dated else illiquid(40).reset_index(drop=True)
    model = sej.get_model("merton", priors={"mu": 0.0, "jump_rate": 0.1, "jump_mean": 0.0, "jump_sd": 0.02})
    options = {"method": "particle-learning", "draws": 512, "closing_check": False, "seed": 0}
    whole = sej.learn(model, returns, **options)
    pieces = sej.learn(model, returns[:30], **options).update(returns[30:])
    pd.testing.assert_frame_equal(whole.evidence, pieces.evidence, check_freq=False)
    assert ((whole.evidence.increment == 0) == skipped(returns)).all() and (whole.returns == returns).all()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.12, 0.24, 0.4])
@pytest.mark.parametrize("name", model_names())
def test_the_value_at_risk_of_an_illiquid_stock_is_near_the_truth(name, share):
    posterior = sej.learn(sej.get_model(name), illiquid(250, share), seed=0)
    truth = -0.025 * stats.norm.ppf(0.01 / (1 - share))
    assert 1 / 1.6 < sej.forecast(posterior, horizons=1, seed=0).value_at_risk_01[1] / truth < 1.6


class Pair(Constant):
    observed, covariates = ("a", "b"), ("scale",)

    def observation(self, p, state):
        return Normal(0.0, (p.sd * p.scale)[..., None].expand(-1, -1, 2))


def test_a_period_of_several_columns_is_a_zero_if_all_of_them_are():
    table = pd.DataFrame({"a": illiquid(50, 0.6), "b": illiquid(50, 0.6, seed=1), "scale": 2.0})
    stale = skipped(table.a.abs() + table.b.abs())
    exact = stats.norm.logpdf(table[["a", "b"]][~stale], 0, 0.02).sum()
    assert stale.any()
    assert float(sej.ParticleFilter(Pair())(table, {"sd": 0.01}).log_likelihood) == pytest.approx(exact)
