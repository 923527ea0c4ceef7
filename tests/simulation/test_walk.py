"""The kernel for paths, against known laws and against the same steps in torch."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchsej as sej
from tests.models.test_every_model import typical
from torchsej.models.noise import TorchNoise
from torchsej.models.registry import model_names
from torchsej.models.risk_neutral.form import Step
from torchsej.simulation.cpu import CpuKernel
from torchsej.simulation.risk_neutral import LOG_PRICE, After, price_paths_of
from torchsej.simulation.traced_walk import Move
from torchsej.simulation.walk import walk
from torchsej.threads import torch_threads

ENGINES = pytest.mark.parametrize("engine", ["fused", "torch"])
LEVEL = 1e-4  # of each statistical test


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def walked(function, a, steps=1, **options):
    options = {"at": range(1, steps + 1), "seed": 0, "engine": "fused"} | options
    return walk(sej.Model(), [Move(function)] * steps, sej.Params(a=a), {"sum": column(0)}, **options)


def draws(p, state, noise):
    found = {"normal": noise.normal(), "uniform": noise.uniform(), "exponential": noise.exponential()}
    return found | {
        "gamma": noise.gamma(p.a),
        "count": noise.poisson(p.a),
        "sum": state.sum + found["normal"],
    }


@ENGINES
def test_each_draw_has_its_law_and_is_independent_of_the_others(engine):
    sizes = 0.05, 2.5, 17.0, 1e7
    found = walked(draws, column(*sizes), 2, paths=50_000, engine=engine)
    for name, law in (("normal", stats.norm), ("uniform", stats.uniform), ("exponential", stats.expon)):
        assert stats.kstest(found[name].flatten(), law.cdf).pvalue > LEVEL
    for row, size in enumerate(sizes):
        if size > 1:  # a smaller shape's draws have a floor
            assert stats.kstest(found.gamma[:, row].flatten(), stats.gamma(size).cdf).pvalue > LEVEL
        count, law = found["count"][:, row].flatten().numpy(), stats.poisson(size)
        smeared = law.cdf(count) - law.pmf(count) * np.random.default_rng(0).random(len(count))
        assert stats.kstest(smeared, "uniform").pvalue > LEVEL
    normal, uniform = found.normal.numpy(), found.uniform.numpy()
    series = [normal[0, 0, 1:], normal[0, 0, :-1], normal[1, 0, 1:], normal[0, 1, 1:], uniform[0, 0, 1:]]
    correlations = np.corrcoef(series)[np.triu_indices(len(series), 1)]
    assert abs(correlations).max() < stats.norm.isf(LEVEL / 20) / math.sqrt(50_000)


def test_the_normals_reach_into_their_tails():
    found = walked(lambda p, state, noise: {"z": noise.normal()}, column(1), paths=2**22, keep=["z"]).z
    for level in (3.0, 4.0):
        beyond, mean = int((found.abs() > level).sum()), 2**23 * stats.norm.sf(level)
        assert abs(beyond - mean) < stats.norm.isf(LEVEL) * math.sqrt(mean)


@ENGINES
def test_twins_have_opposite_draws_and_rows_of_one_stream_the_same(engine):
    options = {"paths": 21, "antithetic": True, "streams": torch.tensor([4, 2, 4]), "engine": engine}
    found = walked(draws, column(1, 1, 3), 2, **options)
    assert torch.equal(found.normal[..., 0:20:2], -found.normal[..., 1::2])
    torch.testing.assert_close(found.uniform[..., 0:20:2], 1 - found.uniform[..., 1::2])
    assert torch.equal(found.sum[:, 0], found.sum[:, 2]) and not torch.equal(found.sum[:, 0], found.sum[:, 1])
    assert torch.equal(found.sum, found.normal.cumsum(0))


def test_a_path_does_not_depend_on_chunks_threads_other_rows_or_what_is_recorded(monkeypatch):
    whole = walked(draws, column(0.5, 30, 2), 40, paths=1001)
    monkeypatch.setattr(CpuKernel, "most_paths", 256)
    with torch_threads(2):
        monkeypatch.setattr("torchsej.tracing.cpu.spreading.available_threads", lambda: 2)
        alone = walked(draws, column(2, 30), 40, paths=1001, streams=torch.tensor([2, 1]), at=[3, 17])
    for name, x in alone.items():
        assert torch.equal(x, whole[name][[2, 16]][:, [2, 1]])


class Networked(sej.Model):
    covariates = ("push",)

    def __init__(self):
        super().__init__()
        self.layer, self.gain = nn.Linear(1, 2).double(), nn.Parameter(torch.tensor(0.7).double())
        nn.init.constant_(self.layer.weight, 0.3), nn.init.constant_(self.layer.bias, -0.1)


def test_vectors_weights_covariates_and_changing_steps_give_what_torch_does():
    model = Networked()

    def pushed(p, state, noise, length):
        return {"x": model.gain * state.x + length * p.a[..., None] * model.layer(p.push[..., None]).tanh()}

    def summed(p, state, noise, power):
        return {"total": state.x.sum(-1) * math.exp(power)}  # which needs a plain float

    moves = [Move(summed, (0.0,)), *[Move(pushed, (0.5,))] * 2, Move(summed, (1.0,)), Move(pushed, (2.0,))]
    given = model, moves, sej.Params(a=column(1, -2)), {"x": torch.arange(6.0).double().reshape(1, 3, 2)}
    options = {"at": [1, 3, 5], "seed": 0, "paths": 3, "covariates": column(1, 2, 3, 4, 5)}
    with torch.no_grad():
        found = walk(*given, **options, engine="fused")
    wanted = walk(*given, **options)
    assert wanted.x.requires_grad and found.x.shape == (3, 2, 3, 2)
    torch.testing.assert_close(found, wanted, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="cannot simulate a gradient"):
        walk(*given, **options, engine="fused")
    model.layer = nn.Sequential(model.layer, nn.Linear(2, 2).double())
    with torch.no_grad():
        torch.testing.assert_close(*(walk(*given, **options, engine=x) for x in ("fused", "torch")))


def test_a_step_that_cannot_be_traced_runs_in_torch():
    def mixing(p, state, noise):
        return {"sum": noise.normal().mean(1, keepdim=True)}

    assert walked(mixing, column(1), paths=10_000, engine="auto").sum.abs().max() < 0.04
    with pytest.raises(ValueError, match="across particles"):
        walked(mixing, column(1))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in ("gjr", "heston") else pytest.mark.slow) for x in model_names()]
)
def test_every_form_compiles_to_a_martingale_with_the_law_that_torch_gives(name):
    model, params = typical(name, 1)
    form, p = model.risk_neutral(), model.bind(params)
    state = model.initial(p, TorchNoise((1, 1), torch.Generator().manual_seed(0), torch.float64, "cpu"))
    p = form.change_measure(p.replace(**{x: column(0) for x in form.premia}))
    steps = [Step(model.dt, 1e-4, 0.0, 1.0)] * 4 + [
        Step(model.dt / 4, 0, k / 4, (k + 1) / 4) for k in range(3)
    ]
    lowest = After(lambda p, before, state, *_: {"lowest": state.lowest.minimum(state[LOG_PRICE])})
    options = {"at": [7], "keep": [LOG_PRICE, "lowest"], "after": [lowest] * 7, "paths": 20_000, "seed": 0}
    start = {field: state[field] for field in form.states()} | {"lowest": column(0)}
    found, wanted = (price_paths_of(form, p, start, steps, **options, engine=x) for x in ("fused", "torch"))
    for field, x in found.items():
        assert stats.ks_2samp(x.flatten(), wanted[field].flatten()).pvalue > LEVEL
    assert stats.ttest_1samp(found[LOG_PRICE].exp().flatten(), 1).pvalue > LEVEL


def test_a_later_walk_takes_a_change_in_the_model_or_in_what_the_step_reads():
    model, options = sej.Model(), {"shift": 1.0}

    def step(p, state, noise):
        return {"x": model.scale * p.a + options["shift"]}

    found = []
    for model.scale, options["shift"] in ((2, 1.0), (2, 1.0), (3, 1.0), (3, 5.0)):
        found.append(float(walk(model, [Move(step)], sej.Params(a=column(10)), {}, at=[1], seed=0).x))
    assert found == [21, 21, 31, 35]
