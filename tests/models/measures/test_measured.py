"""A model that also observes an implied volatility and a realised variance."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchsej as sej
from tests.known import (
    SE_PAPER,
    SV_2007,
    assert_mean,
    assert_unbiased,
    log_mean_likelihood,
    repeated,
    sv_grid_filter,
)
from tests.pricing.cases import AFFINE, HESTON, JUMPS
from torchsej.models.fields import State
from torchsej.models.measures.measured import Measured

LINE = {"implied_noise": 0.05, "implied_level": 0.2, "implied_slope": 0.8}
PRICED = {"implied_noise": 0.05, "gamma_V": -2.0}
RANGE = {"realised_level": -0.2, "realised_share": 0.4, "realised_noise": 0.3}
SV = SV_2007 | {"sigma": 0.12}
GARCH = {"mu": 0.0, "omega": 2e-6, "alpha": 0.08, "beta": 0.9}


def simulated(name, params, periods, seed=0, **options):
    model = sej.get_model(name, **options)
    values = sej.simulate(model, params, periods, seed=seed).returns[0].numpy()
    return model, pd.DataFrame(values, columns=model.observed)


def links(volatility, squares):
    """What each measure would show with no error, under `LINE` and `RANGE`, given the squared z."""
    implied = np.log(0.2 * math.exp(0.2) * (volatility / 0.2) ** 0.8)
    return implied, np.log(volatility) - 0.2 + np.log(0.6 + 0.4 * squares) / 2


def densities(row, centres, weight):
    """Those of the two measures in a row, where the index has this `weight`."""
    implied, realised, df = np.log(row.implied), np.log(252 * row.realised) / 2, 6 / weight - 1
    return (
        (stats.t.pdf(implied, df, centres[0], 0.05 * math.sqrt(1 - 2 / df)) / row.implied) ** weight,
        stats.t.pdf(realised, 5, centres[1], 0.3 * math.sqrt(0.6)) / (2 * row.realised),
    )


@pytest.mark.parametrize(("options", "weight"), [({}, 1 / 21), ({"implied_persistence": 0.6}, 1 / 4)])
def test_a_deterministic_model_stays_exact_through_missing_dates(options, weight):
    params = GARCH | LINE | RANGE
    model, table = simulated("garch+implied+realised", params, 40, **options)
    table.loc[[0, 1, 2, 10, 20, 21], "implied"] = table.loc[[10, 30], "realised"] = math.nan
    variance, total = 1e-4, 0.0
    for _, row in table.iterrows():
        squares = row["return"] ** 2 / variance
        total += stats.norm.logpdf(row["return"], 0, math.sqrt(variance))
        variance = 2e-6 + 0.08 * row["return"] ** 2 + 0.9 * variance
        total += np.nansum(np.log(densities(row, links(math.sqrt(252 * variance), squares), weight)))
    pf = sej.ParticleFilter(model, engine="fused")
    assert pf.exact and float(pf(table, params).log_likelihood) == pytest.approx(total, abs=2e-3)


def test_persistent_errors_give_the_level_no_more_precision_than_it_has():
    """Over simulated series, the variance of the score equals the curvature, as for a true likelihood."""
    model, series, step = sej.get_model("garch+implied"), 400, 0.01
    tables = sej.simulate(model, repeated(GARCH | LINE, series), 1000, seed=0).returns
    low, middle, high = (
        sej.ParticleFilter(model).double()(tables, GARCH | LINE | {"implied_level": 0.2 + x}).log_likelihood
        for x in (-step, 0, step)
    )
    assert_mean((high - low) / (2 * step), 0.0)
    assert_mean(((high - low) / (2 * step)) ** 2, float((2 * middle - low - high).mean()) / step**2)


def test_a_weighted_index_does_not_shrink_the_volatility_of_volatility():
    """With an index that is nearly exact, the score of sigma has mean zero at the truth.

    Without the correction it would be -K / (4 sigma) a period, where the index's part of the gain K is 0.07.
    """
    calm, periods, series = SV | {"alpha": -0.02, "beta": 0.998}, 1000, 256
    model, precise = sej.get_model("sv+implied"), calm | LINE | {"implied_noise": 0.005}
    tables = sej.simulate(model, repeated(precise, series), periods, seed=0).returns
    pf, fitted = sej.ParticleFilter(model, 128, "fused"), calm | LINE | {"implied_noise": 0.11}
    up, down = (pf(tables, fitted | {"sigma": x}, seed=1).log_likelihood for x in (0.13, 0.11))
    slopes, uncorrected = (up - down) / 0.02, -periods * 0.07 / (4 * 0.12)
    assert 4 * slopes.std() / math.sqrt(series) < abs(uncorrected) / 4
    assert_mean(slopes, 0.0)


@pytest.mark.parametrize("persistence", [0.0, 0.6])
@pytest.mark.parametrize("options", [{"engine": "torch"}, {"engine": "fused"}, {"twisted": True}])
def test_the_likelihood_is_that_of_a_grid_filter(options, persistence):
    model, table = simulated("sv+implied+realised", SV | LINE | RANGE, 25, implied_persistence=persistence)
    spread = 0.12 / math.sqrt(1 - 0.95**2)
    grid, width = np.linspace(-10 - 6 * spread, -10 + 6 * spread, 300, retstep=True)
    moves = stats.norm.pdf(grid, -0.5 + 0.95 * grid[:, None], 0.12) * width
    belief, weight = stats.norm.pdf(grid, -10, spread) * width, (1 - persistence) / (1 + persistence)
    # The correction is a constant here: squared responses to the shock, each times its precision.
    index, other = 0.048**2 / (0.05**2 * (1 / weight - 0.5)), 0.06**2 / (0.3**2 * 0.5) + 2 * 0.048**2
    exact = 25 * (1 - weight) * index / 4 / math.sqrt((index + other) * (1 + index + other))
    for _, row in table.iterrows():  # yesterday's state runs down the rows, and today's along them
        centres = links(np.sqrt(252 * np.exp(grid)), row["return"] ** 2 / np.exp(grid)[:, None])
        implied, realised = densities(row, centres, weight)
        joint = belief @ (moves * implied * realised) * stats.norm.pdf(row["return"], 0, np.exp(grid / 2))
        belief, exact = joint / joint.sum(), exact + math.log(joint.sum())
    result = sej.ParticleFilter(model, 256, **options)(table, repeated(SV | LINE | RANGE, 64), seed=0)
    assert result.log_likelihood.std() < 0.5
    assert_unbiased(result.log_likelihood, exact)


@pytest.mark.parametrize(
    ("name", "params"),
    [("se-m1", SE_PAPER | {"gamma_J": 3.0}), ("bates", HESTON | JUMPS | {"mu": 0.05})],
    ids=["se-m1", "bates"],
)
@pytest.mark.parametrize("persistence", [0.0, 0.6])
def test_the_proposal_keeps_the_likelihood_of_the_blind_filter(name, params, persistence):
    model, table = simulated(f"{name}+implied", params | PRICED, 12, implied_persistence=persistence)
    table.loc[[0, 5], "implied"] = math.nan
    rows = repeated(params | PRICED, 48)
    blind = sej.ParticleFilter(model, 1024, "torch", proposal="bootstrap")(table, rows, seed=0)
    value, error = log_mean_likelihood(blind.log_likelihood)
    assert error < 0.05
    assert_unbiased(
        sej.ParticleFilter(model, 256, "fused")(table, rows, seed=1).log_likelihood, value, 4 * error
    )


def test_a_precise_index_does_not_collapse_the_filter():
    params = SV | LINE | {"implied_noise": 0.003}
    model, table = simulated("sv+implied", params, 100, implied_persistence=0)
    blind, looking = (
        sej.ParticleFilter(model, 64, "torch", proposal=proposal)(table, repeated(params, 16), seed=0)
        for proposal in ("bootstrap", "model")
    )
    assert looking.log_likelihood.std() < 1.0 < 3.0 < blind.log_likelihood.std()
    assert looking.ess.mean() > 5 * blind.ess.mean()


def test_with_no_values_the_likelihood_is_that_of_the_returns():
    model, table = simulated("sv+implied+realised", SV | LINE | RANGE, 50)
    table[["implied", "realised"]] = math.nan
    estimates = sej.ParticleFilter(model, 256)(table, repeated(SV | LINE | RANGE, 32), seed=0).log_likelihood
    assert_unbiased(estimates, sv_grid_filter(table["return"], **SV)[0].sum())


def test_the_gradient_is_the_slope_of_the_likelihood():
    model, table = simulated("sv+implied", SV | LINE | {"sigma": 0.2}, 15, implied_persistence=0.3)
    pf, rows = sej.ParticleFilter(model, 256, "torch"), repeated(SV | LINE, 64)
    up, down = (
        log_mean_likelihood(pf(table, rows | {"sigma": rows["sigma"] + step}, seed=0).log_likelihood)[0]
        for step in (0.005, -0.005)
    )
    pf(table, rows | {"sigma": rows["sigma"].requires_grad_()}, seed=1).log_likelihood.sum().backward()
    assert abs(up - down) / 0.01 > 10
    assert_mean(rows["sigma"].grad, (up - down) / 0.01, exact_error=2.0)


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_link_is_the_index_of_the_transform(name):
    params, state, premia = AFFINE[name]
    model = sej.get_model(f"{name}+implied")
    every = {key: float(x) for key, x in model.sample_prior(1, seed=0).items()} | params | premia
    p, now = model.bind(every), State({key: torch.tensor([[float(x)]]).double() for key, x in state.items()})
    for periods in (5, 126):
        index = float(sej.vix(sej.get_model(name), params, state, premia=premia, days=periods * 365 / 252))
        assert 100 * float(model.implied_volatility(p, now, periods)) == pytest.approx(index, rel=1e-5)
    link = model.links[0].at(p, now, now, torch.zeros(1, 1))
    assert 100 * math.exp(float(link)) == pytest.approx(float(sej.vix(model, every, state)), rel=1e-5)


def test_prices_use_the_learned_premia_unless_given_others():
    market = {"spot": 100, "strikes": [90, 100], "maturities": [0.5]}
    model, params, state = sej.get_model("heston+implied"), HESTON | PRICED, {"variance": 0.03}
    for given, used in ((None, -2.0), ({"gamma_V": 1.0}, 1.0)):
        plain = sej.price(sej.get_model("heston"), HESTON, state, premia={"gamma_V": used}, **market)
        torch.testing.assert_close(sej.price(model, params, state, premia=given, **market).price, plain.price)


def test_priors_reach_the_model_and_the_links():
    model = sej.get_model("garch+realised", priors={"mu": 0.0, "realised_noise": "Uniform(0.1, 0.3)"})
    draws = model.sample_prior(200, seed=0)
    assert (draws["alpha"] + draws["beta"] < 1).all() and (draws["mu"] == 0).all()
    own = [x.log_prob(draws[name]) for name, x in model.free_priors.items() if name.startswith("realised")]
    expected = sej.get_model("garch", priors={"mu": 0.0}).log_prior(draws) + sum(own)
    assert draws["realised_noise"].max() < 0.3 and torch.allclose(model.log_prior(draws), expected, atol=1e-4)


class TwoFactors(sej.Model):
    """The last normal draw moves the mean, and not the volatility."""

    def default_priors(self):
        return {"level": Normal(-9.0, 1.0)}

    def initial(self, p, noise):
        return State(h=p.level, drift=0 * p.level)

    def transition_law(self, p, state):
        return {
            "h": Normal(p.level + 0.9 * (state.h - p.level), 0.2),
            "drift": Normal(0.5 * state.drift, 1e-4),
        }

    def observation(self, p, state):
        return Normal(state.drift, torch.exp(state.h / 2))

    def derived(self, p, state):
        return {"volatility": math.sqrt(252) * torch.exp(state.h / 2)}


def test_a_users_model_is_steered_by_the_draw_that_moves_its_volatility():
    model = Measured(TwoFactors(), ["implied"], implied_persistence=0)
    params = {"level": -9.0} | LINE | {"implied_noise": 0.003}
    table = sej.simulate(model, params, 50, seed=0).returns[0]
    result = sej.ParticleFilter(model, 64, "fused")(table, params, seed=0)
    assert result.ess.mean() > 32


def test_what_cannot_be_wrapped_is_refused():
    class Silent(TwoFactors):
        derived = sej.Model.derived

    with pytest.raises(ValueError, match="derived must give 'volatility'"):
        Measured(Silent(), ["realised"])
    with pytest.raises(ValueError, match=r"measure.*'vix'"):
        sej.get_model("sv+vix")
    with pytest.raises(ValueError, match="implied_days must be a positive number"):
        sej.get_model("heston+implied", implied_days=0)
    with pytest.raises(ValueError, match="implied_persistence must be a number from 0 to below 1"):
        sej.get_model("heston+implied", implied_persistence=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stated", "gain"), [({}, 1), ({"implied_persistence": 0.7}, 2)], ids=["default", "true"]
)
def test_the_parameters_and_the_premium_are_recovered_and_the_variance_is_filtered_better(stated, gain):
    truth = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.4, "rho": -0.7, "gamma_V": -8.0}
    rng, dt, variance, error, rows = np.random.default_rng(0), 1 / 252, 0.04, 0.0, []
    kappa_q = 5.0 + 0.4 * -8.0
    weight = -math.expm1(-kappa_q * 30 / 365) / (kappa_q * 30 / 365)
    for z, own, shock in zip(*rng.normal(size=(2, 1500)), rng.standard_t(5, 1500), strict=True):
        y, sd = (0.05 - variance / 2) * dt + math.sqrt(variance * dt) * z, math.sqrt(variance * dt)
        variance += 5.0 * (0.04 - variance) * dt + 0.4 * sd * (-0.7 * z + math.sqrt(0.51) * own)
        variance, error = max(variance, 1e-6), 0.7 * error + 0.015 * shock
        index = math.sqrt(weight * variance + (1 - weight) * 5.0 * 0.04 / kappa_q) * math.exp(error)
        rows.append((y, 100 * index, variance))
    returns, index, variances = np.array(rows).T
    both = sej.learn(sej.get_model("heston+implied", **stated), returns, implied=index, seed=0, draws=64)
    alone = sej.learn(sej.get_model("heston"), returns, seed=0, draws=64)
    table = both.summary().loc[list(truth)].assign(truth=truth.values())
    misses = [math.sqrt(np.mean((x.states.variance_mean - variances) ** 2)) for x in (both, alone)]
    print(table, misses)
    assert both.converged and ((table["mean"] - table.truth).abs() < 3 * table.sd).all()
    # Returns give the level of the variance to 3.6%, so no estimate of the premium has an sd below 2.3.
    assert table.sd["gamma_V"] < 2 * 2.3 and table.q95["gamma_V"] < 0
    assert misses[0] < misses[1] / gain
