"""The fused backward pass, and the projection that quietens the score on both engines."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsej as sej
from tests.filters.engines.gpu.pretend import pretend_gpu
from tests.filters.gradients.test_gradients import assert_scores, gradients_of, leaves, point_of, scores
from tests.known import SE_PAPER, SV_2007, assert_mean, sp500, sv_grid_filter
from tests.own_models import LINEAR, Linear, kalman, linear_table
from torchsej.filters.engines.cpu import projection as compiled
from torchsej.filters.gradients.projection import basis_for, project
from torchsej.tracing.adjoint import Layout, adjoint
from torchsej.tracing.graph import FLAG_OPERATIONS, PRIMITIVES, Builder

ENGINES = ["fused", "torch"]


def evaluated(graph, states):
    def leaf(node):
        return (
            states[int(node.value)] if node.op == "state" else torch.tensor(node.value, dtype=torch.float64)
        )

    values = graph.evaluate(PRIMITIVES, leaf)
    return [values[k] for k in graph.fields]


@pytest.mark.parametrize("op", [x for x in PRIMITIVES if x not in FLAG_OPERATIONS])
def test_every_primitive_has_torchs_derivative(op):
    builder, generator = Builder(), torch.Generator().manual_seed(0)
    x, y = (builder.leaf("state", k) for k in range(2))
    binary = op in ("add", "sub", "mul", "div", "logaddexp")
    out = (x < 0).where(y, x.apply("sqrt")) if op == "where" else x.apply(op, *[y] * binary)
    graph, points = builder.graph([out + x, y]), 2 * torch.randn(4, 50, generator=generator).double()
    states = (points[:2].abs() if op in ("sqrt", "log", "log1p", "lgamma", "digamma") else points[:2]).clone()
    (wanted,) = torch.autograd.grad(evaluated(graph, states.requires_grad_()), states, list(points[2:]))
    if op == "where":  # torch passes on the NaN of the side that is not taken
        wanted[0] = torch.where(states[0] < 0, points[2], wanted[0])
    found = evaluated(adjoint(graph, Layout(2, 0, 0, 0)), [*states, *points[2:], points[0] * 0])
    torch.testing.assert_close(torch.stack(found), wanted, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["sv", "svj", "garch"])
def test_without_resampling_the_gradient_is_the_derivative_of_the_kernels_own_results(name):
    (model, point), returns = point_of(name), torch.tensor(sp500("2007-02-20", "2007-03-07").to_numpy())
    pf, mixing = (
        sej.ParticleFilter(model, 40, "fused", ess_threshold=0, checkpoint=5),
        torch.linspace(1, 2, 12),
    )

    def total(p):
        result = pf(returns * p["scale"], {key: p[key] for key in point}, seed=0)
        by_date = result.increments + sum(
            x / x.detach().abs().max().log2().ceil().exp2() for x in result.means.values()
        )
        return (by_date * mixing).sum()

    point_and_scale = point | {"scale": 1.0}
    p = leaves(point_and_scale, 1)
    for key, found in gradients_of(total(p), p).items():
        value = point_and_scale[key]
        step = (2e-4 if key in ("alpha", "beta") else 1e-2) * abs(value) or 1e-5
        up, down = (total(point_and_scale | {key: value + h}) for h in (step, -step))
        assert found.item() == pytest.approx((up - down).item() / (2 * step), rel=0.02, abs=2e-5 / step), key


@pytest.mark.parametrize("options", [{}, {"twisted": True}, {"twisted": True, "ess_threshold": 0.6}])
def test_pieces_and_threads_change_no_gradient(options):
    model, returns, found = sej.get_model("se-m1"), sp500("1987-10", "1987-10"), []
    for checkpoint in (0, 1, 7):
        p, y = leaves(SE_PAPER, 3), torch.tensor(returns.to_numpy(), requires_grad=True)
        result = sej.ParticleFilter(model, 50, "fused", checkpoint=checkpoint, **options)(y, p, seed=0)
        total = result.log_likelihood + result.means["jump_down"].sum(1)
        found.append([result.increments, gradients_of(total, p | {"returns": y})])
    torch.testing.assert_close(found[1:], found[:1] * 2, rtol=1e-3, atol=1e-3)


def test_a_gradient_passes_through_a_state_that_is_carried_between_calls():
    model, returns, p = sej.get_model("sv"), sp500("2007-02", "2007-03"), leaves(SV_2007, 2)
    pf = sej.ParticleFilter(model, 64, "fused")
    first = pf(returns[:13], p, seed=0)
    total = first.log_likelihood + pf(returns[13:], p, seed=0, state=first.state).log_likelihood
    whole = scores(model, returns, SV_2007, 2, 64)
    torch.testing.assert_close(gradients_of(total, p), whole, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_batch_of_series_has_each_ones_score_in_parameters_and_covariates(engine):
    tables, count = [linear_table(30), linear_table(17, seed=1)], 24
    batch = [torch.tensor(x.to_numpy(), requires_grad=True) for x in tables * count]
    p = leaves(LINEAR, 2 * count)
    sej.ParticleFilter(Linear(), 512, engine)(batch, p, seed=0).log_likelihood.sum().backward()
    for k, table in enumerate(tables):
        q = leaves(LINEAR, 1)
        assert_scores({name: x.grad[k::2] for name, x in p.items()}, gradients_of(kalman(table, **q)[0], q))
        for row, column in (
            (4, 2),
            (3, 2),
            (8, 0),
        ):  # a covariate, one on a day with a gap, and an observation
            moved = table.copy()
            moved.iloc[row, column] += 1e-5
            slope = (kalman(moved, **LINEAR)[0] - kalman(table, **LINEAR)[0]).item() / 1e-5
            assert_mean(torch.stack([x.grad[row, column] for x in batch[k::2]]), slope)


def sv_score(returns, point):
    def slope(name):
        up, down = (
            sv_grid_filter(returns, **point | {name: point[name] + h}, points=200) for h in (1e-6, -1e-6)
        )
        return (up[0] - down[0]).sum() / 2e-6

    return {name: slope(name) for name in point}


@pytest.mark.parametrize(("engine", "twisted"), [("fused", False), ("fused", True), ("torch", True)])
def test_the_projected_score_is_right_and_has_under_a_third_of_the_noise(engine, twisted):
    returns, point = sp500("2006-07", "2007-06"), {"mu": 0.0, "alpha": -0.14, "beta": 0.985, "sigma": 0.15}
    problem, options = (sej.get_model("sv"), returns, point, 24, 256), {"engine": engine, "twisted": twisted}
    quiet, plain = scores(*problem, **options), scores(*problem, **options, project=False)
    assert_scores(quiet, sv_score(returns, point))
    assert all(quiet[name].std() < plain[name].std() / 3 for name in ("alpha", "beta", "sigma"))


@pytest.mark.slow
def test_the_bias_falls_as_the_particles_grow():
    returns, errors = sp500("2007", "2007"), []
    exact = sv_score(returns, SV_2007)
    for particles in (64, 512, 8192):
        found = scores(sej.get_model("sv"), returns, SV_2007, 2**19 // particles, particles)
        errors.append(abs(found["beta"].mean() - exact["beta"]))
    assert errors[0] > 3 * errors[1]
    assert_scores(found, exact)


def test_a_narrow_cloud_and_a_constant_state_keep_their_scores():
    """A slope cannot be told from the values of particles that hardly differ, so the slopes must count."""

    class Level(sej.Model):
        observed = "y"

        def default_priors(self):
            return {"level": Normal(0.0, 1.0), "spread": Uniform(0.0, 1.0)}

        def initial(self, p, noise):
            return sej.State(level=p.level, narrow=p.level + 0 * p.spread)

        def transition(self, p, state, noise):
            return state.replace(narrow=state.narrow + p.spread * noise.normal())

        def observation(self, p, state):
            return Normal(state.level + state.narrow, 1.0)

    y = 2.5 + torch.randn(40, generator=torch.Generator().manual_seed(0))
    for engine in ENGINES:
        found = scores(Level(), y, {"level": 1.0, "spread": 1e-3}, 4, 128, engine=engine, ess_threshold=1)
        assert found["level"] == pytest.approx(2 * (y - 2).sum().item(), rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_both_engines_make_the_same_fit_and_keep_a_polynomial_as_it_is(seed):
    generator, scalars, size = torch.Generator().manual_seed(seed), 1 + seed % 3, 300
    x, slopes = torch.randn(2, 1, scalars, size, generator=generator)
    log_weights, values, table = torch.randn(3, 1, size, generator=generator)
    basis, ahead = basis_for(scalars, size), table if seed % 2 else None
    weights = log_weights.softmax(1)
    exact = weights[:, None] * 2 * x, weights * (1 + x.square().sum(1))
    torch.testing.assert_close(project(basis, x, log_weights, None, *exact), exact)

    x[0, 0, 0], log_weights[0, 1], slopes[..., :2], values[:, :2] = math.nan, -math.inf, 0, 0
    if seed > 3:
        x[0, -1] = x[0, -1].round()  # as a regime's label
    wanted = project(basis, x, log_weights, ahead, slopes, values)
    guided = (log_weights if ahead is None else log_weights + ahead).exp()[0].numpy()
    given = x[0].numpy(), guided, np.zeros(0, np.float32) if ahead is None else ahead[0].numpy()
    compiled.project(
        basis, *given, slopes[0].numpy(), values[0].numpy(), compiled.projection_room(basis, size)
    )
    torch.testing.assert_close((slopes, values), wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"engine": "fused"}, {"engine": "torch"}, {"engine": "torch", "checkpoint": 2}]
)
def test_a_second_derivative_is_refused(options):
    p, pf = leaves(SV_2007, 1), sej.ParticleFilter(sej.get_model("sv"), 16, **options)
    value = pf([0.01, -0.02, 0.005], p, seed=0).log_likelihood
    (gradient,) = torch.autograd.grad(value, p["beta"], create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.grad(gradient, p["beta"])


def test_on_a_gpu_no_period_of_a_gradient_waits_for_the_device():
    reads = []
    for days in (10, 20):
        with pretend_gpu() as gpu:
            pf, p = sej.ParticleFilter(sej.get_model("sv"), 32, "torch").cuda(), leaves(SV_2007, 2)
            pf(sp500("2007", "2007")[:days], p, seed=0).log_likelihood.sum().backward()
            reads.append(gpu.reads.total())
        assert all(x.grad.isfinite().all() for x in p.values())
    assert reads[0] == reads[1]
