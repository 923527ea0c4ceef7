"""The examples, at a small size."""

import inspect
import math
import os
from pathlib import Path

import nbformat
import numpy as np
import pyro
import pytest
import torch
from nbclient import NotebookClient
from scipy import stats

import torchsej as sej
from examples import (
    factor_volatility,
    gamma_variance,
    implied_volatility,
    neural_drift,
    neural_jumps,
    new_model,
    pooled_volatility,
)
from tests.known import assert_unbiased, log_mean_likelihood, repeated


@pytest.fixture(autouse=True)
def _private_global_state():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        yield


@pytest.mark.filterwarnings("error")
def test_a_t_whose_error_overflows_has_no_weight_in_the_kernel():
    params = repeated({"level": -12, "phi": 0.9999999, "sd": 0.6, "nu": 3}, 16)  # h starts in the thousands
    values = sej.ParticleFilter(new_model.HeavyTails(), 256, "fused")([0.01, -0.02], params, seed=0)
    assert (values.log_likelihood < -math.log(0.01 * 0.02)).all()  # a density at y is under 1 / |y|


def test_the_new_model_is_learned_on_the_fused_engine():
    posterior = new_model.main(end="2007-03")
    assert posterior.converged and posterior.summary().loc["nu", "q50"] < 16  # the prior's, after 27 February
    # With no volatility of volatility the returns are independent.
    params = repeated({"level": -10, "phi": 0.9, "sd": 1e-6, "nu": 4}, 4)
    values = sej.ParticleFilter(posterior.model, 32, "fused")(posterior.returns, params, seed=0)
    assert_unbiased(values.log_likelihood, stats.t.logpdf(posterior.returns, 4, 0, math.exp(-5)).sum())


@pytest.mark.parametrize(
    ("example", "name"),
    [
        (implied_volatility, "SeesVix"),
        (factor_volatility, "OneFactor"),
        (neural_drift, "NeuralDrift"),
        (gamma_variance, "GammaVariance"),
    ],
)
@torch.no_grad()
def test_a_short_model_is_fused_and_agrees_with_the_torch_engine(example, name):
    torch.manual_seed(0)
    model, table = getattr(example, name)(), example.load("2013-12-20", "2014-01-24")
    assert len(inspect.getsourcelines(type(model))[0]) < 20
    fused, eager = (
        sej.ParticleFilter(model, 256, engine)(table, repeated(example.PARAMS, 32), seed=0)
        for engine in ("auto", "torch")
    )
    value, error = log_mean_likelihood(eager.log_likelihood)
    assert_unbiased(fused.log_likelihood, value, exact_error=4 * error)
    assert fused.engine == "fused" and list(fused.to_frame()) == list(eager.to_frame())


@pytest.mark.slow
def test_the_neural_drift_is_trained():
    values = neural_drift.main(steps=30)
    assert np.mean(values[-5:]) > np.mean(values[:3]) + 5


def test_the_network_sees_only_the_day_before():
    table, change = neural_jumps.load_table(), sej.load_returns("vix")
    assert table.vix_change.idxmax() == change.index[change.argmax() + 1]


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_trains_the_network_and_it_is_scored_on_later_returns(capsys, monkeypatch):
    monkeypatch.setattr(neural_jumps, "WINDOW", 21)
    models, scores = neural_jumps.main(epochs=8, particles=256)
    assert "Out of sample, 502 days" in capsys.readouterr().out and np.isfinite(scores).all(axis=None)
    torch.manual_seed(0)
    untrained, training = neural_jumps.Jumps(True), neural_jumps.load_table()[neural_jumps.TRAINING]
    assert scores.network[training.index].sum() > neural_jumps.log_scores(untrained, training, 256).sum()
    for before, after in zip(untrained.parameters(), models["network"].parameters(), strict=True):
        assert (before != after).all()


def test_pooling_finds_each_markets_level():
    table, losses = pooled_volatility.main("2006-06", "2006-07", steps=50)
    assert np.mean(losses[-10:]) < np.mean(losses[:3])
    assert list(table["level", "mean"].sort_values().index) == ["sp500", "nasdaq", "wti"]


def test_the_notebook_shows_progress_a_table_and_a_plot():
    root = Path(__file__).parents[1]
    notebook = nbformat.read(root / "examples" / "notebook.ipynb", as_version=4)
    environment = {name: x for name, x in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=300).execute(env=environment | {"PYTHONPATH": str(root)})
    learned, plotted, _ = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    printed = "".join(output.get("text", "") for output in learned)
    assert "learning 100%" in printed and "lightning" not in printed.lower()
    assert "<table" in learned[-1].data["text/html"] and "image/png" in plotted[-1].data
