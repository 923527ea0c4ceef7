"""Models that users write: by their laws, with gaps, and with the mistakes that they are likely to make."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Normal

import torchsej as sej
from tests.known import assert_mean, assert_unbiased, repeated
from tests.own_models import LINEAR, Drifting, Linear, kalman, linear_table

LEVELS = np.array([0.5, 2.0, 1.4, -0.3, 0.8, 2.2])
TABLE = linear_table(6)


def drifting_log_likelihood(levels, decay):
    """The observations are jointly normal."""
    t, seen = np.arange(len(levels) + 1), ~np.isnan(levels)
    loadings = np.tril(decay ** np.abs(t[:, None] - t))[1:]
    covariance = loadings @ loadings.T + np.eye(len(levels))
    return stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(levels[seen])


class Informed(Drifting):
    def proposal_law(self, p, state, y):
        return {"x": Normal((p.decay * state.x + y) / 2, math.sqrt(0.5))}


@pytest.mark.parametrize("model", [Drifting(), Informed()], ids=["blind", "informed"])
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_model_given_by_its_laws_skips_gaps(model, engine):
    params, gappy = repeated({"decay": 0.8}, 64), np.where([1, 0, 0, 1, 1, 0], math.nan, LEVELS)
    pf = sej.ParticleFilter(model, 128, engine)
    assert_unbiased(pf(LEVELS, params, seed=0).log_likelihood, drifting_log_likelihood(LEVELS, 0.8))
    result = pf(gappy, params, seed=0)
    assert_unbiased(result.log_likelihood, drifting_log_likelihood(gappy, 0.8))
    assert result.increments[:, np.isnan(gappy)].abs().max() < 1e-5
    assert result.engine == engine


def test_feedback_gets_a_draw_of_a_missing_observation():
    class Echo(Drifting):
        """The observations are an AR(1)."""

        def transition_law(self, p, state):
            return {}

        def feedback(self, p, state, y, noise):
            return state.replace(x=p.decay * y)

    values = sej.ParticleFilter(Echo(), 256)([1.0, math.nan, 2.5], repeated({"decay": 0.8}, 64), seed=0)
    exact = stats.norm.logpdf([1.0, 2.5], [0, 0.64], np.sqrt([2, 1.64])).sum()
    assert_unbiased(values.log_likelihood, exact)


def test_feedback_gets_the_missing_column_from_its_law_given_the_other():
    class Keeping(Linear):
        def initial_law(self, p):
            return {"x": Normal(torch.zeros(1, 1, 2), 1e-6)}

        def transition_law(self, p, state):
            return {}

        def feedback(self, p, state, y, noise):
            return state.replace(x=y)

    kept = sej.ParticleFilter(Keeping(), 4000)([[2.0, math.nan, 0.0]], LINEAR, seed=0).state.values["x"][0]
    assert (kept[:, 0] == 2).all()
    assert_mean(kept[:, 1], 2 * 0.4 / 0.8)
    assert_mean((kept[:, 1] - 1) ** 2, 0.7**2)


def test_columns_are_found_by_name_and_vector_states_are_reported_by_component():
    pf = sej.ParticleFilter(Linear(), 4096)
    shuffled = TABLE[["push", "b", "a"]].assign(unused=1.0)
    frame = pf(shuffled, LINEAR, seed=0, quantiles=(0.5,)).to_frame()
    assert frame.x_2_mean.tolist() == pytest.approx(pf(TABLE.to_numpy(), LINEAR, seed=0).means["x"][0, :, 1])
    exact = kalman(TABLE, **LINEAR)[1][0].numpy()
    smoothed = sej.smooth(pf, TABLE, LINEAR, lag=2, seed=0).to_frame()
    error = 1.25 / math.sqrt(frame.ess.min())  # of a median, where the state's sd is below one
    np.testing.assert_allclose(frame[["x_1_q50", "x_2_q50"]], exact, atol=4 * error)
    np.testing.assert_allclose(smoothed[["x_1_mean", "x_2_mean"]].iloc[-1], exact[-1], atol=4 * error)


def test_a_simulation_follows_its_covariates():
    paths = sej.simulate(Linear(), repeated(LINEAR, 2000), 2, seed=0, covariates=[[0.0], [3.0]])
    assert paths.returns.shape == paths.states["x"].shape == (2000, 2, 2)
    assert_mean(paths.returns[:, 1, 0], 3 * LINEAR["loading"])
    with pytest.raises(ValueError, match=r"covariates must match those of .*push"):
        sej.simulate(Linear(), LINEAR, 2)


def changed(**members):
    return type("Changed", (Linear,), members)()


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (Linear(), TABLE.rename(columns={"push": "psh"}), "column of returns, 'push'"),
        (Linear(), TABLE.assign(push=math.nan), "push is nan at 2020-01-01. Fill the covariate in"),
        (Linear(), TABLE.assign(a=math.inf), "a is inf at 2020-01-01. Write NaN"),
        (changed(covariates="push"), TABLE, "must be tuples of column names"),
        (changed(covariates=("decay",)), TABLE, "decay is both a covariate and a parameter"),
        (changed(observed=None), TABLE, "one column besides the covariates"),
        (changed(observed="a"), TABLE, "name the columns in `observed`"),
        (changed(initial_law=lambda *_: Normal(0.0, 1.0)), TABLE, "must be a dict"),
        (changed(initial_law=lambda *_: {"x": Normal(torch.zeros(2), 1.0)}), TABLE, r"Independent\(law, 1\)"),
        (changed(observation=lambda _, p, s: Normal(s.x[..., 0], 1.0)), TABLE, r"shape \[N, M, 2\]"),
        (changed(observation=lambda _, p, s: Dirichlet(s.x.exp())), TABLE, "no known marginal"),
        (changed(proposal_law=lambda *_: {"z": Normal(0.0, 1.0)}), TABLE, "field of transition_law 'z'"),
        (changed(feedback=lambda *_: sej.State()), TABLE, "drops the state's x"),
        (changed(feedback=lambda _, p, s, *__: s.replace(x=s.x[..., 0])), TABLE, "from shape"),
    ],
)
def test_a_mistake_in_the_model_or_its_table_names_its_cause(model, table, message):
    with pytest.raises(ValueError, match=message):
        sej.ParticleFilter(model, 4)(table, LINEAR, seed=0)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tests.own_modles:Linear", "Cannot import the model"),
        ("tests.own_models:Liner", "Did you mean 'Linear'"),
        ("tests/own_models.py:Linear", "package.module:Class"),
        ("math:sqrt", "Model subclass of math"),
    ],
)
def test_a_wrong_name_of_an_own_model_says_how_to_write_it(name, message):
    with pytest.raises(ValueError, match=message):
        sej.get_model(name)


def test_feedback_may_return_a_plain_dict():
    class Leveraged(sej.Model):
        def initial_law(self, p):
            return {"h": Normal(p.level, 0.1)}

        def default_priors(self):
            return {"level": Normal(-4.6, 1.0)}

        def observation(self, p, state):
            return Normal(0.0, state.h.exp())

        def feedback(self, p, state, y, noise):
            return {"h": state.h - y}

        def derived(self, p, state):
            return {"volatility": state.h.exp()}

    path = sej.simulate(Leveraged(), {"level": -4.6}, 5, seed=0)
    torch.testing.assert_close(path.states["h"].diff(), -path.returns[:, 1:])
