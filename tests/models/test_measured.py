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
from torchsej.models.measured import Measured

ERRORS = {"implied_persistence": 0.9, "implied_noise": 0.02, "implied_burst": 0.3}
ERRORS |= {"implied_lasting": 1.0, "implied_convexity": 0.0}
LINE = ERRORS | {"implied_level": 0.2, "implied_slope": 0.8}
PRICED = ERRORS | {"implied_leverage": -0.01, "gamma_V": -2.0}
RANGE = {"realised_level": -0.2, "realised_share": 0.4, "realised_persistence": 0.2, "realised_noise": 0.25}
SV = SV_2007 | {"sigma": 0.12}


def simulated(name, params, periods, seed=0):
    model = sej.get_model(name)
    values = sej.simulate(model, params, periods, seed=seed).returns[0].numpy()
    return model, pd.DataFrame(values, columns=model.observed)


def links(volatility):
    """The log volatility that each measure stands for with no error, under `LINE` and `RANGE`."""
    return np.log(0.2 * math.exp(0.2) * (volatility / 0.2) ** 0.8), np.log(volatility) - 0.2


def densities(row, centres, spreads):
    """Those of the two measures in a row, whose log volatilities are Student t."""
    implied, realised = np.log(row.implied), np.log(252 * row.realised) / 2
    return (
        stats.t.pdf(implied, 5, centres[0], np.sqrt(spreads[0])) / row.implied,
        stats.t.pdf(realised, 5, centres[1], np.sqrt(spreads[1])) / (2 * row.realised),
    )


def test_a_deterministic_model_stays_exact_through_missing_dates():
    garch = {"mu": 0.0, "omega": 2e-6, "alpha": 0.08, "beta": 0.9}
    params = garch | LINE | RANGE | {"implied_lasting": 0.7, "implied_convexity": 0.02}
    model, table = simulated("garch+implied+realised", params, 40)
    table.loc[[0, 1, 2, 10, 20, 21], "implied"] = table.loc[[10, 30], "realised"] = math.nan
    persistence, noise, lasting = np.array([0.9, 0.2]), np.array([0.02, 0.25]), np.array([0.7, 1.0])
    variance, errors, unseen, total = 1e-4, np.zeros(2), (lasting * noise) ** 2 / (1 - persistence**2), 0.0
    for _, row in table.iterrows():
        squares = row["return"] ** 2 / variance
        total += stats.norm.logpdf(row["return"], 0, math.sqrt(variance))
        variance = 2e-6 + 0.08 * row["return"] ** 2 + 0.9 * variance
        line = np.array(links(math.sqrt(252 * variance)))
        explained = 0.02 * (math.sqrt(1 + squares) - 1.3545), math.log(0.6 + 0.4 * squares) / 2
        errors, old = persistence * errors + explained, persistence**2 * unseen
        fresh = noise**2 * [1 + 0.3 * squares, 1]
        total += np.nansum(np.log(densities(row, line + errors, old + fresh)))
        surprises = np.log([row.implied, math.sqrt(252 * row.realised)]) - line - errors
        errors = errors + np.nan_to_num(surprises) * (old + lasting * fresh) / (old + fresh)  # Kalman's gain
        unseen = np.where(np.isnan(surprises), old + lasting**2 * fresh, 0)
    pf = sej.ParticleFilter(model, engine="fused")
    assert pf.exact and float(pf(table, params).log_likelihood) == pytest.approx(total, abs=2e-3)


@pytest.mark.parametrize("options", [{"engine": "torch"}, {"engine": "fused"}, {"twisted": True}])
def test_the_likelihood_is_that_of_a_grid_filter(options):
    model, table = simulated("sv+implied+realised", SV | LINE | RANGE, 25)
    spread = 0.12 / math.sqrt(1 - 0.95**2)
    grid, width = np.linspace(-10 - 6 * spread, -10 + 6 * spread, 300, retstep=True)
    moves = stats.norm.pdf(grid, -0.5 + 0.95 * grid[:, None], 0.12) * width
    belief, lines, exact = stats.norm.pdf(grid, -10, spread) * width, links(np.sqrt(252 * np.exp(grid))), 0.0
    errors, unseen = (0.0, 0.0), (0.02**2 / (1 - 0.9**2), 0.25**2 / (1 - 0.2**2))
    for _, row in table.iterrows():  # yesterday's state runs down the rows, and today's along them
        squares = row["return"] ** 2 / np.exp(grid)[:, None]
        centres = lines[0] + 0.9 * errors[0], lines[1] + 0.2 * errors[1] + np.log(0.6 + 0.4 * squares) / 2
        spreads = 0.02**2 * (1 + 0.3 * squares) + 0.9**2 * unseen[0], 0.25**2 + 0.2**2 * unseen[1]
        implied, realised = densities(row, centres, spreads)
        joint = belief @ (moves * implied * realised) * stats.norm.pdf(row["return"], 0, np.exp(grid / 2))
        belief, exact, unseen = joint / joint.sum(), exact + math.log(joint.sum()), (0, 0)
        errors = np.log(row.implied) - lines[0][:, None], np.log(252 * row.realised) / 2 - lines[1][:, None]
    result = sej.ParticleFilter(model, 256, **options)(table, repeated(SV | LINE | RANGE, 64), seed=0)
    assert result.log_likelihood.std() < 0.5
    assert_unbiased(result.log_likelihood, exact)


@pytest.mark.parametrize(
    ("name", "params"),
    [("se-m1", SE_PAPER | {"gamma_J": 3.0}), ("bates", HESTON | JUMPS | {"mu": 0.05})],
    ids=["se-m1", "bates"],
)
def test_the_proposal_keeps_the_likelihood_of_the_blind_filter(name, params):
    model, table = simulated(f"{name}+implied", params | PRICED, 12)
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
    model, table = simulated("sv+implied", params, 100)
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
    model, table = simulated("sv+implied", SV | LINE, 15)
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
    error = model.derived(p, now.replace(log_implied=torch.zeros(1, 1)))["implied_error"]
    assert 100 * math.exp(-float(error)) == pytest.approx(float(sej.vix(model, every, state)), rel=1e-5)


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
    model, params = Measured(TwoFactors(), ["implied"]), {"level": -9.0} | LINE | {"implied_noise": 0.003}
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


@pytest.mark.slow
def test_the_parameters_and_the_premium_are_recovered_and_the_variance_is_filtered_better():
    truth = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.4, "rho": -0.7, "gamma_V": -8.0}
    truth |= {"implied_persistence": 0.7, "implied_noise": 0.015, "implied_leverage": 0.0}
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
    model, options = sej.get_model("heston"), {"seed": 0, "draws": 64}
    both, alone = sej.learn(model, returns, implied=index, **options), sej.learn(model, returns, **options)
    table = both.summary().loc[list(truth)].assign(truth=truth.values())
    misses = [math.sqrt(np.mean((x.states.variance_mean - variances) ** 2)) for x in (both, alone)]
    print(table, misses)
    assert both.converged and ((table["mean"] - table.truth).abs() < 3 * table.sd).all()
    # Returns give the level of the variance to 3.6%, so no estimate of the premium has an sd below 2.3.
    assert table.sd["gamma_V"] < 2 * 2.3 and table.q95["gamma_V"] < 0
    assert misses[0] < misses[1] / 2
