"""Every generic learner on a model with a vector state, two columns, a covariate and gaps."""

import math

import pytest
import torch

import torchsej as sej
from tests.own_models import LINEAR, Guided, Linear, Networked, kalman, linear_table
from torchsej.inference.execution import memory
from torchsej.inference.methods.registry import learner_class
from torchsej.inference.options import METHODS

TABLE, PRIORS = linear_table(8), {"decay": LINEAR["decay"], "spread": LINEAR["spread"]}
OPTIONS = {
    "resample-move": {},
    "pmmh": {"chains": 16, "warmup": 20, "iterations": 100, "max_iterations": 2000, "particles": 64},
    "mle": {"draws": 64, "particles": 256},
    "svi": {"iterations": 40, "particles": 64},
}


def exact():
    """The likelihood is normal in the loading. Gives its peak and width, and the log evidence."""
    low, middle, high = kalman(TABLE, **LINEAR | {"loading": [-1.0, 0.0, 1.0]})[0].tolist()
    precision, slope = 2 * middle - low - high, (high - low) / 2
    return slope, precision, middle + slope**2 / (precision + 1) / 2 - math.log(precision + 1) / 2


def test_these_are_all_the_methods_that_fit_it():
    assert {name for name in METHODS if learner_class(name).fits(Linear())} == set(OPTIONS)


@pytest.mark.parametrize("method", OPTIONS)
def test_it_gets_the_kalman_filters_answer(method):
    posterior = sej.learn(Linear(priors=PRIORS), TABLE, method=method, seed=0, **OPTIONS[method])
    slope, precision, log_evidence = exact()
    precision += method != "mle"  # the prior's
    mean, sd, found = slope / precision, precision**-0.5, posterior.summary().loc["loading"]
    error = 4 / math.sqrt(128)  # in sds: each method has at least so many effective draws
    assert [found["mean"], found.sd] == pytest.approx([mean, sd], abs=error * sd)
    last = kalman(TABLE, **LINEAR | {"loading": mean})[1][0, -1].tolist()
    states = posterior.states.iloc[-1]
    assert [states.x_1_mean, states.x_2_mean] == pytest.approx(last, abs=error * states.x_1_sd)
    assert posterior.sample(5, seed=0)[1].x.shape == (5, 2) and posterior.returns.equals(TABLE)
    if method == "resample-move":
        assert posterior.log_evidence == pytest.approx(log_evidence, abs=error)


def test_updating_gives_what_learning_at_once_does_with_a_learned_proposal():
    options = {"seed": 0, "draws": 32, "closing_check": False}
    whole = sej.learn(Guided(priors=PRIORS), TABLE, **options)
    parts = sej.learn(Guided(priors=PRIORS), TABLE[:4], **options).update(TABLE[2:])
    assert parts.log_evidence == whole.log_evidence and parts.states.equals(whole.states)
    assert not whole.state.log_weights.requires_grad


def test_the_memory_check_counts_a_vector_state_that_reads_covariates(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda _: 1e9)
    with pytest.raises(ValueError, match=r"need about 6.7 GB"):  # five populations of three float32 numbers
        memory.require_room(Guided(), 1000, 102_400, torch.device("cpu"), 1)


def test_a_model_of_torch_weights_alone_is_sent_to_an_optimiser():
    with pytest.raises(ValueError, match="train its torch weights with an optimiser"):
        sej.learn(Networked(), TABLE)
